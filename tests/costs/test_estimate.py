"""Success probabilities, shots and cost sums, against runs and closed forms."""

import math
from dataclasses import replace

import numpy as np
import pennylane as qp
import pytest
import torch

import qdiffuse as qd
from qdiffuse.amplification import Settings
from qdiffuse.amplification.backend import AmplifiedBackend
from qdiffuse.base.draws import Draws
from qdiffuse.costs.resources import moment_growth
from qdiffuse.dilations.paper.steps import PaperDilation
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.circuit_run import path_growth
from qdiffuse.samplers.inputs import SampleInputs
from qdiffuse.samplers.mixture.sampler import CoherentSampler
from tests.tracing import trace_runs

SDE = qd.LinearSDE([[-1.0]], B=[[[0.8]]])


@pytest.mark.parametrize("network", [False, True])
def test_success_is_that_of_the_first_sample(small_model, network):
    model = (
        qd.from_denoiser(lambda x, t: torch.tanh(x), (3,), prediction="sample") if network else small_model
    )
    costs, result = qd.resources(model, steps=4, seed=3), qd.sample(model, 1, 4, seed=3)
    assert costs.log_success == pytest.approx(float(result.log_success[0]), abs=1e-9)
    assert costs.success_probability == pytest.approx(math.exp(costs.log_success))
    assert (costs.qubits, len(costs.growth_factors)) == (result.qubits, result.refreshes)


@pytest.mark.parametrize("form", ["stepwise", "amplified"])
def test_the_forecast_shots_give_the_error(form):
    model, chain = qd.from_moments([1.0], [[0.0, 1.0]], [np.diag([1.0, 0.3])]), qd.design_chain(1e-2)
    settings = Settings(peak=0.8, tolerance=0.01)
    costs = getattr(qd.resources(model, steps=2, chain=chain, error=0.05, amplify=settings), form)
    if form == "stepwise":
        backend = Backend("lightning.qubit", form, costs.shots)
    else:
        backend = AmplifiedBackend("lightning.qubit", shots=costs.shots, amplify=settings)
    reading = backend.run(trace_runs(model, 2, chain)[0].flagged(), Draws(0, 0, 1))
    assert float(reading.errors.square().mean().sqrt()) == pytest.approx(0.05, rel=0.2)
    assert int(reading.spent) == costs.total_shots
    assert float(reading.log_success) == pytest.approx(costs.log_success, abs=0.15)


@pytest.mark.parametrize("slope", [0.4, 2.0])
def test_the_forecast_shots_allow_for_what_a_network_makes_of_an_error(slope):
    model = qd.from_denoiser(lambda x, t: slope * x, (2,), prediction="sample")
    options = {"steps": 3, "chain": qd.design_chain(1e-2)}
    batch, n = SampleInputs().batch(model, Draws(0, 0, 1)), 60
    same = {
        "latents": batch.latents().expand(n, -1),
        "noise": torch.stack([batch.noise(k) for k in range(3)]).expand(-1, n, -1),
    }
    exact = qd.sample(model, 1, **options).samples
    error = 0.1 * float(exact.square().mean().sqrt())
    shots = qd.resources(model, error=error, **options).stepwise.shots
    read = qd.sample(model, n, shots=shots, form="stepwise", **same, **options).samples
    assert float((read - exact).square().mean().sqrt()) == pytest.approx(error, rel=0.3)


def test_a_network_that_ignores_its_input_needs_only_the_fewest_shots():
    model = qd.from_denoiser(lambda x, t: 0 * x, (2,), prediction="sample")
    shots = qd.resources(model, steps=3, error=1e-6).stepwise.shots
    qd.sample(model, 1, 3, shots=shots, form="stepwise")
    with pytest.raises(ValueError, match=f"at least {shots:,}"):
        qd.sample(model, 1, 3, shots=shots - 1, form="stepwise")


def test_a_constant_column_leaves_a_networks_forecast_falling_with_the_error():
    data = np.stack([np.linspace(-1, 1, 40), np.full(40, 7.0)], 1)
    model = qd.fit(data, score="mlp", iterations=2)
    rough, fine = (qd.resources(model, steps=3, error=error).shots for error in (1e-3, 1e-4))
    assert fine / rough == pytest.approx(100, rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_the_forecast_shots_are_never_refused(seed):
    model = qd.from_moments([1.0], [[0.0]], [[[1.0]]])
    costs = qd.resources(model, steps=4, seed=seed, error=10, amplify=True)
    result = qd.sample(model, 1, 4, seed, shots=costs.stepwise.shots)
    assert result.spent_shots.tolist() == [costs.stepwise.total_shots]


def test_a_networks_rounding_barely_moves_the_forecast():
    plain, rounded = (
        qd.resources(qd.from_denoiser(network, (16,), prediction="sample"), steps=5, error=0.01).shots
        for network in (lambda x, t: x.tanh(), lambda x, t: x.tanh().bfloat16().to(x.dtype))
    )
    assert rounded == pytest.approx(plain, rel=0.2)


def test_growth_factors_are_those_of_the_path():
    ts = [0.0, 0.1, 0.2, 0.3]
    costs = qd.resources(SDE, [2.0], ts, 0.1, segment=None, seed=1)
    solution = qd.solve(SDE, [2.0], ts, 0.1, segment=None, seed=1)
    growth = (solution.ys[1:, 0, 0] / solution.ys[:-1, 0, 0]).square()
    torch.testing.assert_close(costs.growth_factors, growth)
    assert costs.gamma_1 == pytest.approx(float((1 / growth.sqrt()).sum()))
    assert costs.gamma_2 == pytest.approx(float((1 / growth).sum()))
    assert costs.log_success == pytest.approx(float(solution.log_success[0]))
    assert costs.shots is costs.total_shots is costs.amplified is None


def test_gamma_of_geometric_brownian_motion():
    costs = qd.resources(SDE, [2.0], [0.0, 0.1, 0.3], 0.1)
    rate = -2 + 0.8**2  # E[X²] grows as exp(rate·t), and each interval is one segment.
    assert costs.gamma == pytest.approx(math.exp(-rate * 0.05) + math.exp(-rate * 0.1), rel=1e-4)


@torch.no_grad()
def test_gamma_of_a_mixture_is_that_of_the_mean_over_its_paths(small_model):
    chain = qd.design_chain(1e-2)
    sampler = CoherentSampler(small_model.score, small_model.schedule, 2, PaperDilation(chain))
    batch = SampleInputs().batch(small_model, Draws(0, 0, 2048))
    run = sampler.describe(batch, sampler.components(batch))
    circuit = run.circuit()
    log_growth, _ = path_growth(circuit, lambda: None)
    first = circuit.initial.square().sum(1)
    traces = torch.cat([first[None], first * log_growth.cumsum(0).exp()]).mean(1)
    spreads = replace(run, start=sampler.first_spread, kicks=list(sampler.kick_spreads))
    exact = moment_growth(spreads)
    assert exact.abs().max() > 0.1
    torch.testing.assert_close(exact, traces.log().diff(), atol=0.02, rtol=0)
    gamma = qd.resources(small_model, steps=2, chain=chain).gamma
    assert gamma == pytest.approx(float((-exact / 2).exp().sum()))


def test_a_large_model_is_counted_without_a_decomposition(monkeypatch):
    monkeypatch.setattr(qp.operation.Operator, "decomposition", None)
    model = qd.from_denoiser(lambda x, t: torch.tanh(x), (28, 28), prediction="sample")
    costs = qd.resources(model, steps=3)
    assert (costs.qubits, costs.amplified.qubits) == (17, 18)
    assert costs.two_qubit_gates > 2**14 * len(costs.growth_factors)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"error": 0}, "error"),
        ({"steps": 0}, "steps"),
        ({"seed": -1}, "seed"),
        ({"amplify": 3}, "amplify"),
        ({"dt": 0.1}, "dt does not apply to a model"),
        ({"segment": None}, "segment does not apply"),
        ({"model": SDE}, "x0 and ts"),
        ({"model": SDE, "x0": [1.0], "ts": [0, 1], "steps": 3}, "steps does not apply to an SDE"),
        ({"model": SDE, "x0": [[1.0]], "ts": [0, 1]}, "one vector"),
    ],
)
def test_bad_arguments_are_named(small_model, arguments, message):
    with pytest.raises(ValueError, match=message):
        qd.resources(**{"model": small_model} | arguments)


def test_a_name_is_not_a_model():
    with pytest.raises(TypeError, match=r"qdiffuse\.load"):
        qd.resources("digits")

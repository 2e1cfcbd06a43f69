"""The compact dilation, against classical steps and against its own gates."""

import math

import numpy as np
import pennylane as qp
import pytest
import torch

import qdiffuse as qd
from qdiffuse.circuits.start import PrepareState
from qdiffuse.dilations.compact.affine import CompactDilation, CompactHoppingLayer, CompactWeakStep
from qdiffuse.dilations.compact.gates import CompactRefresh
from qdiffuse.samplers.inputs import first_sample
from qdiffuse.samplers.kinds import sampler_for
from qdiffuse.samplers.options import SampleOptions
from reference.gaussian import reverse_diffusion
from tests.circuits.helpers import expanded, random, surviving_branch, unit
from tests.execution.shot_cases import Watched, pair_model, rms
from tests.tracing import trace_runs

NETWORK = qd.from_denoiser(lambda x, t: torch.tanh(x), (3,), prediction="sample")


def compact(model, n=2, steps=3, **options):
    return qd.sample(model, n, steps, dilation="compact", **options)


@pytest.mark.parametrize(
    "device, form",
    [
        ("lightning.qubit", None),
        ("default.qubit", None),
        ("qdiffuse.torch", None),
        ("lightning.qubit", "measure"),
        ("lightning.qubit", "stepwise"),
        ("default.mixed", None),
        (qp.device("lightning.qubit", wires=list("abcdefg")), None),
        (Watched(), "measure"),
    ],
)
@torch.no_grad()
def test_samples_equal_the_classical_steps(small_model, device, form):
    latents, noise = random(0, 5, 3).real, random(1, 4, 5, 3).real
    found = compact(small_model, 5, 4, device=device, form=form, latents=latents, noise=noise)
    score, levels = small_model.score, (level.numpy() for level in small_model.schedule.levels(4))
    exact = reverse_diffusion(score.means[0].numpy(), score.covariances()[0].numpy(), *levels, latents, noise)
    np.testing.assert_allclose(
        found.samples, small_model.space.decode(torch.as_tensor(exact)), atol=1e-9, rtol=0
    )
    assert (found.dilation, found.unit, found.chain, found.qubits) == ("compact", 2, None, 5)
    if isinstance(device, Watched):
        assert {len(op.wires) for tape in device.tapes for op in tape.operations} == {1, 2}
        assert sum(isinstance(op, qp.ops.MidMeasure) for op in device.tapes[-1].operations) == 8


@pytest.mark.parametrize("linearisation", ["frozen", "jacobian"])
@pytest.mark.parametrize("form", [None, "measure"])
def test_a_networks_samples_are_those_of_an_accurate_chain(linearisation, form):
    found = compact(NETWORK, linearisation=linearisation, form=form, keep_path=True)
    accurate = qd.sample(NETWORK, 2, 3, linearisation=linearisation, tolerance=1e-12, keep_path=True)
    torch.testing.assert_close(found.path, accurate.path, atol=1e-9, rtol=0)


def test_the_gates_apply_the_steps_linear_map_to_any_state():
    """Neither the state nor its flag 1 is what a run would give, and one gain is above 1."""
    gains, kick = np.array([0.3, 0.9, 1.4, 0.6]), np.array([0.5, -2.0, 0.0, 1.0])
    before, after = np.array([2.0, 1.0, 1.0, 3.0]), np.array([1.0, 1.5, 1.0, 2.0])
    dilation = CompactDilation(3.0)
    planned = dilation.affine_step(*map(torch.as_tensor, (np.log(gains), np.full(4, 0.7), before, after)))
    step = planned.with_kick(torch.as_tensor(kick)[None])
    weights = []
    for seed in range(2):
        state = unit(random(seed, 8))
        end = surviving_branch(step.operations(dilation.wiring(8)), np.pad(state, (0, 24)))
        (x, ones), (found, kept) = state.reshape(2, 4), end[:8].reshape(2, 4)
        weights.append(kept / ones)
        expected = (gains * 3 * before * x + kick * ones) / (3 * after)
        np.testing.assert_allclose(found, weights[-1] * expected, atol=1e-12)
        np.testing.assert_allclose(
            np.einsum("jab,bj->aj", step.blocks(), [x, ones]), [found, kept], atol=1e-12
        )
    np.testing.assert_allclose(*weights, atol=1e-12)


@torch.no_grad()
def test_only_the_preparation_depends_on_the_start(small_model):
    sampler, batch = (
        sampler_for(small_model, SampleOptions.of(small_model, 3, dilation="compact")),
        first_sample(small_model),
    )
    other = type(batch)(**vars(batch) | {"own_latents": 5 * torch.ones(1, 3).double()})
    circuits = [sampler.trace(one)[0].circuit() for one in (batch, other)]
    (start, *steps), (other_start, *other_steps) = (one.operations(one.wiring()) for one in circuits)
    assert not qp.equal(start, other_start)
    assert [type(op) for op in steps] == [CompactHoppingLayer, CompactWeakStep, CompactRefresh] * 3
    assert all(map(qp.equal, steps, other_steps))


@pytest.mark.parametrize(
    "op",
    [
        CompactHoppingLayer(np.linspace(0, 1, 4), range(3)),
        CompactWeakStep([0.4], np.linspace(-1, 2, 4), range(4)),
        CompactRefresh([0]),
        PrepareState(unit(random(0, 4).real), range(2)),
    ],
    ids=lambda op: op.name,
)
def test_operations_are_valid_for_pennylane(op):
    qp.ops.functions.assert_valid(op, skip_differentiation=True, skip_new_decomp=True, skip_wire_mapping=True)


@pytest.mark.parametrize("size", [1, 3, 4])
def test_resources_are_those_of_the_gates_and_of_the_runs(size):
    model = qd.from_moments([1.0], [np.zeros(size)], [np.diag(np.arange(1.0, size + 1))])
    costs, circuit = (
        qd.resources(model, steps=3, dilation="compact"),
        trace_runs(model, 3, dilation="compact")[0].circuit(),
    )
    gates = expanded(circuit.operations(circuit.wiring()))
    assert (costs.two_qubit_gates, costs.measurements) == (sum(len(op.wires) == 2 for op in gates), 6)
    assert (costs.gates, costs.chain, costs.gamma) == (len(gates) - 6, None, None)
    for form, found in [(None, costs), ("measure", costs), ("stepwise", costs.stepwise)]:
        assert float(compact(model, 1, form=form).log_success) == pytest.approx(found.log_success, abs=1e-9)


def test_a_digit_usually_succeeds_in_few_gates_and_counted_shots_agree(digits):
    exact = compact(digits, 101, 16)
    assert exact.log_success.median().exp() >= 0.2
    assert qd.resources(digits, steps=16, dilation="compact").two_qubit_gates <= 3500
    counted = compact(digits, 2, 16, shots=50_000)
    expected = exact.log_success[:2].exp() * counted.spent_shots
    assert (counted.form, counted.spent_shots.tolist()) == ("measure", [100_000] * 2)
    assert ((counted.accepted_shots - expected).abs() < 4 * expected.sqrt()).all()
    varying = counted.standard_errors > 0
    assert rms(((counted.samples - exact.samples[:2]) / counted.standard_errors)[varying]) == pytest.approx(
        1, abs=0.25
    )


@pytest.mark.parametrize("form", ["measure", "stepwise"])
def test_stated_and_forecast_errors_are_the_scatter(form):
    model, batch, n = pair_model(), first_sample(pair_model()), 60
    same = {
        "latents": batch.latents().expand(n, -1),
        "noise": torch.stack([batch.noise(k) for k in range(3)]).expand(-1, n, -1),
    }
    costs = qd.resources(model, steps=3, dilation="compact", error=0.05)
    found = compact(model, n, form=form, shots=(costs if form == "measure" else costs.stepwise).shots, **same)
    errors = found.samples - compact(model, 1).samples
    assert (errors / found.standard_errors).square().mean(0).sqrt().tolist() == pytest.approx(
        [1, 1], abs=0.28
    )
    assert rms(found.standard_errors / model.space.scale) == pytest.approx(0.05, rel=0.1)


def test_a_value_without_counts_is_announced_and_has_a_large_error():
    noise = torch.tensor([0.0, 300.0]).expand(3, 2, 2) * torch.tensor([[0], [1]])
    model = qd.from_moments([1.0], [[0.0, 0.0]], [np.diag([2.0, 1.0])])
    with pytest.warns(UserWarning, match="no accepted shot"):
        found = compact(model, noise=noise, shots=1000)
    assert found.standard_errors[1, 1] > 1 > 4 * found.standard_errors[0].max()


def test_a_larger_unit_succeeds_more_often_and_the_default_wastes_few_shots(digits):
    costs = {U: qd.resources(digits, dilation="compact", unit=U) for U in (2, None, 8)}
    assert costs[2].log_success < costs[None].log_success < costs[8].log_success
    assert costs[None].shots < min(costs[2].shots, costs[8].shots)


def test_amplification_keeps_the_sample(small_model):
    found = compact(small_model, unit=0.5, amplify=True)
    torch.testing.assert_close(found.samples, compact(small_model).samples, atol=2e-2, rtol=0)
    assert (found.log_success > compact(small_model, unit=0.5).log_success).all()


@pytest.mark.parametrize("device", ["qdiffuse.torch", "default.qubit"])
@pytest.mark.parametrize("linearisation", ["coherent", "frozen"])
def test_gradients_are_right(small_model, device, linearisation):
    layer = qd.SamplerLayer(small_model, device, steps=2, dilation="compact", linearisation=linearisation)
    weights = {name: value.detach().clone().requires_grad_() for name, value in layer.named_parameters()}

    def draw(latents, *values):
        named = dict(zip(weights, values, strict=True))
        return torch.func.functional_call(layer, named, (2,), {"seed": 0, "latents": latents})

    latents = torch.ones(2, 3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(draw, [latents, *weights.values()], atol=1e-5, fast_mode=True)


def test_a_sample_does_not_depend_on_its_batch(digits):
    whole, single = compact(digits, 5), compact(digits, 5, batch_size=1)
    torch.testing.assert_close((whole.samples, whole.log_success), (single.samples, single.log_success))


def test_a_stream_tells_dilations_and_units_apart(small_model, tmp_path):
    compact(small_model, stream=tmp_path)
    for options in ({"dilation": "compact", "unit": 3}, {}):
        with pytest.raises(ValueError, match="other settings"):
            qd.sample(small_model, 2, 3, stream=tmp_path, **options)


@pytest.mark.parametrize("call", [lambda model, **options: qd.sample(model, 1, **options), qd.resources])
@pytest.mark.parametrize(
    "options, message",
    [
        ({"dilation": "small"}, "dilation must be one of 'paper', 'compact'"),
        ({"dilation": "compact", "chain": qd.Chain(4, 0.5, 1)}, "chain does not apply"),
        ({"dilation": "compact", "tolerance": 1e-3}, "tolerance does not apply"),
        ({"dilation": "compact", "unit": 0}, "unit must"),
        ({"dilation": "compact", "unit": math.inf}, "unit must"),
        ({"unit": 2}, "unit belongs to the compact"),
    ],
)
def test_bad_options_are_named(small_model, call, options, message):
    with pytest.raises(ValueError, match=message):
        call(small_model, **options)


def test_amplitudes_that_would_underflow_are_refused(small_model):
    with pytest.raises(ValueError, match="raise unit"):
        compact(small_model, noise=np.full((3, 2, 3), 1e20))


def test_the_commands_take_it(cli):
    for command, text in [("draw", "CompactWeakStep"), ("resources", "3,168"), ("sample -n 2", "unit 3")]:
        status, out, err = cli(*command.split(), "--dilation", "compact", "--unit", 3)
        assert status == 0 and text in out, err


def test_an_image_counts_even_if_the_strength_rounds_to_all_steps():
    near, far = (compact(NETWORK, steps=4, strength=0.9, image=[value] * 3, eta=0) for value in (0.0, 1e4))
    assert (near.samples - far.samples).abs().max() > 0.1

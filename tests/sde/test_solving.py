import tracemalloc
import warnings

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import qdiffuse as qd
from qdiffuse.costs.paths import CostedPath
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.flagged import StateRun
from reference import paper

FAST = "qdiffuse.torch"
JORDAN = qd.LinearSDE(*paper.jordan_block())


def jordan_errors(ts, dt, **options):
    """The relative error of the first experiment's paths at each time, on their own Brownian motion."""
    solution = qd.solve(JORDAN, [1, 1, 1], ts, dt, paths=2, law="gaussian", **options)
    walk = np.pad(solution.increments.sum(2).cumsum(0), ((1, 0), (0, 0)))
    W = walk[np.searchsorted(solution.step_times.numpy(), ts)]
    drifted = np.array([expm((paper.jordan_block()[0] - np.eye(3) / 2) * t).sum(1) for t in ts])
    exact = drifted[:, None] * np.exp(W / np.sqrt(3))[..., None]
    return (np.linalg.norm(solution.ys.numpy() - exact, axis=2) / np.linalg.norm(exact, axis=2)).max(
        1
    ), solution


@pytest.mark.parametrize(
    "options",
    [{}, {"segment": 4}, {"segment": None, "readout": "site"}, {"segment": None, "refresh": "window"}],
    ids=str,
)
def test_paths_follow_the_closed_form_on_the_same_brownian_motion(options):
    errors, solution = jordan_errors([0, 0.1, 0.25], 0.01, **options)
    assert errors.max() < 1e-3
    assert solution.k_max == pytest.approx(50**0.5) and solution.light_cone_ratio < 1
    assert solution.segments == {1: 27, 4: 7, None: 5}[options.get("segment", 1)]


def test_without_refresh_a_site_nearer_the_origin_stays_accurate_for_longer():
    ts, last = np.linspace(0, 0.2, 11), {}
    for p, window in ((0.4, 54), (0.1, 40)):
        chain = qd.Chain(64, 0.1, window)
        assert chain.points[window] == pytest.approx(p, rel=0.02)
        with pytest.warns(UserWarning, match="outside its light cone"):
            errors, solution = jordan_errors(ts, 0.01, chain=chain, refresh=None, readout="site")
        assert solution.segments == 1 and solution.light_cone_ratio > 1 and errors[-1] > 0.1
        last[p] = ts[np.maximum.accumulate(errors) < 0.02][-1]
    assert last[0.1] >= 0.1 and last[0.4] <= 0.04


def test_many_window_refreshes_are_accurate_or_come_with_a_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        errors, solution = jordan_errors([0, 0.5], 0.01, refresh="window")
    warned = any("window refreshes amplify" in str(one.message) for one in caught)
    assert warned == (errors.max() > 2e-3) == (solution.error_estimate > 2e-3)


@pytest.mark.parametrize("order, bound", [(1, 2e-2), (2, 5e-4)])
@pytest.mark.parametrize("mu", [0.3, 0.3 + 2j])
def test_geometric_brownian_motion(order, bound, mu):
    dW = np.random.default_rng(0).normal(size=(50, 4, 1)) * 0.02**0.5
    ys = qd.solve(qd.LinearSDE([[mu]], [[[0.3]]]), [2.0], [1, 2], 0.02, order=order, increments=dW).ys
    assert ys.is_complex() == isinstance(mu, complex) and ys[0].tolist() == [[2]] * 4
    np.testing.assert_allclose(ys[-1], 2 * np.exp(mu - 0.045 + 0.3 * dW.sum(0)), rtol=bound)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_ornstein_uhlenbeck_paths_from_zero(unit):
    sde = qd.LinearSDE([[-2.0]], D=[3 * unit], C=[[0.5 * unit]])
    solution = qd.solve(sde, [0], [0, 1], 0.02, paths=4, law="gaussian")
    decay = np.exp(-2 * (1 - np.arange(0.01, 1, 0.02)))
    exact = 1.5 * (1 - np.exp(-2)) + 0.5 * decay @ solution.increments[..., 0].numpy()
    np.testing.assert_allclose(solution.ys[-1, :, 0] / unit, exact, atol=2e-4)


@pytest.mark.parametrize("law", ["discrete", "gaussian"])
def test_moments_from_paths_agree_with_the_lindblad_equation(law):
    B = [lambda t: [[0.3, 0.4 * t], [0, -0.2]], None]
    sde = qd.LinearSDE([[-0.5, 1], [-1, 0.1j]], B, D=[0.5, 0], C=[[0.2, 0], [0.1, 0.4j]])
    ys = qd.solve(sde, [1, -1], [0, 1], 0.1, paths=20_000, law=law, device=FAST).ys[-1]
    moments = qd.second_moment(sde, [1, -1], [0, 1], dt=0.25)
    for values, wanted in ((ys, moments.means), (ys[:, :, None] * ys[:, None].conj(), moments.moments)):
        assert ((values.mean(0) - wanted[-1]).abs() < 4 * values.std(0) / len(ys) ** 0.5).all()


@pytest.mark.parametrize(
    "order, law, channels, kurtosis",
    [(1, "discrete", 2, 1), (2, "discrete", 1, 3), (2, "discrete", 2, 3), (2, "gaussian", 2, 3)],
)
def test_the_law_of_the_increments(order, law, channels, kurtosis):
    sde = qd.LinearSDE([[0.0]], [[[0.1]]] * channels)
    xi = qd.solve(sde, [1], [0, 0.5], 0.25, 40_000, order, law, device=FAST).increments * 2
    xi = xi.transpose(0, 1).flatten(1)
    np.testing.assert_allclose(xi.T @ xi / len(xi), np.eye(2 * channels), atol=0.03)
    np.testing.assert_allclose([xi.mean(), (xi**4).mean()], [0, kurtosis], atol=0.02, rtol=0.03)


@pytest.mark.parametrize("law", ["discrete", "gaussian"])
def test_a_path_depends_on_the_seed_and_its_row_and_its_increments_repeat_it(law):
    def run(**options):
        return qd.solve(qd.LinearSDE(*paper.two_channels()), [1, 1, 1], [0, 0.1], 0.05, law=law, **options)

    state = torch.get_rng_state()
    whole = run(paths=5)
    assert torch.equal(state, torch.get_rng_state())
    np.testing.assert_allclose(run(paths=3, batch_size=2).ys, whole.ys[:, :3], atol=1e-13)
    np.testing.assert_allclose(run(increments=whole.increments).ys, whole.ys, atol=1e-13)
    assert not torch.allclose(run(paths=5, seed=1).ys, whole.ys)


@pytest.mark.parametrize("device", ["default.qubit", FAST])
@pytest.mark.parametrize("refresh", ["mode", "window", None])
def test_devices_agree(device, refresh):
    options = {"paths": 2, "chain": qd.Chain(8, 0.3, 1), "refresh": refresh, "segment": 2}
    ours, theirs = (
        qd.solve(JORDAN, [1, 0, 1], [0, 0.02, 0.03], device=one, **options)
        for one in (device, "lightning.qubit")
    )
    np.testing.assert_allclose(ours.ys, theirs.ys, atol=1e-10)
    np.testing.assert_allclose(ours.log_success, theirs.log_success, atol=1e-10)


@pytest.mark.parametrize(
    "ts, steps",
    [
        ([0, 1], 10),
        ([0, 1 + 1e-15], 10),
        (torch.linspace(0, 1, 11), 10),
        ([0, 0.25, 0.26], 4),
        ([-1, -0.7], 3),
    ],
)
def test_the_number_of_steps(ts, steps):
    solution = qd.solve(qd.LinearSDE([[-1.0]]), [1], ts, 0.1)
    assert solution.steps == steps and solution.increments.shape == (steps, 1, 0)
    np.testing.assert_allclose(solution.ys.flatten(), (solution.ts[0] - solution.ts).exp(), rtol=1e-12)


def test_thousands_of_steps_neither_underflow_nor_grow_in_memory(monkeypatch):
    sde, lengths, run = qd.LinearSDE([[-1.0, 1], [0, -2]], [0.1 * np.eye(2)]), [], Backend.run
    monkeypatch.setattr(
        Backend, "run", lambda self, one, *_: lengths.append(len(one.circuit().steps)) or run(self, one)
    )
    solution = qd.solve(sde, [1, 1], [0, 500], 0.25, law="gaussian", device=FAST)
    assert solution.steps == 2000 and max(lengths) <= 64 and -1e4 < solution.log_success < -3000
    exact = np.log(2) - 500 * 1.005 + 0.1 * solution.increments.sum().item()
    assert solution.ys[-1, 0, 0].log() == pytest.approx(exact, abs=0.01)

    peaks = []
    for steps in (128, 512):
        tracemalloc.start()
        qd.solve(sde, [1, 1], [0, 1], 1 / steps, device=FAST)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_a_hop_far_too_long_for_the_chain_is_cut():
    solution = qd.solve(qd.LinearSDE(np.diag([0, -4e3])), [1, 1], [0, 0.2], 0.2, device=FAST)
    np.testing.assert_allclose(solution.ys[-1, 0], [1, 0], atol=solution.error_estimate)
    assert solution.error_estimate <= 1e-4 and solution.segments > 800


def test_starts_of_zero_and_of_any_size():
    x0 = np.array([[0, 0, 0], [1.0, 2, 3]])
    ys = qd.solve(qd.LinearSDE(paper.jordan_block()[0]), x0, [0, 0.05]).ys
    np.testing.assert_allclose(ys[-1], x0 @ expm(paper.jordan_block()[0] * 0.05).T, atol=1e-9)
    for size in (1e-200, 1e200):
        assert qd.solve(qd.LinearSDE([[1.0]]), [size], [0, 1], 1).ys[-1].item() / size == pytest.approx(np.e)


def test_without_growth_a_poor_chain_is_exact():
    sde = qd.LinearSDE(*paper.one_channel())
    poor, good = (
        qd.solve(sde, [1, 1, 1], [0, 1], 0.25, chain=chain, check_dt=False)
        for chain in (qd.Chain(2, 1, 0), None)
    )
    assert good.k_max < 1e-14
    np.testing.assert_allclose(poor.ys, good.ys, atol=1e-12)


def test_a_scale_keeps_k_small_and_the_result_in_its_units():
    A = np.array([[-1, 1e6], [-1e-6, 0]])
    solution = qd.solve(qd.LinearSDE(A, scale=[1e3, 1e-3]), [1e3, 2e-3], [0, 1], 0.25)
    assert solution.k_max == pytest.approx(0.5)
    np.testing.assert_allclose(solution.ys[-1, 0], expm(A) @ [1e3, 2e-3], rtol=1e-6)


@pytest.mark.parametrize("diagonal", [0.0, 0.4], ids=["K degenerate", "K not"])
def test_gradients_reach_every_coefficient_and_the_start(diagonal):
    def ends(A, B, C, D, x0):
        return qd.solve(qd.LinearSDE(A, B, D, C), x0, [0, 0.2], 0.1, paths=2, device=FAST).ys

    values = np.diag([diagonal, 0]), [0.2 * np.eye(2)], [[0.0, diagonal]], [diagonal, 0.0], [1.0, 0.5]
    inputs = [torch.tensor(np.array(one), requires_grad=True) for one in values]
    assert torch.autograd.gradcheck(ends, inputs, fast_mode=True)


def test_the_described_circuit_is_the_one_that_runs_and_shares_its_gates():
    circuit = CostedPath.of(JORDAN, [1, 1, 1], [0, 0.05], seed=3).circuit()
    outcome, solution = (
        Backend("lightning.qubit").run(StateRun(circuit)),
        qd.solve(JORDAN, [1, 1, 1], [0, 0.05], seed=3),
    )
    np.testing.assert_allclose(outcome.values[:, :3] * outcome.log_scale.exp(), solution.ys[-1], atol=1e-12)
    assert circuit.qubits == solution.qubits == 8
    assert len({id(step.hop) for step in circuit.steps}) == 2
    assert len({id(one.generators) for step in circuit.steps for one in step.interactions}) == 3


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"paths": 0}, "paths must be"),
        ({"paths": 10**12}, "fewer paths"),
        ({"paths": 3, "x0": np.ones((2, 3))}, "x0 must have one row"),
        ({"increments": np.ones((100, 3))}, r"increments must have shape .* \(100, 1, 3\)"),
        ({"dt": 1e-12}, "dt=1e-12 gives"),
        ({"law": "uniform"}, "law must be"),
        ({"seed": -1}, "seed must be"),
        ({"segment": 0}, "segment must be"),
        ({"batch_size": 0}, "batch_size must be"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        qd.solve(JORDAN, **{"x0": [1, 1, 1], "ts": [0, 1], **arguments})


@pytest.mark.parametrize("B", [[[[5.0]]], lambda t: [[[10 * t]]]])
def test_a_step_far_too_long_for_the_noise_gets_a_warning(B):
    with pytest.warns(UserWarning, match="lower dt: dt="):
        qd.solve(qd.LinearSDE([[0.0]], B=B), [1.0], [0, 1], dt=0.5)

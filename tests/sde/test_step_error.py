"""The time step's error: stated near its true size, and warned of with a dt that does."""

import numpy as np
import pytest
import qutip
import torch
from scipy.sparse.linalg import aslinearoperator

import qdiffuse as qd
from reference import paper
from reference.sde import moment_equation
from reference.trials.step_error import FAST, TURN, random_system, true_and_stated_errors, watched


@pytest.mark.parametrize("seed", range(2, 10))
def test_random_paths_are_within_three_times_their_stated_error_or_come_with_a_warning(seed):
    error, stated, advised = true_and_stated_errors(seed)
    assert error < 3 * stated or advised
    assert stated < 0.031 or advised


@pytest.mark.parametrize("seed", [1, 6])
def test_the_integrator_is_within_three_times_its_stated_error(seed):
    A, B = random_system(seed)
    result = qd.second_moment(qd.LinearSDE(A, B), [1, 1, 1], [0, 1], dt=0.25, tolerance=1e-3)
    exact = moment_equation(A, B, np.ones((3, 3)), [0, 1], max_step=0.01)[-1]
    stated = result.step_error + result.error_estimate
    assert np.linalg.norm(result.moments[-1].numpy() - exact) < 3 * stated * np.linalg.norm(exact)
    assert stated < 2e-3


def pulse(t):
    return np.exp(-0.5 * ((t - 0.0437) / 4e-4) ** 2) / (4e-4 * (2 * np.pi) ** 0.5)


# Each has the start, and the last value's true mean and variance at t = 0.1.
HARD = {
    "stiff": (qd.LinearSDE([[-500.0]], C=[[2000**0.5]]), [0], 0, 2),
    "stiff beside a large value": (qd.LinearSDE(np.diag([0, -400]), C=[[5, 0], [0, 20]]), [50, 0], 0, 0.5),
    "a whole turn each step": (qd.LinearSDE(200 * np.pi * TURN, C=[[2, 0]]), [0, 0], 0, 0.2),
    "a whole period each step": (qd.LinearSDE(lambda t: [[9 * np.cos(200 * np.pi * t)]]), [1], 1, 0),
    "a pulse of drift": (qd.LinearSDE([[0.0]], D=lambda t: [pulse(t)]), [1], 2, 0),
    "a pulse of noise": (qd.LinearSDE([[0.0]], C=[lambda t: [pulse(t) ** 0.5]]), [1], 1, 1),
}


@pytest.mark.parametrize("name", HARD)
def test_a_step_that_is_too_long_is_warned_of_with_a_dt_that_does(name):
    sde, x0, mean, variance = HARD[name]
    first, advised = watched(qd.solve, sde, x0, [0, 0.1], device=FAST)
    second, again = watched(qd.solve, sde, x0, [0, 0.1], advised, 4000 if variance else 1, device=FAST)
    assert first.step_error > 0.2 and second.step_error < 0.012 and again is None and advised > 1e-4
    ends = second.ys[-1, :, -1].numpy()
    assert ends.mean() == pytest.approx(mean, rel=0.02, abs=0.06 * variance**0.5)
    assert ends.var() == pytest.approx(variance, rel=0.08)


@pytest.mark.parametrize("name", HARD)
def test_the_integrator_finds_what_happens_within_dt(name):
    sde, x0, mean, variance = HARD[name]
    result = qd.second_moment(sde, x0, [0, 0.1], 0.04, step_tolerance=1e-4)
    assert result.moments[-1, -1, -1].item() == pytest.approx(mean**2 + variance, rel=2e-3)


def test_the_circuit_of_a_second_moment_states_its_error():
    sde, exact = qd.LinearSDE([[-4.0]], C=[[8**0.5]]), 1 - np.exp(-4)
    result, advised = watched(qd.second_moment, sde, [0], [0, 0.5], 0.25, 1, "default.mixed", tolerance=1e-2)
    assert advised and result.step_error == pytest.approx(1 - result.moments[-1].item() / exact, rel=0.3)


def test_a_drift_too_stiff_to_follow_is_said_to_be_so():
    sde = qd.LinearSDE(1e7 * TURN, C=[[1, 0]])
    solution, advised = watched(qd.solve, sde, [0, 0], [0, 1], 0.5, device=FAST)
    assert solution.step_error == np.inf and 1e-9 < advised < 1e-7


@pytest.mark.parametrize(
    "sde, x0",
    [
        (qd.LinearSDE(*paper.two_channels()), [1, 1, 1]),
        (qd.LinearSDE([[0, 1], [-1, -0.5]], C=[[0, 0.3]]), [1e4, 0]),
        (qd.LinearSDE([[0.0]], D=lambda t: [np.cos(2 * np.pi * t)]), [0]),
        (qd.LinearSDE(1e5 * TURN - 300 * np.eye(2), [0.5 * np.eye(2)]), [1, 0]),
        (qd.LinearSDE([[-1.0]], [[[0.5]]], D=[1], C=[[-0.5]]), [1]),
        (qd.LinearSDE([[-1e4]], [[[0.1]]]), [1e-200]),
    ],
    ids=["plain", "large mean", "through zero", "fast but commuting", "at rest", "underflow"],
)
@pytest.mark.parametrize("ts", [[0, 0.5], np.linspace(0, 0.5, 51)], ids=["ends", "every step"])
def test_steps_that_are_short_enough_pass_quietly(sde, x0, ts):
    solution, advised = watched(qd.solve, sde, x0, ts, device=FAST)
    assert advised is None and solution.step_error < 2e-3


def test_the_check_changes_no_path_and_can_be_left_out():
    sde, x0, *_ = HARD["stiff"]
    (checked, _), (bare, advised) = (
        watched(qd.solve, sde, x0, [0, 0.02], check_dt=one) for one in (True, False)
    )
    assert torch.equal(checked.ys, bare.ys) and bare.step_error is advised is None


def test_a_function_may_reuse_its_array_and_leave_a_channel_out_at_times():
    kept = np.zeros((1, 1))

    def reusing(t):
        kept[:] = np.cos(7 * t)
        return kept

    sdes = (
        qd.LinearSDE(reusing, lambda t: [[[0.3]] if t < 0.5 else None]),
        qd.LinearSDE(lambda t: [[np.cos(7 * t)]], [lambda t: torch.tensor([[0.3 * (t < 0.5)]]).double()]),
    )
    first, second = (qd.solve(sde, [1], [0, 1], 0.05, device=FAST).step_error for sde in sdes)
    assert first == pytest.approx(second, rel=1e-3) and first > 1e-4


@pytest.mark.parametrize(
    "given",
    [lambda one: one, lambda one: lambda t: one, qutip.QobjEvo, lambda one: aslinearoperator(one.full())],
    ids=["Qobj", "function", "QobjEvo", "LinearOperator"],
)
def test_qutip_objects_are_matrices_and_kets(given):
    H, jump, ket, ts = qutip.sigmay(), 0.5 * qutip.sigmam(), qutip.basis(2, 0), [0, 0.2]
    A = -1j * H - jump.dag() * jump / 2
    sde, plain = qd.LinearSDE(given(A), [given(jump)]), qd.LinearSDE(A.full(), [jump.full()])
    assert torch.allclose(qd.solve(sde, ket, ts, 0.05).ys, qd.solve(plain, [1, 0], ts, 0.05).ys)
    wanted = qutip.mesolve(H, ket, ts, [jump], e_ops=[qutip.sigmaz()]).expect[0]
    for start in (ket, ket.proj()):
        found = qd.second_moment(sde, start, ts, 0.25).expectation(qutip.sigmaz())
        np.testing.assert_allclose(found, wanted, atol=1e-4)


def test_kets_serve_as_vectors_and_other_qutip_objects_are_refused_there():
    up, down = qutip.basis(2, 0), qutip.basis(2, 1)
    sde = qd.LinearSDE(qutip.sigmaz(), lambda t: [t * qutip.sigmax()], up, [lambda t: t * down])
    assert sde.at(2).C.tolist() == [[0, 2]] and sde.at(2).D.tolist() == [1, 0]
    assert qd.solve(sde, [up, down], [0, 0.02]).ys[0].tolist() == [[1, 0], [0, 1]]
    for start in (up.proj(), up.dag()):
        with pytest.raises(ValueError, match="x0 must be a ket"):
            qd.solve(sde, start, [0, 1])
    with pytest.raises(ValueError, match=r"write B=\[B1\]"):
        qd.LinearSDE(qutip.sigmaz(), qutip.sigmam())

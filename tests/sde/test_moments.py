import warnings

import numpy as np
import pennylane as qp
import pytest
import torch

import qdiffuse as qd
from reference import paper
from reference.dilated import chain_matrices
from reference.sde import dilated_lindblad, moment_equation, weak_one_map

A, B1, B2 = np.random.default_rng(1).normal(size=(3, 2, 2, 2)) @ [0.5, 0.5j]


@pytest.mark.parametrize(
    "system, diagonal",
    [
        (paper.one_channel(), [0.69523717, 2.08853532, 0.21622751]),
        (paper.two_channels(), [1.16003488, 1.17482346, 0.74370104]),
    ],
)
def test_the_second_moments_of_the_second_experiment(system, diagonal):
    result = qd.second_moment(qd.LinearSDE(*system), [1, 1, 1], [0, 1], step_tolerance=1e-8)
    np.testing.assert_allclose(result.moments[-1].diagonal(), diagonal, atol=1e-8, rtol=0)


@pytest.mark.parametrize("points", [16, 64])
def test_the_spde_matches_the_moment_equation(points):
    drift, channels, x0 = paper.spde(points)
    result = qd.second_moment(qd.LinearSDE(drift, channels), x0, [0, 1])
    exact = moment_equation(drift, channels, np.outer(x0, x0), [0, 1])
    assert np.abs(result.moments.numpy() - exact).max() <= result.error_estimate <= 1e-4
    assert result.growth_factors.prod() * (x0 @ x0) == pytest.approx(result.moments[-1].trace())
    if points == 16:
        assert result.expectation(np.eye(16))[-1] == pytest.approx(7.134258, abs=1e-4)


def test_geometric_brownian_motion_and_ornstein_uhlenbeck():
    ts = np.array([0, 0.3, 2])
    geometric = qd.second_moment(qd.LinearSDE([[0.3]], [[[0.5]]]), [2], ts)
    np.testing.assert_allclose(geometric.moments.flatten(), 4 * np.exp(0.85 * ts), rtol=1e-5)
    reverting = qd.second_moment(qd.LinearSDE([[-2]], D=[3], C=[[0.5]]), [0], ts)
    np.testing.assert_allclose(reverting.means.flatten(), 1.5 * (1 - np.exp(-2 * ts)), rtol=1e-4)
    np.testing.assert_allclose(reverting.covariances.flatten(), (1 - np.exp(-4 * ts)) / 16, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"readout": "site"}, {"refresh": "window"}], ids=str)
def test_a_mixed_start_under_complex_coefficients_that_depend_on_time(options):
    drift, channels = lambda t: A * np.cos(3 * t), [B1, lambda t: t * B2]
    start, ts = np.array([[2, 0.5j], [-0.5j, 1]]), [0, 0.4, 1]
    result = qd.second_moment(qd.LinearSDE(drift, channels), start, ts, dt=0.1, **options)
    exact = moment_equation(drift, channels, start, ts)
    np.testing.assert_allclose(result.moments, exact, atol=1e-4)
    np.testing.assert_allclose(result.expectation(A), np.einsum("ij,tji", A, exact), atol=1e-4)
    assert not result.expectation(A + A.conj().T).is_complex()


def test_a_jump_in_the_drift_is_passed():
    result = qd.second_moment(qd.LinearSDE(lambda t: [[1.0 if t < 0.33 else -1.0]]), [1], [0, 1], dt=0.25)
    assert result.moments[-1].item() == pytest.approx(np.exp(2 * (0.33 - 0.67)), rel=1e-5)


def test_strong_noise_that_the_drift_cancels():
    result = qd.second_moment(qd.LinearSDE(np.diag([0, -50]), [np.diag([0, 10])]), [1, 1], [0, 0.2])
    assert result.k_max == 0
    np.testing.assert_allclose(result.moments[-1].diagonal(), 1, rtol=1e-5)


@pytest.mark.parametrize("sites", [4, 5])
@pytest.mark.parametrize("part", [np.real, np.asarray], ids=["real", "complex"])
@pytest.mark.parametrize("refresh", ["mode", "window", None])
@pytest.mark.filterwarnings("ignore:the chain is outside", "ignore:.* window refreshes")
def test_the_integrator_solves_the_dilated_equation_with_a_poor_chains_error(sites, part, refresh):
    drift, channels, start = part(A), [part(B1)], np.diag([0.75, 0.25])
    chain = qd.Chain(sites, 0.5, 1, reach=9)
    result = qd.second_moment(
        qd.LinearSDE(drift, channels), start, [0, 1], chain=chain, refresh=refresh, step_tolerance=1e-9
    )
    rho, shift = dilated_lindblad(drift, channels, start, 1, sites, 0.5)
    cut = chain_matrices(sites, 0.5)[1] * (np.arange(sites) <= 1)
    kept = np.einsum("a,aibj,b", cut, rho, cut) / (cut @ cut)
    np.testing.assert_allclose(result.moments[-1], kept * np.exp(2 * shift) / (cut @ cut), atol=1e-7)
    assert result.log_success.exp() == pytest.approx(kept.trace().real)
    assert np.abs(result.moments.numpy() - moment_equation(drift, channels, start + 0j, [0, 1])).max() > 1e-3


def test_the_circuit_gives_the_sum_over_the_ancilla_states():
    V, device = B1.real, qp.device("default.mixed", wires=list("abcd"))
    sde, start = qd.LinearSDE(-V.T @ V / 2, [V]), np.diag([1.0, 2.0])
    result = qd.second_moment(sde, start, [0, 1], 0.5, 1, device, chain=qd.Chain(4, 0.5, 1))
    for _ in range(2):
        start = sum(one @ start @ one.T for one in (weak_one_map(V, 0.5, s) for s in (-1, 1))) / 2
    np.testing.assert_allclose(result.moments[-1], start, atol=1e-6)
    assert (result.device, result.qubits, result.steps) == ("default.mixed", 4, 2)


@pytest.mark.parametrize("options", [{}, {"refresh": "window", "readout": "site"}], ids=str)
def test_the_circuit_converges_to_the_integrator_at_second_order(options):
    sde, ts = qd.LinearSDE([[-2 + 1j]], [[[0.5]]], D=[1], C=[[0.5]]), [0, 0.5, 1]
    exact = qd.second_moment(sde, [1], ts).moments
    coarse, fine = (
        qd.second_moment(sde, [1], ts, dt, device="default.mixed", check_dt=False, **options)
        for dt in (0.25, 0.125)
    )
    assert (coarse.moments - exact).norm() / (fine.moments - exact).norm() == pytest.approx(4, rel=0.15)
    assert len(fine.growth_factors) == fine.segments > 2


def test_a_start_of_zero_stays_zero_and_a_long_decay_keeps_its_digits():
    sde = qd.LinearSDE(np.diag([-100, -101.0]))
    assert not qd.second_moment(sde, [0, 0], [0, 0.01]).moments.any()
    assert qd.second_moment(sde, [1, 1], [0, 3]).moments[-1, 0, 0].log() == pytest.approx(-600, abs=1e-4)


def test_gradients_pass_through_the_integrator():
    noise = torch.tensor([[[0.5]]], dtype=torch.float64, requires_grad=True)
    qd.second_moment(qd.LinearSDE([[0.3]], noise), [2], [0, 1]).moments[-1].sum().backward()
    assert noise.grad.item() == pytest.approx(4 * np.exp(0.85), rel=1e-4)


def test_a_chain_outside_its_light_cone_is_warned_of():
    with pytest.warns(UserWarning, match="outside its light cone"):
        qd.second_moment(qd.LinearSDE(np.diag([1, -1])), [1, 1], [0, 1], chain=qd.Chain(4, 0.3, 1))


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"x0": [[1, 2], [0, 1]]}, "x0 as a matrix"),
        ({"x0": [[1, 2], [2, 1]]}, "x0 as a matrix"),
        ({"x0": np.eye(2)}, "mean must be given"),
        ({"x0": np.eye(2), "mean": [2, 0]}, "mean is too large"),
        ({"mean": [1, 1]}, "mean belongs to a mixed start"),
        ({"device": "lightning.qubit"}, "device must be default.mixed"),
        ({"device": qp.device("default.mixed", wires=3)}, "needs 8 qubits"),
        ({"device": "default.mixed", "step_tolerance": 1e-3}, "step_tolerance belongs"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        qd.second_moment(qd.LinearSDE(np.eye(2), D=[1, 0]), **{"x0": [1, 1], "ts": [0, 1], **arguments})


def test_covariances_that_a_large_mean_swamps_come_with_a_warning():
    sde, exact = qd.LinearSDE([[-2.0]], D=[2000.0], C=[[0.7]]), 0.49 / 4 * (1 - np.exp(-4))
    with pytest.warns(UserWarning, match="lower the tolerance"):
        assert qd.second_moment(sde, [1000.0], [0, 1]).covariances[-1] != pytest.approx(exact, rel=0.1)
    with warnings.catch_warnings(action="error"):
        found = qd.second_moment(sde, [1000.0], [0, 1], tolerance=1e-10).covariances[-1].item()
    assert found == pytest.approx(exact, rel=1e-2)

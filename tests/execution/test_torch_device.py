import numpy as np
import pennylane as qp
import pytest
import torch

import qdiffuse as qd
from qdiffuse.models.model import Tuning

TORCH = "qdiffuse.torch"
POOR, UNCUT = qd.Chain(4, 1.0, 1), qd.Chain(4, 1.0, 1, reach=9)
A = np.array([[-1.0, 2.0, 0.0], [0.0, -0.5, 1.0], [0.3, 0.0, -2.0]])
B = np.array([[0.2, 0.5, 0.0], [0.0, 0.1, -0.4], [0.3, 0.0, 0.3]])

pytestmark = pytest.mark.filterwarnings("ignore:the chain")


def assert_same(found, expected, *names):
    for name in (*names, "log_success"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), atol=1e-8, rtol=0)


@pytest.mark.parametrize("chain", [None, POOR, qd.Chain(5, 0.5, 2, "paper")])
@pytest.mark.parametrize("linearisation", ["coherent", "frozen", "jacobian"])
def test_samples_equal_lightnings_with_the_chains_error(digits, small_model, chain, linearisation):
    # The digits' Jacobians have equal eigenvalues, so rounding would choose their circuits' axes.
    model = small_model if linearisation == "jacobian" else digits
    settings = {"steps": 5, "chain": chain, "linearisation": linearisation}
    found = qd.sample(model, 3, device=TORCH, **settings)
    assert found.device == TORCH
    assert_same(found, qd.sample(model, 3, **settings), "samples")
    if chain is not None:
        accurate = qd.sample(model, 3, device=TORCH, **{**settings, "chain": None})
        assert (found.samples - accurate.samples).abs().max() > 1e-3


def test_a_networks_samples_equal_lightnings_with_a_poor_chain():
    model = qd.load("moons").double()
    assert_same(
        qd.sample(model, 3, 5, device=TORCH, chain=POOR), qd.sample(model, 3, 5, chain=POOR), "samples"
    )


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"order": 1},
        {"segment": 3},
        {"refresh": "window", "segment": 2},
        {"refresh": None},
        {"readout": "site"},
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "sde", [qd.LinearSDE(A, [B]), qd.LinearSDE(lambda t: A + 1j * t * B, [B, B.T], D=[1, 0, 0])]
)
def test_paths_equal_lightnings_with_a_poor_chain(sde, settings):
    found, expected = (
        qd.solve(sde, [1, 0.5, -1], [0, 0.1, 0.3], 0.05, 3, device=device, chain=POOR, **settings)
        for device in (TORCH, "lightning.qubit")
    )
    assert_same(found, expected, "ys")


@pytest.mark.parametrize("extra_gate", [False, True])
def test_a_qnode_of_the_users_own_runs_and_differentiates(extra_gate):
    def circuit(K):
        qd.Prepare([0.6, 0.8], POOR, ["c0", "c1", "x"])
        qd.HoppingLayer(K, chain=POOR, wires=["c0", "c1", "x"])
        qd.WeakStep(B[None, :2, :2], [[0.6, 0.8]], ["a", "x"])
        qd.Refresh(POOR, ["c0", "c1"])
        if extra_gate:
            qp.Hadamard("x")
        return qp.probs(["x", "c1"]), qp.expval(qp.X("x"))

    wires, K = ["x", "a", "c1", "c0"], torch.tensor([0.3, -0.1], dtype=torch.float64, requires_grad=True)
    ours = qp.QNode(circuit, qp.device(TORCH, wires=wires))
    theirs = qd.projector_form(qp.QNode(circuit, qp.device("lightning.qubit", wires=wires)))
    for found, expected in zip(ours(K), theirs(K.detach().numpy()), strict=True):
        np.testing.assert_allclose(found.detach(), expected, atol=1e-12)
    assert torch.autograd.gradcheck(ours, K)


def gradcheck_layer(model, **settings):
    """Check the gradients of two samples to all of the model's parameters, and return them by name."""
    layer = qd.SamplerLayer(model, steps=2, **settings)
    weights = {name: value.detach().clone().requires_grad_() for name, value in layer.named_parameters()}

    def draw(*values):
        return torch.func.functional_call(layer, dict(zip(weights, values, strict=True)), (2,), {"seed": 0})

    assert torch.autograd.gradcheck(draw, list(weights.values()), atol=1e-5, fast_mode=True)
    draw(*weights.values()).square().sum().backward()
    return {name.removeprefix("model."): value.grad for name, value in weights.items()}


@pytest.mark.parametrize(
    "device, linearisation",
    [(TORCH, "coherent"), (TORCH, "frozen"), (TORCH, "jacobian"), ("default.qubit", "coherent")],
)
def test_gradcheck_of_score_weights_with_equal_variances(device, linearisation):
    model = qd.from_moments([1], [[0.5, -1.0]], [np.eye(2)])
    chain = qd.design_chain(1e-10) if linearisation == "jacobian" else UNCUT
    found = gradcheck_layer(model, chain=chain, device=device, linearisation=linearisation)
    assert found["score.log_variances"].abs().min() > 0


@pytest.mark.parametrize("device", [TORCH, "default.qubit"])
def test_gradcheck_of_a_networks_weights_and_per_step_coefficients(device):
    model = qd.fit(A[:, :2], score="mlp", width=3, depth=1, iterations=0).double()
    torch.nn.init.constant_(model.score.last.weight, 0.3)  # At zero, it hides the layers before it.
    model.tuning = Tuning(2, UNCUT)
    found = gradcheck_layer(model, device=device)
    for name in ("score.first.weight", "tuning.log_gain", "tuning.log_spread", "tuning.log_drift"):
        assert found[name].abs().max() > 0


@pytest.mark.parametrize("device", [TORCH, "default.qubit"])
@pytest.mark.parametrize(
    "values",
    [(A[:2, :2], B[:2, :2], np.ones(2)), (-np.eye(2), 0.3 * np.eye(2), np.ones(2)), (-np.eye(2), np.eye(2))],
    ids=["generic", "two equal eigenvalues", "K a multiple of I"],
)
def test_gradcheck_of_an_sdes_matrices(device, values):
    def path(x0, A, B, D=None):
        return qd.solve(
            qd.LinearSDE(A, [B], D), x0, [0, 0.1], 0.05, 2, device=device, chain=qd.design_chain(1e-4)
        ).ys

    inputs = [torch.tensor(value, requires_grad=True) for value in (np.ones(2), *values)]
    assert torch.autograd.gradcheck(path, inputs, fast_mode=True)


def test_gradcheck_of_a_tensor_among_the_numbers_of_a_list():
    def path(k):
        sde = qd.LinearSDE([[k, 1.0], [0, k]], [[[0, k], [0, 0]]], lambda t: [0, k * t])
        return qd.solve(sde, [k, 1], [0, 0.1], 0.05, device=TORCH, chain=qd.design_chain(1e-4)).ys

    assert torch.autograd.gradcheck(path, torch.tensor(-0.7, dtype=torch.float64, requires_grad=True))


def test_gradcheck_of_increments_and_of_a_function_of_time():
    def path(rate, increments):
        sde = qd.LinearSDE(lambda t: torch.tensor(A) * (rate * t).cos(), [B])
        return qd.solve(sde, [1, 0, -1], [0, 0.2], 0.1, device=TORCH, increments=increments).ys

    inputs = [torch.tensor(value, requires_grad=True) for value in (np.array(3.0), B[:2, :2, None])]
    assert torch.autograd.gradcheck(path, inputs, fast_mode=True)


def test_gradients_reach_the_latents_unasked_and_the_weights_when_asked(small_model):
    assert not qd.sample(small_model, 1, device=TORCH).samples.requires_grad
    latents = torch.zeros(1, 3, requires_grad=True)
    qd.sample(small_model, 1, device=TORCH, latents=latents).samples.sum().backward()
    assert latents.grad.abs().sum() > 0


def test_a_device_that_cannot_differentiate_says_which_can(small_model):
    with pytest.raises(ValueError, match=r"use qdiffuse\.torch or default\.qubit"):
        qd.sample(small_model, 1, differentiable=True)
    with pytest.raises(ValueError, match=r"use qdiffuse\.torch or default\.qubit"):
        qd.solve(qd.LinearSDE(torch.eye(2, requires_grad=True)), [1, 0], [0, 0.1])


def test_shots_in_a_qnode_are_refused():
    qnode = qp.set_shots(qp.QNode(lambda: qp.sample(wires=0), qp.device(TORCH)), 10)
    with pytest.raises(qp.exceptions.DeviceError, match="projector form only"):
        qnode()

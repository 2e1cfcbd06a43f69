"""The operations in a QNode of the user's own, against whole matrices."""

import numpy as np
import pennylane as qp
import pytest
from scipy.linalg import expm

import qdiffuse as qd
from reference.dilated import chain_matrices, hop_matrix, weak_map
from tests.circuits.helpers import hermitian, random, unit

CHAIN = qd.Chain(8, 0.3, 1)
DEVICES = ["lightning.qubit", "default.qubit"]


def final_state(device, state, apply):
    wires = len(state).bit_length() - 1

    @qd.projector_form
    @qp.qnode(qp.device(device, wires=wires))
    def circuit():
        qp.StatePrep(state, range(wires))
        apply()
        return qp.state()

    return circuit()


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("diagonal", [False, True])
def test_hopping_layer(device, diagonal):
    K, H = (np.array([0.3, -0.2]), np.array([0.5, 0.1])) if diagonal else (hermitian(0), hermitian(1))
    state = unit(random(2, 16))
    result = final_state(device, state, lambda: qd.HoppingLayer(K, H, chain=CHAIN, wires=range(4)))
    matrices = (np.diag(K), np.diag(H)) if diagonal else (K, H)
    np.testing.assert_allclose(result, hop_matrix(chain_matrices(8, 0.3)[0], *matrices) @ state, atol=1e-12)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("levels, count", [(2, 1), (4, 1), (4, 4)])
def test_weak_step(device, levels, count):
    generators, states = 0.3 * random(0, levels - 1, 2, 2), unit(random(1, count, levels))
    system, ancilla = unit(random(2, 2 * count)), np.eye(levels)[0]
    wires = range((2 * count * levels).bit_length() - 1)
    result = final_state(device, np.kron(ancilla, system), lambda: qd.WeakStep(generators, states, wires))
    np.testing.assert_allclose(result, np.kron(ancilla, weak_map(generators, states) @ system), atol=1e-12)


@pytest.mark.parametrize("kind", ["mode", "window", "site"])
def test_a_hop_and_a_refresh_apply_the_drift(kind):
    chain, K, H, x = qd.design_chain(1e-8), hermitian(0), hermitian(1), unit(random(2, 2))

    def apply():
        qd.HoppingLayer(K, H, chain=chain, wires=range(1, 7))
        qd.Refresh(chain, [1, 2, 3, 4, 5, 0][: 5 + (kind == "window")], kind, rescale=True)

    result = final_state("lightning.qubit", np.kron([1, 0], np.kron(chain.r, x)), apply)
    np.testing.assert_allclose(result[:64], np.kron(chain.r, expm(K - 1j * H) @ x), atol=1e-6)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("kind", ["mode", "window", "site"])
@pytest.mark.filterwarnings("ignore:.*beyond the chain's reach")
def test_real_measurements_keep_the_branch_that_the_projectors_keep(device, kind):
    def circuit():
        qd.Prepare(unit(random(0, 2)), CHAIN, range(2, 6))
        qd.HoppingLayer(4 * hermitian(1), hermitian(2), chain=CHAIN, wires=range(2, 6))
        qd.WeakStep(0.3 * random(3, 3, 2, 2), unit(random(4, 1, 4)), [0, 1, 5])
        qd.Refresh(CHAIN, [2, 3, 4, 0][: 3 + (kind == "window")], kind)
        return qp.probs(range(6))

    measured = qp.QNode(circuit, qp.device(device), mcm_method="tree-traversal")()
    projected = qd.projector_form(qp.QNode(circuit, qp.device(device)))()
    assert projected.sum() < 0.5
    np.testing.assert_allclose(measured, projected / projected.sum(), atol=1e-10)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: qd.HoppingLayer(np.eye(3), chain=CHAIN, wires=range(5)), "power of two"),
        (lambda: qd.HoppingLayer(np.eye(2), chain=CHAIN, wires=range(5)), "needs 4 wires"),
        (lambda: qd.HoppingLayer(np.eye(2), np.eye(4), chain=CHAIN, wires=range(4)), "one size"),
        (lambda: qd.WeakStep(np.zeros((2, 2, 2)), np.ones((1, 4)), range(3)), "shapes"),
        (lambda: qd.Refresh(CHAIN, range(3), "window"), "needs 4 wires"),
        (lambda: qd.Refresh(CHAIN, range(3), "all"), "kind"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_hop_beyond_the_chains_reach_gets_a_warning_with_the_cuts_that_it_needs():
    with pytest.warns(UserWarning, match="‖K‖ = 1.8 .* into 4 pieces"):
        final_state(
            "default.qubit", np.eye(16)[0], lambda: qd.HoppingLayer([1.8, 1.6], chain=CHAIN, wires=range(4))
        )


@pytest.mark.parametrize(
    "apply, message",
    [
        (lambda: qd.HoppingLayer([np.nan, 0], chain=CHAIN, wires=range(4)), "NaN"),
        (
            lambda: qd.HoppingLayer(np.zeros((2, 2)), np.tri(2), chain=CHAIN, wires=range(4)),
            "H must be Hermitian",
        ),
        (lambda: qd.Prepare([0, 0], CHAIN, range(4)), "unit vector"),
    ],
)
def test_the_projector_form_refuses_what_no_gates_could_do(apply, message):
    def circuit():
        apply()
        return qp.state()

    with pytest.raises(ValueError, match=message):
        qd.projector_form(qp.QNode(circuit, qp.device("lightning.qubit")))()

"""The encoding with one qubit a site."""

import numpy as np
import pennylane as qp
import pytest
from scipy.linalg import expm

import qdiffuse as qd
from qdiffuse.dilations.paper.xy import XYPrepare, XYRefresh, xy_form
from reference.dilated import chain_matrices
from tests.circuits.helpers import hermitian, projected, random, surviving_branch, unit
from tests.tracing import trace_runs

CHAIN = qd.Chain(4, 0.6, 1)
DRIFTS = {
    "diagonal": (np.array([0.3, -0.2]), None),
    "diagonal with H": (np.array([0.3, -0.2]), np.array([0.5, 0.1])),
    "dense": (hermitian(0), None),
    "dense with H": (hermitian(0), 4 * hermitian(1)),
}


def one_hot(state, sites=4):
    """Move a state of a binary chain and a system to one qubit a site."""
    rows = state.reshape(2 ** (sites - 1).bit_length(), -1)
    moved = np.zeros((2**sites, rows.shape[1]), complex)
    moved[2 ** np.arange(sites)[::-1]] = rows[:sites]
    return moved.ravel()


def order(steps, errors):
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


@pytest.mark.parametrize("name", DRIFTS)
def test_the_gates_converge_to_the_hopping_layer_at_second_order(name):
    state, steps = unit(random(2, 8)), [2, 4, 8, 16]
    exact = one_hot(projected([qd.HoppingLayer(*DRIFTS[name], chain=CHAIN, wires=range(3))], state))
    layers = [qd.XYHoppingLayer(*DRIFTS[name], chain=CHAIN, wires=range(5), trotter_steps=n) for n in steps]
    errors = [np.linalg.norm(surviving_branch([layer], one_hot(state)) - exact) for layer in layers]
    assert order(steps, errors) == pytest.approx(2, abs=0.03)
    assert errors[-1] < 1e-3


def test_one_trotter_step_is_the_papers_pauli_form_on_every_state():
    F, (K, H) = chain_matrices(5, 0.4)[0], DRIFTS["dense with H"]

    def bonds(first):
        terms = [
            -F[j, j + 1] / 2 * (qp.X(j) @ qp.Y(j + 1) - qp.Y(j) @ qp.X(j + 1)) for j in range(first, 4, 2)
        ]
        return 2 * np.kron(qp.matrix(qp.sum(*terms), wire_order=range(5)), K)

    system, even = np.kron(np.eye(32), expm(-0.5j * H)), expm(-0.5j * bonds(0))
    state = unit(random(0, 64))
    found = projected([qd.XYHoppingLayer(K, H, chain=qd.Chain(5, 0.4, 1), wires=range(6))], state)
    np.testing.assert_allclose(
        found, system @ even @ expm(-1j * bonds(1)) @ even @ system @ state, atol=1e-12
    )


@pytest.mark.parametrize("kind", ["mode", "window", "site"])
@pytest.mark.parametrize("chain", [qd.Chain(7, 0.3, 2), qd.Chain(2, 0.3, 0)])
def test_the_refresh_is_the_binary_one(kind, chain):
    state = unit(random(0, 2**chain.qubits) * (chain.r > 0))
    binary = qd.Refresh(chain, range(chain.qubits + (kind == "window")), kind)
    expected = one_hot(projected([binary], np.kron(state, [1, 0]))[::2], chain.sites)
    refresh = XYRefresh(chain, range(chain.sites), kind)
    for run in (surviving_branch, projected):
        np.testing.assert_allclose(run([refresh], one_hot(state, chain.sites)), expected, atol=1e-12)


def test_a_whole_sample_converges_at_second_order():
    model = qd.from_moments([1.0], [[0.5, -1.0]], [[[1.0, 0.3], [0.3, 0.4]]])
    circuit = trace_runs(model, 2, qd.Chain(4, 0.6, 1, reach=1.5))[0].circuit()

    @qp.qnode(qp.device("lightning.qubit"), mcm_method="tree-traversal")
    def sample():
        circuit.operations(circuit.wiring())
        return qp.probs(circuit.wiring().system)

    steps = [8, 16, 32]
    errors = [np.linalg.norm(xy_form(sample, n)() - sample()) for n in steps]
    assert order(steps, errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    "op",
    [
        *(qd.XYHoppingLayer(*pair, chain=CHAIN, wires=range(5), trotter_steps=2) for pair in DRIFTS.values()),
        XYPrepare(unit(random(0, 2)), CHAIN, range(5)),
        XYRefresh(CHAIN, range(4)),
        XYRefresh(CHAIN, range(4), "window"),
    ],
)
def test_operations_are_valid_and_expand(op, either_system):
    qp.ops.functions.assert_valid(op, skip_differentiation=True)
    state = unit(random(0, 32))
    np.testing.assert_allclose(surviving_branch([op], state), projected([op], state), atol=1e-12)


@pytest.mark.parametrize(
    "operations, options, message",
    [
        ([qp.X(0)], {}, "one chain"),
        ([qd.Refresh(CHAIN, [0, 1]), qp.X(0)], {}, "wires to itself"),
        ([qd.Refresh(CHAIN, [0, 1]), qp.X(2)], {"site_wires": range(4)}, "wires to itself"),
        ([qd.Refresh(CHAIN, [0, 1])], {"site_wires": range(3)}, "needs 4 wires"),
        ([qd.Refresh(CHAIN, [0, 1])], {"trotter_steps": 0}, "trotter_steps"),
        ([qd.Prepare(np.eye(8)[0], CHAIN, range(3))], {}, "system's state alone"),
    ],
)
def test_circuits_that_cannot_move_are_refused(operations, options, message):
    with pytest.raises(ValueError, match=message):
        xy_form(qp.tape.QuantumScript(operations), **options)

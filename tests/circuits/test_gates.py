"""Each operation's gates, against its projector form."""

import numpy as np
import pennylane as qp
import pytest
import torch

import qdiffuse as qd
from qdiffuse.circuits.multiplexer import MultiplexedRotation
from qdiffuse.circuits.recipes import gate_form
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.flagged import StateRun
from tests.circuits.helpers import expanded, hermitian, projected, random, surviving_branch, unit
from tests.tracing import trace_runs

CHAIN = qd.Chain(8, 0.3, 2)
FLAG = np.zeros((3, 2, 2))
FLAG[1, 0, 1] = 0.7


def hop(K, H=None, chain=CHAIN):
    return qd.HoppingLayer(K, H, chain=chain, wires=range(chain.qubits + len(K).bit_length() - 1))


def weak(generators, states, **options):
    return qd.WeakStep(
        generators, states, range((states.size * generators.shape[-1]).bit_length() - 1), **options
    )


# Each operation, with the wires that it needs in |0⟩.
CASES = {
    "diagonal hop": (hop(random(0, 4).real), []),
    "diagonal hop with H": (hop(random(0, 4).real, random(1, 4).real), []),
    "dense hop": (hop(hermitian(0, 4)), []),
    "dense hop with H": (hop(hermitian(0, 4), hermitian(1, 4)), []),
    "real dense hop with H": (hop(hermitian(0).real, hermitian(1).real), []),
    "zero hop": (hop(np.zeros((4, 4)), np.zeros((4, 4))), []),
    "scalar hop": (hop([[0.3]], [[0.8]]), []),
    "hop on two sites": (hop(hermitian(0), hermitian(1), qd.Chain(2, 0.3, 0)), []),
    "hop with idle sites": (hop([0.3, -0.1], chain=qd.Chain(11, 0.2, 2, "paper")), []),
    "flag step": (weak(FLAG, unit(random(0, 4, 4).real), on_flag=True), [0, 1]),
    "real weak-2 step": (weak(random(0, 3, 2, 2).real, unit(random(1, 1, 4).real)), [0, 1]),
    "complex weak-2 step": (weak(random(0, 3, 4, 4), unit(random(1, 2, 4))), [0, 1]),
    "weak-1 step": (weak(random(0, 1, 2, 2), unit(np.array([[1.0, -1.0]]))), [0]),
    "scalar weak step": (weak(random(0, 3, 1, 1).real, np.array([[0, 0, -1.0, 0]])), [0, 1]),
    "mode refresh": (qd.Refresh(CHAIN, range(3)), []),
    "site refresh": (qd.Refresh(CHAIN, range(3), "site"), []),
    "window refresh": (qd.Refresh(CHAIN, range(4), "window"), [3]),
    "refresh of one site": (qd.Refresh(qd.Chain(3, 0.3, 0), range(2)), []),
    "multiplexed RY": (MultiplexedRotation(random(0, 8).real, "RY", [3, 0, 2, 1]), []),
    "multiplexed RZ": (MultiplexedRotation(random(0, 2).real, "RZ", [1, 0]), []),
}
STARTS = {
    "real start": qd.Prepare(unit(random(0, 4).real), CHAIN, range(5)),
    "complex start": qd.Prepare(unit(random(0, 4)), CHAIN, range(5)),
    "sparse start": qd.Prepare([0, 0, -1, 0], CHAIN, range(5)),
    "scalar start": qd.Prepare([-1.0], CHAIN, range(3)),
    "resumed start": qd.Prepare(unit(random(0, 16)), CHAIN, range(4)),
}


@pytest.mark.parametrize("name", CASES)
def test_gates_equal_the_projector_form(name, either_system):
    op, zeroed = CASES[name]
    state = random(9, *[2] * len(op.wires))
    for wire in zeroed:
        np.moveaxis(state, wire, 0)[1] = 0
    state = unit(state.ravel())
    np.testing.assert_allclose(surviving_branch([op], state), projected([op], state), atol=1e-12, rtol=0)


@pytest.mark.parametrize("name", STARTS)
def test_gates_prepare_the_amplitudes(name, either_system):
    op = STARTS[name]
    found = surviving_branch([op], np.eye(2 ** len(op.wires))[0])
    np.testing.assert_allclose(found, op.amplitudes()[0], atol=1e-12, rtol=0)


@pytest.mark.parametrize("name", [*CASES, *STARTS])
def test_operations_are_valid(name):
    qp.ops.functions.assert_valid(
        STARTS[name] if name in STARTS else CASES[name][0], skip_differentiation=True
    )


def test_a_whole_sample_equals_the_fast_form(small_model):
    circuit = trace_runs(small_model, 4, qd.design_chain(1e-2))[0].circuit()
    branch = surviving_branch(circuit.operations(circuit.wiring()), np.eye(2**circuit.qubits)[0])
    fast = Backend("lightning.qubit").run(StateRun(circuit))
    norm = np.linalg.norm(branch)
    expected = np.kron([1, 0, 0, 0], np.kron(circuit.dilation.chain.r, unit(fast.values[0].numpy())))
    assert np.abs(branch / norm - expected).max() < 1e-10
    assert 2 * np.log(norm) == pytest.approx(float(fast.log_success), abs=1e-10)


@pytest.mark.parametrize("name", ["flag step", "complex weak-2 step", "mode refresh", "window refresh"])
def test_measurements_stand_together(name):
    kinds = "".join("m" if op.name == "MidMeasureMP" else "u" for op in CASES[name][0].decomposition())
    assert set(kinds.strip("u")) == {"m"}


@pytest.mark.parametrize(
    "name, cnots",
    [
        ("real start", (2**3 - 2) + (2**2 - 2)),
        ("diagonal hop", 2**3 * (2**2 - 1) + 2 ** (3 + 2 - 1)),
        ("dense hop with H", 2**3 * (2**2 - 1) + 2**3 * 4**2 - 2),
        ("flag step", 3 + 3 * 2**2),
        ("complex weak-2 step", (4**4 - 2) + 3 * 2 + (2**3 - 2)),
        ("mode refresh", (2**3 - 2) + (2**2 - 2)),
    ],
)
def test_cnots_are_as_documented(name, cnots):
    assert sum(gate.name == "CNOT" for gate in expanded([STARTS.get(name) or CASES[name][0]])) == cnots


def test_values_do_not_change_the_gates():
    plain, zero = (expanded([CASES[name][0]]) for name in ("dense hop with H", "zero hop"))
    assert [(op.name, op.wires) for op in plain] == [(op.name, op.wires) for op in zero]


@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
def test_a_batch_runs_as_gates(device):
    def circuit(x, K, generators, states):
        qd.Prepare(x, CHAIN, range(1, 5))
        qd.HoppingLayer(K, hermitian(5), chain=CHAIN, wires=range(1, 5))
        qd.WeakStep(generators, states, [0, 4])
        return qp.probs(range(5))

    batch = (
        unit(random(0, 3, 2)),
        np.stack([*map(hermitian, range(3))]),
        random(1, 3, 1, 2, 2),
        random(2, 3, 1, 2),
    )
    expected = qd.projector_form(qp.QNode(circuit, qp.device(device)))(*batch)
    found = qp.QNode(circuit, qp.device(device), mcm_method="tree-traversal")(*batch)
    np.testing.assert_allclose(found, expected / np.sum(expected, 1, keepdims=True), atol=1e-12)


@pytest.mark.parametrize("convert", [np.asarray, torch.as_tensor])
def test_default_qubit_applies_a_multiplexer_as_its_gates_do(convert):
    @qp.qnode(qp.device("default.qubit"))
    def circuit(state):
        qp.StatePrep(state, list("abcd"))
        MultiplexedRotation(random(1, 4).real, "RZ", ["d", "a", "c"])
        qp.adjoint(MultiplexedRotation(random(2, 3, 4).real, "RY", ["b", "c", "a"]), lazy=False)
        return qp.state()

    state = convert(unit(random(0, 16)))
    np.testing.assert_allclose(circuit(state), gate_form(circuit)(state), atol=1e-12)


def test_the_adjoint_of_a_hop_expands_and_undoes_it(either_system):
    op, state = CASES["diagonal hop with H"][0], unit(random(0, 32))
    np.testing.assert_allclose(surviving_branch([op, qp.adjoint(op)], state), state, atol=1e-12)


@pytest.mark.parametrize(
    "op, message",
    [
        (hop(random(0, 2, 2)), "K must be Hermitian"),
        (hop([0.1, 0.2], [1j, 0]), "H must be Hermitian"),
        (hop([0.1, np.nan]), "finite"),
        (weak(FLAG, random(0, 2, 4)), "one norm"),
        (weak(FLAG, np.zeros((1, 4))), "one norm above 0"),
        (weak(FLAG + 1, np.ones((1, 4)), on_flag=True), "on_flag needs"),
        (qd.Prepare([1.0, 1.0], CHAIN, range(4)), "unit vector"),
    ],
)
def test_parameters_without_gates_are_refused(op, message):
    with pytest.raises(ValueError, match=message):
        op.decomposition()


def test_losing_a_gradient_is_announced():
    with pytest.warns(UserWarning, match="no gradient"):
        hop(torch.tensor([0.1, 0.2], requires_grad=True)).decomposition()
    with pytest.raises(ValueError, match="no gradient"):
        qp.grad(lambda K: hop(K).decomposition()[0].data[0].sum())(qp.numpy.array([0.1, 0.2]))

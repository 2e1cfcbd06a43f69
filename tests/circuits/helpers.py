"""Random parameters, and a small simulator for expanded circuits that shares no code with the package."""

import numpy as np
import pennylane as qp

import qdiffuse as qd
from qdiffuse.circuits.recipes import gate_form


def random(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def hermitian(seed, size=2):
    matrix = 0.1 * random(seed, size, size)
    return matrix + matrix.conj().T


def expanded(operations):
    (tape,), _ = gate_form(qp.tape.QuantumScript(operations))
    return tape.operations


def surviving_branch(operations, state):
    """Apply the expanded gates, checking that each is small and unitary, and keep the postselected branch."""
    state = np.array(state, complex).reshape([2] * (len(state).bit_length() - 1))
    for gate in expanded(operations):
        wires, width = list(gate.wires), len(gate.wires)
        if isinstance(gate, qp.ops.MidMeasure):
            assert (gate.postselect, gate.reset) == (0, True)
            matrix = np.diag([1, 0])
        else:
            matrix = gate.matrix()
            assert width in (1, 2) and abs(matrix @ matrix.conj().T - np.eye(2**width)).max() < 1e-12
        moved = np.tensordot(matrix.reshape([2] * 2 * width), state, (range(width, 2 * width), wires))
        state = np.moveaxis(moved, range(width), wires)
    return state.ravel()


def projected(operations, state):
    """The same branch from the projector form."""
    wires = len(state).bit_length() - 1
    tape = qp.tape.QuantumScript([qp.StatePrep(state, range(wires)), *operations], [qp.state()])
    return qp.device("lightning.qubit", wires=wires).execute(qd.projector_form(tape)[0])[0]

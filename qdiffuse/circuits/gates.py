"""The gate form: a circuit expanded into gates on one and two qubits, and mid-circuit measurements."""

from typing import Any

import pennylane as qp

from qdiffuse.circuits.multiplexer import MultiplexedRotation
from qdiffuse.circuits.recipes import GATES, MEASURE


@qp.transform
def gate_form(tape: qp.tape.QuantumScript) -> Any:
    """Expand a QNode or a tape into one- and two-qubit gates and mid-circuit measurements.

    The operations of qdiffuse become RX, RY, RZ, PhaseShift and CNOT, and ``qp.measure`` with postselection
    on 0 and a reset. Other gates on one or two wires stay as they are.

    >>> import qdiffuse as qd
    >>> tape = qp.tape.QuantumScript([qd.Refresh(qd.Chain(4, 0.5, 1), [0, 1])])
    >>> (expanded,), _ = gate_form(tape)
    >>> [op.name for op in expanded.operations]
    ['RY', 'MidMeasureMP', 'MidMeasureMP', 'RY', 'RY', 'CNOT', 'RY', 'CNOT']
    """
    return qp.decompose(tape, gate_set={*GATES, MEASURE, "GlobalPhase"}, stopping_condition=_is_elementary)


def _is_elementary(op: qp.operation.Operator) -> bool:
    core = op
    while isinstance(core, qp.ops.SymbolicOp):
        core = core.base
    return len(op.wires) <= 2 and not (isinstance(core, MultiplexedRotation) or hasattr(core, "recipe"))

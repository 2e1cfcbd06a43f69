"""The gates and measurements that a device is given in the forms that really measure."""

from collections.abc import Sequence

import numpy as np
import pennylane as qp
from pennylane.operation import Operator
from pennylane.wires import Wires
from pennylane_lightning.lightning_qubit import LightningQubit

from qdiffuse.circuits.blocks import BlockGate
from qdiffuse.circuits.circuit import Circuit, Layout
from qdiffuse.circuits.gates import gate_form
from qdiffuse.circuits.hopping import HoppingLayer
from qdiffuse.circuits.weak_step import WeakStep
from qdiffuse.dilation.unitaries import basis_from
from qdiffuse.execution.matrices import dense_gate, fast_gate

_DENSE_QUBITS = 11  # The widest circuit that default.mixed, which takes no sparse matrix, gets as matrices.


def device_gates(circuit: Circuit, layout: Layout, device: qp.devices.Device) -> list[Operator]:
    """A batch of one as one- and two-qubit gates and mid-circuit measurements.

    PennyLane's own simulators, unless a noise model or a subclass has changed them, cannot tell thousands of
    such gates from the few unitaries that they multiply to, and are given those.
    """
    sparse = type(device) in (LightningQubit, qp.devices.DefaultQubit)
    dense = type(device) is qp.devices.DefaultMixed and circuit.qubits <= _DENSE_QUBITS
    with qp.QueuingManager.stop_recording():
        operations = circuit.operations(layout)
        if not (sparse or dense):
            return _expanded(operations)
        # Tree traversal on default.qubit loses the wires that a first StatePrep leaves out.
        wires = layout.wires if sparse else operations[0].wires
        state = operations[0].amplitudes()[0].numpy(force=True)
        gates = [qp.StatePrep(np.pad(state, (0, 2 ** len(wires) - len(state))), wires)]
        for op in operations[1:]:
            for gate in _multiplied(op):
                if isinstance(gate, BlockGate):
                    gate = fast_gate(gate, Wires([])) if sparse else dense_gate(gate)
                gates.append(gate)
        return gates


def _expanded(operations: Sequence[Operator]) -> list[Operator]:
    (tape,), _ = gate_form(qp.tape.QuantumScript(operations))
    return tape.operations


def _multiplied(op: Operator) -> Sequence[BlockGate | Operator]:
    """An operation of a step as unitary block gates and measurements."""
    if isinstance(op, HoppingLayer):
        return op.projector_gates()
    if not isinstance(op, WeakStep):
        return _expanded([op])
    ancilla, _, index = op.registers
    bases = basis_from(op.tensors()[1]).mH.resolve_conj()
    measurements = [qp.measure(wire, postselect=0, reset=True).measurements[0] for wire in ancilla]
    return [op.projector_gates()[0], BlockGate(bases[None], index + ancilla), *measurements]


def measured_last(gates: Sequence[Operator]) -> tuple[list[Operator], Wires]:
    """Move a stage's measurements to its end: return the gates that remain, and the wires that must read 0.

    What follows a measurement on its wire only readies it for the next step, and is left out.
    """
    kept: list[Operator] = []
    measured: dict[object, None] = {}
    for op in gates:
        used = [wire in measured for wire in op.wires]
        if not any(used) and isinstance(op, qp.ops.MidMeasure):
            measured[op.wires[0]] = None
        elif not any(used):
            kept.append(op)
        elif isinstance(op, qp.ops.MidMeasure) or not all(used):
            raise ValueError(f"{op} uses a measured wire again, so the measurement cannot move to the end")
    return kept, Wires(list(measured))

"""The gates and measurements that a device is given in the forms that really measure."""

from collections.abc import Iterable, Iterator, Sequence

import pennylane as qp
from pennylane.operation import Operator
from pennylane.wires import Wires
from pennylane_lightning.lightning_qubit import LightningQubit

from qdiffuse.circuits.circuit import Circuit, Layout
from qdiffuse.circuits.hopping import HoppingLayer
from qdiffuse.execution.matrices import dense_gate, fast_gate

_DENSE_WIRES = 10  # The widest hop that default.mixed, which takes no sparse matrix, is given whole.


def device_gates(circuit: Circuit, layout: Layout, device: qp.devices.Device) -> list[Operator]:
    """A batch of one as one- and two-qubit gates and mid-circuit measurements.

    Nearly all gates belong to the hops. PennyLane's own simulators, unless a noise model or a subclass has
    changed them, cannot tell these from their product, and are given that.
    """
    kind = type(device)
    sparse = kind in (LightningQubit, qp.devices.DefaultQubit)
    dense = kind is qp.devices.DefaultMixed and circuit.qubits - circuit.ancillas <= _DENSE_WIRES
    gates: list[Operator] = []
    with qp.QueuingManager.stop_recording():
        for op in circuit.operations(layout):
            if isinstance(op, HoppingLayer) and (sparse or dense):
                gates += [
                    fast_gate(one, Wires([])) if sparse else dense_gate(one) for one in op.projector_gates()
                ]
            else:
                gates += _expanded([op])
    return gates


def _expanded(operations: Iterable[Operator]) -> Iterator[Operator]:
    for op in operations:
        if isinstance(op, qp.GlobalPhase):
            continue
        if isinstance(op, qp.ops.MidMeasure) or (
            len(op.wires) <= 2 and hasattr(qp, op.name) and op.has_matrix
        ):
            yield op
        else:
            yield from _expanded(op.decomposition())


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

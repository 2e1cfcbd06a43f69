"""Running an amplified circuit on a state-vector simulator.

Templates are opened here, so that a query's gates are multiplied together once and not at every use. Every
gate that reaches the device is unitary, but for the projector that stands for each postselection.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qp
import torch
from pennylane.operation import Operator
from pennylane.ops import Adjoint, ChangeOpBasis, MidMeasure
from pennylane.wires import Wires
from torch import Tensor

from qdiffuse.amplification.qsvt import ProjectorPhase
from qdiffuse.amplification.query import Query
from qdiffuse.base.checks import require_memory
from qdiffuse.circuits.blocks import BlockGate
from qdiffuse.circuits.readout import Amplitudes
from qdiffuse.execution.devices import applies_projectors
from qdiffuse.execution.matrices import fast_gate

_TEMPLATES = (qp.QSVT, qp.AmplitudeAmplification, qp.Reflection, qp.FlipSign, ChangeOpBasis)


def check_device(device: qp.devices.Device, qubits: int) -> None:
    """Refuse a device that cannot simulate an amplified circuit of that width."""
    if device.wires is not None and len(device.wires) < qubits:
        raise ValueError(
            f"the amplified circuit needs {qubits} qubits, but the device has only {len(device.wires)} wires"
        )
    held = qubits if device.wires is None else len(device.wires)
    require_memory(f"an amplified circuit of {held} qubits", 64 * 2.0**held, "use a smaller problem")
    if not applies_projectors(device):
        raise ValueError(
            f"amplification needs a state-vector simulator, such as lightning.qubit; got {device.name!r}"
        )


def simulate(device: qp.devices.Device, operations: Sequence[Operator], read: Wires) -> Tensor:
    """Return the amplitudes on ``read`` with all other wires in |0⟩, where every postselection succeeds."""
    wires = Wires.all_wires([read, *(op.wires for op in operations)])
    check_device(device, len(wires))
    labels = Wires(device.wires or range(len(wires)))
    place = dict(zip(wires, labels, strict=False))
    lowered: dict[int, Operator] = {}
    with qp.QueuingManager.stop_recording():
        gates = [gate for op in operations for gate in _opened(op)]
        for gate in gates:
            if id(gate) not in lowered:
                lowered[id(gate)] = _placed(gate, place)
        tape = qp.tape.QuantumScript(
            [qp.Identity(labels), *(lowered[id(gate)] for gate in gates)], [qp.state()]
        )
        (state,) = qp.execute([tape], device, diff_method=None)
        return Amplitudes(read.map(place)).process_state(state, labels).to(torch.complex128)


def _opened(op: Operator) -> Iterator[Operator | BlockGate]:
    if isinstance(op, Query | ProjectorPhase):
        yield from op.fused()
    elif isinstance(op, _TEMPLATES) or (isinstance(op, Adjoint) and isinstance(op.base, Query)):
        for part in op.decomposition():
            yield from _opened(part)
    elif isinstance(op, MidMeasure):
        yield qp.QubitUnitary(np.diag([1.0 + 0j, 0.0]), op.wires)
    else:
        yield op


def _placed(gate: Operator | BlockGate, place: dict[Any, Any]) -> Operator:
    if isinstance(gate, BlockGate):
        return fast_gate(replace(gate, wires=gate.wires.map(place)), Wires([]))
    return gate.map_wires(place)

"""The projector form with real gates, for a state-vector simulator that can tell gates from their product."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pennylane as qp
import torch
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from torch import Tensor

from qdiffuse.circuits.circuit import Circuit
from qdiffuse.circuits.recipes import gate_form
from qdiffuse.execution.devices import execute
from qdiffuse.execution.projector import Amplitudes


@qp.QueuingManager.stop_recording()
def real_gates(operations: Sequence[Operator]) -> list[Operator]:
    """The operations as one- and two-qubit gates and mid-circuit measurements."""
    (tape,), _ = gate_form(QuantumScript(operations))
    return tape.operations


@qp.QueuingManager.stop_recording()
def projected_gates(operations: Sequence[Operator], log_rescaling: float = 0.0) -> list[Operator]:
    """Real gates, with a projector on |0⟩ for each measurement. Those share the factor exp(log_rescaling)."""
    gates = real_gates(operations)
    count = sum(isinstance(gate, qp.ops.MidMeasure) for gate in gates)
    kept = np.diag([math.exp(log_rescaling / max(count, 1)), 0j])
    return [qp.QubitUnitary(kept, op.wires) if isinstance(op, qp.ops.MidMeasure) else op for op in gates]


@qp.QueuingManager.stop_recording()
def amplitudes_by_gates(device: qp.devices.Device, circuit: Circuit) -> Tensor:
    """What :func:`final_amplitudes` returns, from one circuit of real gates for each run."""
    wiring, at_rest = circuit.wiring(device.wires), circuit.steps[-1].ends_at_rest
    wires = device.wires or wiring.wires
    read = Amplitudes(wiring.chain + wiring.system, circuit.dilation.rest if at_rest else None)
    rows = []
    for row in range(len(circuit.initial)):
        one = replace(
            circuit, initial=circuit.initial[[row]], steps=[step.select(row) for step in circuit.steps]
        )
        gates = projected_gates(one.operations(wiring), float(one.log_rescaling()))
        state = execute(device, QuantumScript([qp.Identity(wires), *gates], [qp.state()]))
        rows.append(read.process_state(state, wires))
    amplitudes = torch.stack(rows).to(circuit.initial.device, torch.complex128)
    return amplitudes if at_rest else amplitudes.unflatten(-1, (2 ** len(wiring.chain), -1))

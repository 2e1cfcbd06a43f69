"""Linear amplification by the quantum singular-value transformation, of one segment and of a whole run."""

from typing import Any

import numpy as np
import pennylane as qp
from pennylane.operation import Operator
from pennylane.wires import Wires

from qdiffuse.amplification.planning import Plan
from qdiffuse.amplification.polynomial import Ramp, phases
from qdiffuse.amplification.segment import Segment
from qdiffuse.circuits.multiplexer import MultiplexedRotation
from qdiffuse.execution.stages import stages


def linear_operations(segment: Segment, ramp: Ramp, signal: Any) -> list[Operator]:
    """Unitary operations whose block, with the work wires and ``signal`` in |0⟩, is the gain times the map.

    Each projector phase is exp(iφ(2Π − 1)⊗Z), with Z on the signal. The signal in |+⟩ thus runs the phases
    and their negatives at once, which takes the real part of the polynomial.
    """
    turns = np.where(np.arange(2 ** len(segment.work)) == 0, -2.0, 2.0)
    projectors = [MultiplexedRotation(turns * angle, "RZ", [*segment.work, signal]) for angle in phases(ramp)]
    return [qp.Hadamard(signal), qp.QSVT(segment.query(), projectors), qp.Hadamard(signal)]


@qp.QueuingManager.stop_recording()
def run_operations(plan: Plan, labels: Wires | None = None) -> tuple[list[Operator], Wires]:
    """The amplified circuit of a run, and its system wires. Each stage ends in its postselections.

    Args:
        labels: The wires, laid out as for the plain circuit with the signal last. None counts from 0.
    """
    circuit = plan.run.circuit()
    layout = circuit.layout(labels)
    signal = (labels or range(circuit.qubits + 1))[circuit.qubits]
    operations: list[Operator] = []
    segments: dict[int, Segment] = {}
    for step, stage in zip(stages(circuit), plan.stages, strict=True):
        if id(step) not in segments:  # The pieces of a cut hop are one object.
            segments[id(step)] = Segment(circuit.step_operations(step, layout))
        segment = segments[id(step)]
        if not operations:
            operations.append(segment.preparation(circuit.initial[0]))
        operations += linear_operations(segment, stage.ramp, signal)
        for wire in (*segment.work, signal):
            operations += qp.measure(wire, postselect=0).measurements
    return operations, layout.system

"""Linear amplification of one segment, by the quantum singular-value transformation."""

from typing import Any

import numpy as np
import pennylane as qp
import torch
from pennylane.operation import Operation, Operator

from qdiffuse.amplification.polynomial import Ramp, phases
from qdiffuse.amplification.segment import Segment
from qdiffuse.circuits.blocks import BlockGate


class ProjectorPhase(Operation):
    """exp(iφ(2Π − 1)⊗Z). Π projects all wires but the last on |0⟩, and Z acts on the last, the signal."""

    num_params = 1
    ndim_params = (0,)
    grad_method = None

    def _turns(self) -> np.ndarray:
        """The angle of the signal's RZ for each basis state of the other wires."""
        turns = np.full(2 ** (len(self.wires) - 1), 2 * float(self.data[0]))
        turns[0] *= -1
        return turns

    def decomposition(self) -> list[Operator]:
        return [qp.SelectPauliRot(self._turns(), self.wires[:-1], self.wires[-1], rot_axis="Z")]

    def fused(self) -> list[BlockGate]:
        diagonal = np.exp(0.5j * np.outer(self._turns(), [-1, 1]))
        return [BlockGate(torch.from_numpy(diagonal).reshape(1, -1, 1, 1), self.wires)]


def linear_operations(segment: Segment, ramp: Ramp, signal: Any) -> list[Operator]:
    """Unitary operations whose block, with the work wires and ``signal`` in |0⟩, is the gain times the map.

    The signal in |+⟩ runs the phases and their negatives at once, which takes the polynomial's real part.
    """
    with qp.QueuingManager.stop_recording():
        projectors = [ProjectorPhase(angle, [*segment.work, signal]) for angle in phases(ramp)]
        return [qp.Hadamard(signal), qp.QSVT(segment.query(), projectors), qp.Hadamard(signal)]

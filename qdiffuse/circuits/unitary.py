"""Any small unitary as gates, after which ancillas may be measured and their outcome kept."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import pennylane as qp
from pennylane.operation import Operator
from torch import Tensor

from qdiffuse.circuits.circuit import Wiring
from qdiffuse.circuits.local import Part
from qdiffuse.circuits.operation import BlockGate, StepOperation, is_real
from qdiffuse.circuits.recipes import Recipe, add_rule, array, block_gates, join, recording
from qdiffuse.circuits.synthesis import block_unitary


class Unitary(StepOperation):
    """Apply ``matrix`` to all wires. Then measure the first ``recorded`` of them, and reset those."""

    num_params = 1
    ndim_params = (2,)
    resource_keys = frozenset({"width", "recorded", "real"})

    def __init__(self, matrix: Any, wires: Any, recorded: int = 0) -> None:
        self.hyperparameters.update(recorded=recorded)
        super().__init__(matrix, wires=wires)

    def projector_gates(self) -> list[BlockGate]:
        return block_gates(self) if self.hyperparameters["recorded"] else [self._gate()]

    def measured_gates(self) -> list[BlockGate | Operator]:
        ancilla = self.wires[: self.hyperparameters["recorded"]]
        return [self._gate(), *(qp.measure(wire, reset=True).measurements[0] for wire in ancilla)]

    def _gate(self) -> BlockGate:
        return BlockGate.single(self.tensors()[0], self.wires)

    @property
    def resource_params(self) -> dict[str, Any]:
        return self.hyperparameters | {"width": len(self.wires), "real": is_real(self.data[0])}

    @staticmethod
    @lru_cache(maxsize=64)
    def recipe(width: int, recorded: int, real: bool) -> Recipe:
        gates = block_unitary([], range(width), lambda op: array(op, 0)[..., None, :, :], real)
        return join(gates, recording(range(recorded)))


add_rule(Unitary)


@dataclass(frozen=True)
class UnitaryPart(Part):
    """A :class:`Unitary` that all runs share: on ancillas, which are recorded, and the wires at ``places``.

    It rejects no run, and counts as keeping the norm, since the state after a measurement is normalised.
    """

    places: tuple[int, ...]
    unitary: Tensor

    @property
    def recorded(self) -> int:
        return len(self.unitary).bit_length() - 1 - len(self.places)

    def operations(self, wiring: Wiring) -> list[Operator]:
        wires = wiring.ancilla[: self.recorded] + wiring.system.subset(self.places)
        return [Unitary(self.unitary, wires, self.recorded)]

    @property
    def layout(self) -> Hashable:
        return Unitary, self.places, self.recorded, self.unitary.dtype

    def log_rescaling(self) -> float:
        return 0.0

    log_least_gain = log_rescaling

    def matrix(self, qubits: int) -> Tensor:
        raise NotImplementedError("a run that records has no one matrix")

    def on_flag_zero(self) -> Self:
        raise NotImplementedError("a run that records is read without a flag")

"""A fixed list of gates as one operation, which amplification applies forwards and adjoint many times."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qp
import torch
from pennylane.operation import Operation, Operator
from pennylane.wires import Wires

from qdiffuse.circuits.blocks import BlockGate
from qdiffuse.circuits.multiplexer import MultiplexedRotation

_FUSED_WIRES = 6


class GateList:
    """Unitary gates, with the other forms of them that are worth building only once."""

    def __init__(self, gates: Sequence[Operator]) -> None:
        self.gates = list(gates)
        self.wires = Wires(list(dict.fromkeys(wire for gate in gates for wire in gate.wires)))

    @cached_property
    def adjoint(self) -> list[Operator]:
        with qp.QueuingManager.stop_recording():
            return [qp.adjoint(gate, lazy=False) for gate in reversed(self.gates)]

    @cached_property
    def fused(self) -> list[BlockGate]:
        """The same gates, with neighbours multiplied into unitaries on a few wires, for a simulator."""
        return [gate for group, wires in _groups(self.gates) for gate in _fused(group, wires)]

    @cached_property
    def fused_adjoint(self) -> list[BlockGate]:
        return [BlockGate(gate.blocks.mH, gate.wires) for gate in reversed(self.fused)]


class Query(Operation):
    """Apply a list of gates, or its adjoint."""

    num_params = 0
    grad_method = None

    def __init__(self, gates: GateList, inverted: bool = False, wires: Any = None) -> None:
        if wires is not None and Wires(wires) != gates.wires:
            gates = _moved(gates, dict(zip(gates.wires, wires, strict=True)))
        self._hyperparameters = {"gates": gates, "inverted": inverted}
        super().__init__(wires=gates.wires)

    def decomposition(self) -> list[Operator]:
        gates, inverted = self.hyperparameters.values()
        listed = gates.adjoint if inverted else gates.gates
        return [qp.apply(gate) for gate in listed] if qp.QueuingManager.recording() else list(listed)

    def fused(self) -> list[BlockGate]:
        gates, inverted = self.hyperparameters.values()
        return gates.fused_adjoint if inverted else gates.fused

    def adjoint(self) -> "Query":
        gates, inverted = self.hyperparameters.values()
        return Query(gates, not inverted)

    def map_wires(self, wire_map: dict[Any, Any]) -> "Query":
        return Query(**self.hyperparameters, wires=[wire_map.get(wire, wire) for wire in self.wires])

    def label(self, decimals: int | None = None, base_label: str | None = None, cache: Any = None) -> str:
        return base_label or ("U†" if self.hyperparameters["inverted"] else "U")


def _moved(gates: GateList, wire_map: dict[Any, Any]) -> GateList:
    with qp.QueuingManager.stop_recording():
        return GateList([gate.map_wires(wire_map) for gate in gates.gates])


def _groups(gates: Sequence[Operator]) -> Iterator[tuple[list[Operator], list[Any]]]:
    group: list[Operator] = []
    wires: list[Any] = []
    for gate in gates:
        new = [wire for wire in gate.wires if wire not in wires]
        if wires and len(wires) + len(new) > _FUSED_WIRES:
            yield group, wires
            group, wires, new = [], [], list(gate.wires)
        group.append(gate)
        wires += new
    yield group, wires


def _fused(gates: Sequence[Operator], wires: list[Any]) -> list[BlockGate]:
    if len(gates) == 1 and isinstance(gates[0], MultiplexedRotation):
        return gates[0].projector_gates()
    size = 2 ** len(wires)
    product = np.eye(size, dtype=complex).reshape(*[2] * len(wires), size)
    for gate in gates:
        axes, front = [wires.index(wire) for wire in gate.wires], range(len(gate.wires))
        matrix = qp.math.to_numpy(gate.matrix() if gate.has_matrix else qp.matrix(gate))
        moved = np.moveaxis(product, axes, front)
        product = np.moveaxis((matrix @ moved.reshape(len(matrix), -1)).reshape(moved.shape), front, axes)
    product = product.reshape(size, size)
    # Entries that are zero but for rounding would cost a multiplexed gate its sparsity.
    return [BlockGate.single(torch.from_numpy(np.where(np.abs(product) < 1e-15, 0, product)), Wires(wires))]

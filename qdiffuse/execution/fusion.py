"""Turning operations into few block gates."""

from collections.abc import Sequence
from typing import TypeAlias

import pennylane as qp
import torch

from qdiffuse.circuits.blocks import BlockGate
from qdiffuse.circuits.operation import StepOperation

Gate: TypeAlias = BlockGate | qp.operation.Operator


def fused_gates(operations: Sequence[qp.operation.Operator]) -> list[Gate]:
    """Replace each step operation by its projector gates, and leave other operations as they are.

    Single-block gates that follow each other on the same wires are multiplied. So the change of basis that
    closes a hop, the refresh and the change that opens the next hop become one gate.
    """
    built: dict[object, list[BlockGate]] = {}
    gates: list[Gate] = []
    last_on: dict[object, int] = {}
    for op in operations:
        parts: Sequence[Gate] = [op]
        if isinstance(op, StepOperation):
            key = (type(op), op.wires, *map(id, op.data), *op.hyperparameters.values())
            if key not in built:
                built[key] = op.projector_gates()
            parts = built[key]
        for gate in parts:
            place = max((last_on.get(wire, -1) for wire in gate.wires), default=-1)
            product = _product(gate, gates[place]) if place >= 0 else None
            if product is not None:
                gates[place] = product
            else:
                last_on.update(dict.fromkeys(gate.wires, len(gates)))
                gates.append(gate)
    return gates


def _product(later: Gate, earlier: Gate) -> BlockGate | None:
    if not (isinstance(later, BlockGate) and isinstance(earlier, BlockGate) and later.wires == earlier.wires):
        return None
    size = 2 ** len(later.wires)
    if later.blocks.shape[1:] != (1, size, size) or earlier.blocks.shape[1:] != (1, size, size):
        return None
    return BlockGate(
        later.blocks.to(torch.complex128) @ earlier.blocks.to(earlier.blocks.device, torch.complex128),
        later.wires,
    )

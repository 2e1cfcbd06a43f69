"""The three pieces from which every compact step is built: a damping, a turn into the flag, and a refresh."""

import math
from typing import Any

import numpy as np

from qdiffuse.circuits.operation import BlockGate, StepOperation, counted_wires
from qdiffuse.circuits.recipes import (
    Places,
    Recipe,
    Source,
    add_rule,
    array,
    constant,
    join,
    postselection,
    rotation,
)


def damping(controls: Places, chain: int, gains: Source) -> Recipe:
    """Turn a wire from |0⟩, so that to find it there again multiplies the controls' state j by gain j."""
    return rotation("RY", [*controls, chain], lambda op: 2 * np.arccos(gains(op)))


def turn_into_flag(ancilla: int, flag: int) -> Recipe:
    """A weak step after the ancilla's opening RY(π/2). φ is the operation's first parameter."""
    turns = (
        rotation("RY", [ancilla], lambda op: -array(op, 0)),
        rotation("RY", [flag], lambda op: array(op, 0)),
    )
    cnot = constant("CNOT", [ancilla, flag])
    return join(cnot, *turns, cnot, constant("RY", [ancilla], -math.pi / 2), postselection([ancilla]))


class CompactRefresh(StepOperation):
    """Measure the chain's one wire in mid-circuit, and keep the shots that find it on site 0."""

    num_params = 0
    closes_segment = folds_its_ancillas = True

    def __init__(self, wires: Any) -> None:
        super().__init__(wires=counted_wires("CompactRefresh", wires, chain=1))

    def projector_gates(self) -> list[BlockGate]:
        """The hop before it has applied this projection already."""
        return []

    @staticmethod
    def recipe() -> Recipe:
        return postselection([0])


add_rule(CompactRefresh)

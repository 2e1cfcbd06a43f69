"""The order of a grid model's steps, and the wires that each of them uses.

Each value of the data is an *axis* of the grid, with some bits, and so with 2**bits *cells*. The circuit goes
from coarse to fine, one *level* for each bit. At each level it splits every axis's cells in two with a new
wire. At the finest levels a walk step on each axis follows.

A wire's *place* counts from 0: the axes in order, each with its highest bit first, then the ancilla's two
wires, ``direction`` and ``move``, and then the work wires on which a hop carries.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

MOST_BITS = 24
"""Of all axes together. Training and ``log_prob`` hold a number for each cell."""


@dataclass(frozen=True)
class Turn:
    """One learnt rotation, of a wire that is still in |0⟩. A walk step is a direction's turn, then a move's.

    Its RY angle is Σ c_S·Z_S over a few sets S of the wires that exist by then, where Z_S is −1 if an odd
    number of those are 1, and else +1. A set is written as a mask, with bit p for the wire at place p.

    Attributes:
        kind: ``"split"``, ``"direction"`` or ``"move"``.
        level: From 1.
        known: For each axis, how many of its bits exist when it acts.
    """

    kind: str
    axis: int
    level: int
    known: tuple[int, ...]


@dataclass(frozen=True)
class Grid:
    """For each axis, its ``bits``, and how many of its finest levels have ``walks``."""

    bits: tuple[int, ...]
    walks: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(2**bits for bits in self.bits)

    @property
    def levels(self) -> int:
        return max(self.bits)

    @property
    def size(self) -> int:
        """The wires that hold a cell."""
        return sum(self.bits)

    @property
    def direction(self) -> int:
        return self.size

    @property
    def move(self) -> int:
        return self.size + 1

    @property
    def held(self) -> int:
        """The wires without the work wires, which a simulator can do without."""
        return self.size + 2 * any(self.walks)

    @property
    def qubits(self) -> int:
        return self.held + max((turn.level for turn in self.walk_steps), default=0)

    @cached_property
    def turns(self) -> tuple[Turn, ...]:
        known, turns = [0] * len(self.bits), []
        for level in range(1, self.levels + 1):
            axes = [axis for axis, bits in enumerate(self.bits) if bits >= level]
            for axis in axes:
                turns.append(Turn("split", axis, level, tuple(known)))
                known[axis] += 1
            for axis in axes:
                if level > self.bits[axis] - self.walks[axis]:
                    turns += [Turn(kind, axis, level, tuple(known)) for kind in ("direction", "move")]
        return tuple(turns)

    @property
    def walk_steps(self) -> list[Turn]:
        return [turn for turn in self.turns if turn.kind == "move"]

    @property
    def walk_cnots(self) -> int:
        """What the walk steps take beside their turns: 9b + 1 for one on b bits."""
        return sum(9 * turn.level + 1 for turn in self.walk_steps)

    def places(self, axis: int, count: int) -> range:
        """Those of an axis's highest ``count`` bits."""
        return range(first := sum(self.bits[:axis]), first + count)

    def controls(self, turn: Turn) -> tuple[int, ...]:
        """The places that a turn's angle may depend on, from the highest bit of their joint index down.

        When the move is turned, ``direction`` and the walking axis are one number, a place on a ring: x where
        the direction is 0, and 2·cells − 1 − x where it is 1.
        """
        places: list[int] = []
        for axis, count in enumerate(turn.known):
            places += [self.direction] * (turn.kind == "move" and axis == turn.axis)
            places += self.places(axis, count)
        return tuple(places)


def turn_cnots(sets: Sequence[int]) -> int:
    """The CNOTs of a turn with these sets in order, from the empty one: one for each bit that changes."""
    return sum((first ^ second).bit_count() for first, second in pairwise(sets))


def renumbered(sets: Sequence[int], places: Sequence[int]) -> tuple[int, ...]:
    """The same sets, with bit i standing for the wire at ``places[i]``."""
    return tuple(sum((mask >> place & 1) << bit for bit, place in enumerate(places)) for mask in sets)

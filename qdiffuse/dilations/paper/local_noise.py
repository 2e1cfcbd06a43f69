"""The paper's weak step for a channel that acts on a few of the system's wires."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import torch
from pennylane.operation import Operator
from torch import Tensor

from qdiffuse.circuits.circuit import Wiring
from qdiffuse.circuits.local import MatrixPart
from qdiffuse.circuits.operation import BlockGate
from qdiffuse.circuits.recipes import add_rule
from qdiffuse.dilations.paper.linalg import ancilla_maps
from qdiffuse.dilations.paper.steps import Interaction
from qdiffuse.dilations.paper.weak_step import WeakStep


class LocalWeakStep(WeakStep):
    """A :class:`WeakStep` without index wires, whose projector form is the one small matrix ⟨m|U|0⟩.

    Its gates are the same. But a simulator need not hold the ancilla, which would make the state four times
    as large.
    """

    folds_its_ancillas = True

    def projector_gates(self) -> list[BlockGate]:
        generators, states = self.tensors()
        maps = ancilla_maps(generators)
        matrices = torch.tensordot(states[..., 0, :].conj().to(maps.dtype), maps, 1)
        return [BlockGate.single(matrices, self.registers[1])]


add_rule(LocalWeakStep)


@dataclass(frozen=True)
class InteractionPart(MatrixPart):
    """A :class:`LocalWeakStep`, with an ancilla state for each run."""

    interaction: Interaction

    def operations(self, wiring: Wiring) -> list[Operator]:
        generators, states = self.tensors()
        return [LocalWeakStep(generators, states.squeeze(0), wiring.ancilla + self.targets(wiring))]

    @property
    def layout(self) -> Hashable:
        return LocalWeakStep, self.places, self.interaction.generators.dtype

    def small(self) -> Tensor:
        return self.interaction.blocks()[0]

    def log_rescaling(self) -> Tensor:
        return self.interaction.log_norm()

    def on_flag_zero(self) -> Self:
        return type(self)(self.flagged_places(), self.interaction.on_flag_zero())

    def select(self, row: int) -> Self:
        return replace(self, interaction=self.interaction.select(row))

    def tensors(self) -> list[Tensor]:
        return [self.interaction.generators, self.interaction.states]

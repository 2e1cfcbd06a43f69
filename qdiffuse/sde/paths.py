"""A range of paths, described as circuits of bounded length."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from qdiffuse.base.draws import Draws
from qdiffuse.circuits.circuit import Circuit, Interaction, Step
from qdiffuse.sde.noise import step_noise
from qdiffuse.sde.plan import Plan


@dataclass(frozen=True)
class Leg:
    """The steps of one circuit, the increments of its time steps, and whether it ends at a requested time."""

    steps: list[Step]
    increments: list[Tensor]
    saved: bool


@dataclass(frozen=True)
class Paths:
    """The rows of a call that ``draws`` names. Any range of rows can be run on its own, with the same result.

    Attributes:
        starts: ``(rows, N)``.
        increments: ``(steps, rows, J)``, or None to draw them.
    """

    draws: Draws
    starts: Tensor
    law: str
    increments: Tensor | None

    def select(self, draws: Draws) -> "Paths":
        """Some of the rows. They are copies, so that a worker is sent no more than those."""
        rows = slice(draws.start - self.draws.start, draws.stop - self.draws.start)
        own = None if self.increments is None else self.increments[:, rows].clone()
        return Paths(draws, self.starts[rows].clone(), self.law, own)

    def distinct_starts(self) -> Tensor:
        """The starts, or the one that was given for all rows."""
        return self.starts if self.starts.stride(0) else self.starts[:1]

    def initial(self, plan: Plan) -> tuple[Tensor, Tensor]:
        """The first states, each divided by its largest entry, whose square might overflow, and its log."""
        states = plan.system.padded(plan.system.encode(self.starts), 1)
        largest = states.abs().amax(1)
        return states / largest[:, None], largest.log()

    def legs(self, plan: Plan, measured: bool = False) -> Iterator[Leg]:
        """Describe one circuit at a time. One that is ``measured`` runs on until a refresh."""
        steps: list[Step] = []
        increments: list[Tensor] = []
        hops, most = 0, plan.circuit_hops
        for stage in plan.stages():
            interactions = []
            if stage.generators:
                given = None if self.increments is None else self.increments[stage.index]
                states, increment = step_noise(plan, self.law, self.draws, stage.index, given)
                interactions = list(map(Interaction, stage.generators, states))
                increments.append(increment)
            steps.append(Step(stage.hop, interactions, stage.refresh))
            hops += stage.hop.pieces
            if stage.saved or (hops >= most and (stage.refresh or not measured)):
                yield Leg(steps, increments, stage.saved)
                steps, increments, hops = [], [], 0

    @torch.no_grad()
    def first_circuits(self, plan: Plan, seed: int) -> list[Circuit]:
        """The circuits that measure path 0 with this seed. Each stands on the first state. Nothing is run."""
        first = self.select(Draws(seed, 0, 1))
        state, log_scale = first.initial(plan)
        initial = state * log_scale.exp()
        return [Circuit(plan.chain, initial, leg.steps, plan.order) for leg in first.legs(plan, True)]

"""Running a range of paths through a plan, as circuits of bounded length."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from qdiffuse.base.draws import Draws
from qdiffuse.circuits.circuit import Circuit, Interaction, Step
from qdiffuse.execution.backend import Backend
from qdiffuse.sde.noise import step_noise
from qdiffuse.sde.plan import MOST_PIECES, Plan

_CIRCUIT_BYTES = 2**26
_MOST_WEAK_STEPS = 128


@dataclass(frozen=True)
class Leg:
    """The steps of one circuit, the increments of its time steps, and whether it ends at a requested time."""

    steps: list[Step]
    increments: list[Tensor]
    saved: bool


@dataclass(frozen=True)
class Paths:
    """The paths of a call. Any range of rows can be run on its own, with the same result.

    Attributes:
        starts: ``(paths, N)``.
        increments: ``(steps, paths, J)``, or None to draw them.
    """

    plan: Plan
    starts: Tensor
    law: str
    increments: Tensor | None

    @property
    def circuit_hops(self) -> int:
        """The number of hops after which a circuit ends and the next one resumes."""
        plan = self.plan
        by_memory = _CIRCUIT_BYTES // plan.stage_bytes(2**plan.chain.qubits)
        return max(1, min(MOST_PIECES, by_memory, _MOST_WEAK_STEPS // max(1, len(plan.channels))))

    def initial(self, draws: Draws) -> Tensor:
        system = self.plan.system
        return system.padded(system.encode(self.starts[draws.start : draws.stop]), 1)

    def legs(self, draws: Draws) -> Iterator[Leg]:
        """Describe the rows of ``draws``, one circuit at a time. Nothing is run."""
        steps: list[Step] = []
        increments: list[Tensor] = []
        hops, most = 0, self.circuit_hops
        for stage in self.plan.stages():
            interactions = []
            if stage.generators:
                own = self.increments
                given = None if own is None else own[stage.index, draws.start : draws.stop]
                states, increment = step_noise(self.plan, self.law, draws, stage.index, given)
                interactions = list(map(Interaction, stage.generators, states))
                increments.append(increment)
            steps.append(Step(stage.hop, interactions, stage.refresh))
            hops += stage.hop.pieces
            if stage.saved or hops >= most:
                yield Leg(steps, increments, stage.saved)
                steps, increments, hops = [], [], 0

    def run(
        self, backend: Backend, draws: Draws, advance: Callable[[int], object] | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``ys``, ``increments`` and ``log_success`` for the rows of ``draws``.

        Args:
            advance: Told of the number of hops after each circuit.
        """
        plan, system = self.plan, self.plan.system
        bra, overlap = plan.options.bra(plan.chain)
        state, log_scale = _unit_rows(self.initial(draws))
        rows, log_success, done = len(state), torch.zeros_like(log_scale), 0
        ys = [self.starts[draws.start : draws.stop].to(system.device, system.dtype)]
        increments = log_scale.new_empty(plan.steps, rows, system.channels)
        for leg in self.legs(draws):
            state, log_growth, log_passed = _run(backend, Circuit(plan.chain, state, leg.steps, plan.order))
            state = state if system.dtype.is_complex else state.real
            log_scale, log_success = log_scale + log_growth, log_success + log_passed
            for increment in leg.increments:
                increments[done], done = increment, done + 1
            if leg.saved:
                read = state if state.ndim == 2 else bra.to(state) @ state
                ys.append(system.decode(read * (log_scale.exp() / overlap)[:, None]))
            if advance is not None:
                advance(rows * sum(step.hop.pieces for step in leg.steps))
        if state.ndim == 3:
            log_success = log_success + 2 * (_norms(read) / _norms(state)).log()
        return torch.stack(ys), increments, log_success


def _run(backend: Backend, circuit: Circuit) -> tuple[Tensor, Tensor, Tensor]:
    """Run a circuit, and read its last state, the log of that state's scale, and the log success."""
    outcome = backend.run(circuit)
    return outcome.amplitudes, outcome.log_scale, outcome.log_success


def _norms(states: Tensor) -> Tensor:
    return torch.linalg.vector_norm(states.flatten(1), dim=1)


def _unit_rows(states: Tensor) -> tuple[Tensor, Tensor]:
    """Divide each row by its largest entry, whose square might overflow, and return the logs of those."""
    largest = states.abs().amax(1)
    return states / largest[:, None], largest.log()

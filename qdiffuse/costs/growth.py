"""The growth factor g_m of each segment between two refreshes, from which the paper's cost sums follow."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from qdiffuse.circuits.affine import AffineRun
from qdiffuse.circuits.circuit import Circuit, Step
from qdiffuse.execution.backend import Backend


def path_growth(circuit: Circuit, advance: Callable[[], object]) -> tuple[Tensor, Tensor]:
    """Run a circuit in the projector form, a segment at a time.

    Returns:
        The log of each g_m = ‖M_m ψ‖²/‖ψ‖², and each segment's log success, both ``(segments, batch)``.
    """
    backend = Backend("lightning.qubit")
    backend.check(circuit.qubits, 1)
    state, rows = circuit.initial, []
    for steps in _segments(circuit):
        state = state / torch.linalg.vector_norm(state, dim=-1, keepdim=True)
        outcome = backend.run(replace(circuit, initial=state, steps=steps))
        state = outcome.amplitudes
        log_growth = 2 * (torch.linalg.vector_norm(state, dim=-1).log() + outcome.log_scale)
        rows.append(torch.stack([log_growth, outcome.log_success]))
        advance()
    log_growth, log_success = torch.stack(rows, 1)
    return log_growth, log_success


def _segments(circuit: Circuit) -> Iterator[list[Step]]:
    waiting: list[Step] = []
    for step in circuit.steps:
        piece = replace(step.hop, pieces=1, shift=step.hop.shift / step.hop.pieces)
        for part in [Step(piece)] * (step.hop.pieces - 1) + [replace(step, hop=piece)]:
            waiting.append(part)
            if part.refresh is not None:
                yield waiting
                waiting = []


def moment_growth(spreads: AffineRun) -> Tensor:
    """The log of each g_m = tr Σ_{m+1} / tr Σ_m for a centred run whose start and kicks are independent.

    Args:
        spreads: A batch of one, with the standard deviations of the start and the kicks in their place.
    """
    squares = (spreads.start / spreads.unit).square()
    log_traces = [squares.mean().log1p()]
    for gain, offset in spreads.ratio_maps():
        squares = gain.square() * squares + offset.square()
        log_traces.append(squares.mean().log1p())
    # The ones grow by 1/cos φ over the pieces of a hop, and the weak step takes that back.
    log_ones = []
    for step in spreads.steps:
        pieces, log_cos = step.hop.pieces, step.angle.cos().log()
        log_ones += [-log_cos / pieces] * (pieces - 1) + [log_cos - log_cos / pieces]
    return torch.stack(log_traces).diff() + 2 * torch.stack(log_ones)

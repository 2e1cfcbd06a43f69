"""Carrying a density matrix through segments, with a refresh and a growth factor after each.

Between segments the dilated state is W σ W†. The real isometry W, ``(chain, w)``, spans the part of the
chain that is in use, and σ is ``(w, w, size, size)``. After a mode refresh W is |r⟩ alone.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from qdiffuse.dilation.chain import Chain
from qdiffuse.sde.segments import ChainOptions, refresh_matrix


class Segment(NamedTuple):
    """One stretch of the dilated Lindblad equation.

    Attributes:
        evolve: Takes W, σ and real rows P, ``(w', chain)``, and returns P ρ P† at the segment's end.
        shift: The integral of the scalar that was taken out of K.
        refresh: The kind of refresh that follows, or None.
        saved: Whether it ends at a requested time.
    """

    evolve: Callable[[Tensor, Tensor, Tensor], Tensor]
    shift: float | Tensor
    refresh: str | None
    saved: bool


def run_segments(
    segments: Iterable[Segment], start: Tensor, chain: Chain, options: ChainOptions
) -> tuple[list[Tensor], Tensor, Tensor]:
    """Return the second moment at each later time, the growth factors, and the log success probability."""
    bra, overlap = options.bra(chain)
    bra, basis = bra.to(start.device), torch.as_tensor(chain.r, device=start.device)[:, None]
    trace = start.trace().real
    state, log_scale, log_success = (start / trace)[None, None], trace.log(), torch.zeros_like(trace)
    moments, growth = [], []
    for segment in segments:
        rows, after, weight = _refresh(chain, segment.refresh)
        state, basis = segment.evolve(basis, state, rows.to(start.device)), after.to(start.device)
        passed = torch.einsum("aaii", state).real
        log_growth = (passed / weight).log() + 2 * segment.shift
        state, log_scale, log_success = state / passed, log_scale + log_growth, log_success + passed.log()
        growth.append(log_growth.exp())
        if segment.saved:
            read = system_part(bra @ basis, state)
            moments.append(read * (log_scale - 2 * math.log(overlap)).exp())
    return moments, torch.stack(growth), log_success + read.trace().real.log()


def system_part(bra: Tensor, state: Tensor) -> Tensor:
    """⟨b|σ|b⟩ for a real vector b on the first two axes."""
    return torch.einsum("ab,abij->ij", torch.outer(bra, bra).to(state), state)


def _refresh(chain: Chain, kind: str | None) -> tuple[Tensor, Tensor, float]:
    """The rows that a refresh keeps, the columns that it sends them to, and the chance that |r⟩ passes."""
    sites = torch.eye(len(chain.r), dtype=torch.float64)
    if kind is None:
        return sites[: chain.sites], sites[:, : chain.sites], 1.0
    rows = sites[: chain.window + 1] if kind == "window" else torch.as_tensor(chain.kept(kind))[None]
    overlap = chain.overlap(kind)
    return rows, overlap * refresh_matrix(chain, kind) @ rows.T, overlap**2

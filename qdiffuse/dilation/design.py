"""Choosing a chain from the accuracy that it must give."""

import warnings
from functools import lru_cache

import numpy as np

from qdiffuse.base.checks import positive_number, whole_number
from qdiffuse.dilation.chain import MAX_SITES, Chain

DEFAULT_TOLERANCE = 1e-4
_SIZES = (4, 8, 16, 32, 64, 128, 256)
_ROUNDING = 1e-14  # An error this small is rounding, which a longer chain cannot lower.


@lru_cache(maxsize=128)
def design_chain(
    tolerance: float = DEFAULT_TOLERANCE,
    reach: float = 0.5,
    min_window: float = 0.1,
    sites: int | None = None,
    grid: str = "zero",
) -> Chain:
    """Return the chain with the fewest qubits, then the highest P_win, that meets a tolerance.

    Args:
        tolerance: The relative error allowed in one hop.
        reach: The longest hop ‖K‖Δt that must meet it.
        min_window: The least P_win to accept. Without this floor a tiny chain meets any tolerance, by
            a refresh that almost never succeeds.
        sites: Fix the length. If no chain of that length meets the tolerance, the result is the most
            accurate one; read its error from ``chain.error(chain.reach)``.
        grid: See :class:`Chain`.

    >>> design_chain(1e-4).sites
    16
    """
    positive_number("tolerance", tolerance)
    positive_number("reach", reach)
    if positive_number("min_window", min_window) >= 0.5:
        raise ValueError(f"min_window must be below 0.5, got {min_window!r}")
    sizes = _SIZES if sites is None else (whole_number("sites", sites, least=2, most=MAX_SITES),)
    least = np.inf
    for size in sizes:
        rows = np.concatenate([_survey(size, h, reach, grid) for h in np.geomspace(0.5, 40, 160) / size])
        rows = rows[rows[:, 2] >= min_window]
        if len(rows) == 0:
            continue
        h, window, p_window, error = rows.T
        least = min(least, error.min())
        if error.min() <= tolerance or sites is not None:
            best = np.argmax(np.where(error <= max(tolerance, error.min()), p_window, 0))
            return Chain(size, float(h[best]), int(window[best]), grid, reach)
        if least < _ROUNDING:
            break
    raise ValueError(
        f"no chain of up to {sizes[-1]} sites holds hops of {reach:g} to tolerance={tolerance:g} with "
        f"P_win ≥ {min_window:g} (the least error is {least:.1e}): raise the tolerance or shorten the reach"
    )


def choose_chain(chain: Chain | None, tolerance: float | None) -> Chain:
    """Return the caller's own chain, or the one designed for the caller's tolerance."""
    if chain is None:
        return design_chain(
            DEFAULT_TOLERANCE if tolerance is None else positive_number("tolerance", tolerance)
        )
    if not isinstance(chain, Chain):
        raise ValueError(f"chain must be a qdiffuse.Chain, got {chain!r}")
    if tolerance is not None:
        raise ValueError("give chain or tolerance, not both: a chain fixes the accuracy")
    return chain


def warn_outside_light_cone(chain: Chain, length: float) -> None:
    """Warn if the far end of a chain can reach its window during a hop with ‖K‖Δt = ``length``."""
    ratio = chain.light_cone_ratio(length)
    if ratio >= 1:
        warnings.warn(
            f"the chain is outside its light cone: the ratio is {ratio:.2f} for ‖K‖Δt = {length:.3g} between "
            "refreshes, and should be below 1. Use more sites, a shorter reach or a tolerance instead.",
            stacklevel=3,
        )


def _survey(sites: int, h: float, reach: float, grid: str) -> np.ndarray:
    """Return a row (h, window, P_win, error) for every window of one grid."""
    chain = Chain(sites, round(float(h), 5), 0, grid)
    values, Q = chain.modes
    z = np.linspace(-reach, reach, 33)
    moved = ((np.exp(-1j * np.outer(z, values)) * (Q.conj().T @ chain.r)) @ Q.T).real
    p_window = np.cumsum(chain.r**2)[: sites - 1]
    transfer = np.cumsum(moved * chain.r, axis=1)[:, : sites - 1] / p_window
    error = np.abs(transfer * np.exp(-z)[:, None] - 1).max(axis=0)
    return np.column_stack([np.full(sites - 1, chain.h), np.arange(sites - 1), p_window, error])

"""The times of a run: those that were asked for, the steps between them, and the turns of the channels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from qdiffuse.base.checks import finite_array, positive_number
from qdiffuse.sde.chain_options import MOST_HOPS

_SLACK = 1e-3  # A step may exceed dt by this share, so that rounding in ts, even in float32, adds no step.


def checked_times(ts: Any) -> Tensor:
    """Return ``ts`` as a flat tensor of at least two increasing times."""
    times = finite_array("ts", ts)
    if times.ndim != 1 or len(times) < 2:
        raise ValueError(f"ts must be a flat list of at least two times, got shape {tuple(times.shape)}")
    for k in (times.diff() <= 0).nonzero().flatten().tolist():
        raise ValueError(f"ts must increase, but ts[{k}] = {times[k]:g} and ts[{k + 1}] = {times[k + 1]:g}")
    return times


def step_grid(ts: Tensor, dt: float) -> tuple[NDArray[np.float64], list[int]]:
    """Cut each interval of ``ts`` into the fewest equal steps no longer than ``dt``.

    Returns:
        The ends of all steps, and the number of steps in each interval.

    >>> step_grid(checked_times([0, 1 + 1e-15, 1.25]), 0.1)[1]
    [10, 3]
    """
    times = np.array(ts.tolist())
    counts = np.maximum(1, np.ceil(np.diff(times) / positive_number("dt", dt) - _SLACK))
    if counts.sum() > MOST_HOPS:
        raise ValueError(f"dt={dt:g} gives {counts.sum():.3g} steps, and at most {MOST_HOPS:,} are allowed")
    parts = [
        np.linspace(start, stop, int(count), endpoint=False)
        for start, stop, count in zip(times, times[1:], counts, strict=False)
    ]
    return np.concatenate([*parts, times[-1:]]), counts.astype(int).tolist()


def channel_order(channels: int, order: int) -> list[int]:
    """The channel of each weak step of one time step. At order 2, several channels run there and back.

    >>> channel_order(3, 2)
    [0, 1, 2, 2, 1, 0]
    """
    there = list(range(channels))
    return there + there[::-1] if order == 2 and channels > 1 else there

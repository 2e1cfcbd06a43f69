"""The times of a run: those that were asked for, the steps between them, and where coefficients change."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from qdiffuse.base.checks import finite_array, positive_number
from qdiffuse.sde.chain_options import MOST_HOPS

Floats = NDArray[np.float64]

PROBES = 1024
_GOLDEN = (5**0.5 - 1) / 2
_SHARE_OF_RANGE = 0.01
_ROUNDING = 1e-6  # A function may compute in single precision.
_CHUNK_BYTES = 2**24
_SLACK = 1e-3  # A step may exceed dt by this share, so that rounding in ts, even in float32, adds no step.


def checked_times(ts: Any) -> Tensor:
    """Return ``ts`` as a flat tensor of at least two increasing times."""
    times = finite_array("ts", ts)
    if times.ndim != 1 or len(times) < 2:
        raise ValueError(f"ts must be a flat list of at least two times, got shape {tuple(times.shape)}")
    for k in (times.diff() <= 0).nonzero().flatten().tolist():
        raise ValueError(f"ts must increase, but ts[{k}] = {times[k]:g} and ts[{k + 1}] = {times[k + 1]:g}")
    return times


def step_grid(ts: Tensor, dt: float) -> tuple[Floats, list[int]]:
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


def rounded(duration: float) -> float:
    """A key under which steps that differ by rounding alone share their matrices."""
    return float(f"{duration:.11e}")


def sample_times(first: float, last: float, constant: bool) -> list[float]:
    """A few times at which to read the coefficients, to learn their sizes, types and wires."""
    return np.linspace(first, last, 1 if constant else 17).tolist()


def landmarks(numbers: Callable[[Floats], Floats], first: float, last: float, probes: int = PROBES) -> Floats:
    """Few times, between which straight lines follow each number to a hundredth of its range.

    The numbers are read at ``probes`` times, so a pulse that fits between two of those can be missed. The
    times are unevenly spaced, so that no oscillation looks the same at all of them.

    Args:
        numbers: Takes ``(count,)`` times, and gives ``(count, numbers)``.

    >>> landmarks(lambda t: t[:, None], 0.0, 1.0).tolist()
    [0.0, 1.0]
    >>> found = landmarks(lambda t: np.sign(t - 0.3)[:, None], 0.0, 1.0)
    >>> bool(np.diff(found)[found.searchsorted(0.3) - 1] < 2 / PROBES)
    True
    """
    places = np.arange(probes + 1.0)
    places[1:-1] += (places[1:-1] * _GOLDEN % 1 - 0.5) / 2
    times = np.interp(places, [0, probes], [first, last])
    values = numbers(times)
    spread = np.ptp(values, axis=0)
    allowed = _SHARE_OF_RANGE * spread + _ROUNDING * np.abs(values).max(0)
    values, allowed = values[:, spread > allowed], allowed[spread > allowed]

    kept, stride = np.array([0, probes]), probes
    while stride > 1:
        cell = kept.searchsorted(np.arange(probes), "right") - 1
        left, right = kept[cell], kept[cell + 1]
        shares = (times[:-1] - times[left]) / (times[right] - times[left])
        lines = values[left] + shares[:, None] * (values[right] - values[left])
        missed = (np.abs(values[:-1] - lines) > allowed).any(1)
        kept, stride = np.union1d(kept, (left + right)[missed] // 2), stride // 2 * missed.any()
    return times[kept]


def chunks(count: int, bytes_each: float) -> Iterator[slice]:
    """Cut ``count`` items into runs that take little memory."""
    most = max(1, int(_CHUNK_BYTES // bytes_each))
    return (slice(start, start + most) for start in range(0, count, most))


def subdivided(times: Floats, parts: NDArray[np.int64]) -> Floats:
    """Cut each interval of ``times`` into its number of equal ``parts``."""
    ends = np.concatenate([[0], parts.cumsum()])
    return np.interp(np.arange(ends[-1] + 1), ends, times)

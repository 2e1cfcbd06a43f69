"""Choosing a grid's bits, its walk steps and its budget of CNOTs, from the caller's wishes and the data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from qdiffuse.base.checks import require_memory, whole_number, within_limit
from qdiffuse.base.warnings import warn
from qdiffuse.models.space import find_classes
from qdiffuse.models.training.fitting import Fitting
from qdiffuse.samplers.grid.layout import MOST_BITS, Grid

_USUAL_BITS, _USUAL_BITS_WITH_LABELS = 20, 22  # Training takes time for each cell of each label.
_LEAST_COUNT_BITS, _MOST_COUNT_BITS = 5, 8
_USUAL_GATES, _SMALL_BITS, _MOST_EXACT_GATES = 1000, 10, 200_000
_ROWS_A_CELL = 4
# Walk steps pay where cells are much finer than the law's features, and their own CNOTs are a small share.
_LEAST_WALK_BITS, _MOST_WALKED_BITS, _WALK_SHARE = 6, 16, 0.25
_BYTES_AN_ANGLE = 150


@dataclass(frozen=True)
class Sizes:
    """A grid, the most CNOTs in a circuit, and whether that is to load the training histogram exactly."""

    grid: Grid
    gates: float
    exact: bool


def choose_sizes(fitting: Fitting, needed: Sequence[float], texts: Mapping[int, str]) -> Sizes:
    """Settle what the caller left open, and refuse what cannot work.

    Args:
        needed: For each value, the bits beyond which it has no use for more.
        texts: The names of the columns of texts, by their places. They have no neighbours to walk to.
    """
    given, gates, walks = map(fitting.sizes.get, ("bits", "gates", "walks"))
    rows = len(fitting.items)
    bits = _usual_bits(fitting, needed, texts) if given is None else _given_bits(given, needed, texts)
    advice = "lower bits, or use fewer columns or a latent code"
    within_limit(f"a grid with bits={list(bits)}", sum(bits), MOST_BITS, "qubits for its cells", advice)
    if gates is not None and not (isinstance(gates, Real) and gates == math.inf):
        whole_number("gates", gates, least=0)
    budget = gates if gates is not None else math.inf if sum(bits) <= _SMALL_BITS else _USUAL_GATES

    def walking(levels: int, least: int = 0) -> Grid:
        able = [own * (own >= least and place not in texts) for place, own in enumerate(bits)]
        return Grid(bits, tuple(min(levels, own) for own in able))

    def loads_exactly(grid: Grid, cnots: float) -> bool:
        return fitting.validation == 0 and cnots >= _exact_cnots(grid)

    if walks is None:
        grid = walking(1, _LEAST_WALK_BITS)
        costly = grid.size > _MOST_WALKED_BITS or grid.walk_cnots > _WALK_SHARE * budget
        grid = walking(0) if costly or loads_exactly(walking(0), budget) else grid
    else:
        grid = walking(whole_number("walks", walks, least=0))
    if (budget := budget + grid.walk_cnots * (gates is None)) < grid.walk_cnots:
        raise ValueError(
            f"gates={gates} is too small for walks={walks}, whose steps take {grid.walk_cnots} CNOTs before "
            "anything is learnt: raise gates, or lower walks"
        )
    if exact := loads_exactly(grid, budget):
        what = "a circuit that loads this histogram exactly"
        within_limit(what, _exact_cnots(grid), _MOST_EXACT_GATES, "CNOTs", "set gates, or lower bits")
    memory = _BYTES_AN_ANGLE * _exact_cnots(grid)
    require_memory(f"training a grid of {grid.size} bits", memory, "lower bits or walks")
    widest = max((2**own for own, most in zip(bits, needed, strict=True) if own < most), default=0)
    if widest > 2 ** _filled_bits(rows):
        warn(
            f"{rows:,} rows are too few for {widest:,} cells on an axis, so that many cells hold none: "
            f"use bits={_filled_bits(rows)} or fewer"
        )
    if walks and not any(grid.walks):
        warn(f"walks={walks} has no effect: a column of texts has no neighbouring cells to walk to")
    return Sizes(grid, budget, exact)


def _exact_cnots(grid: Grid) -> int:
    return grid.walk_cnots + sum(2 ** len(grid.controls(turn)) - 1 for turn in grid.turns)


def _filled_bits(rows: int) -> int:
    """The most bits of an axis that leave a few rows to each of its cells."""
    return max(1, (rows // _ROWS_A_CELL).bit_length() - 1)


def _given_bits(given: Any, needed: Sequence[float], texts: Mapping[int, str]) -> tuple[int, ...]:
    each = [given] * len(needed) if np.ndim(given) == 0 else list(given)
    if len(each) != len(needed):
        raise ValueError(f"bits must be one number, or one for each of the {len(needed)} values; got {given}")
    bits = [whole_number("bits", own, int(most > 0)) for own, most in zip(each, needed, strict=True)]
    for place in (place for place in texts if bits[place] < needed[place]):
        raise ValueError(
            f"column {texts[place]!r} needs {needed[place]} bits for its texts, and has {bits[place]}: give "
            "bits as a list with a number for each column, or leave it out"
        )
    return tuple(int(min(own, most)) for own, most in zip(bits, needed, strict=True))


def _usual_bits(fitting: Fitting, needed: Sequence[float], texts: Mapping[int, str]) -> tuple[int, ...]:
    """A cell for each value of a count, and else about 3·∛rows cells. The finest axes then give way."""
    rows, labels = len(fitting.items), fitting.dataset.labels
    classes = 1 if labels is None else len(find_classes(labels))
    total = min(_USUAL_BITS, _USUAL_BITS_WITH_LABELS - (classes - 1).bit_length())
    counted = min(_MOST_COUNT_BITS, max(_LEAST_COUNT_BITS, _filled_bits(rows)))
    each = min(round(math.log2(3 * rows ** (1 / 3))), _filled_bits(rows))
    bits = [
        int(most if most <= counted or place in texts else min(each, most))
        for place, most in enumerate(needed)
    ]
    free = [place for place in range(len(bits)) if place not in texts]
    while sum(bits) > total and any(bits[place] > 1 for place in free):
        bits[max(free, key=lambda place: (bits[place], bits[place] < needed[place], place))] -= 1
    return tuple(bits)

"""Choosing the cells of a grid's axes, from the values of the data's columns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import entropy
from torch import Tensor

from qdiffuse.models.columns import ColumnRule
from qdiffuse.samplers.grid.cells import Cells

SPACINGS = ("even", "quantile")
_PROBE_CELLS, _LEAST_USED = 32, 1 / 3


@dataclass(frozen=True)
class Column:
    """A column's distinct values in rising order, how many rows have each, and its rule."""

    distinct: NDArray
    counts: NDArray
    rule: ColumnRule

    @classmethod
    def of(cls, values: Tensor, rule: ColumnRule) -> Self:
        return cls(*np.unique(values.numpy(), return_counts=True), rule)

    @property
    def needed(self) -> float:
        """The bits that give each value a cell. Real numbers never have enough."""
        if self.rule.rounds or len(self.distinct) == 1:
            return (len(self.distinct) - 1).bit_length()
        return math.inf

    def cells(self, count: int, spacing: str | None) -> NDArray:
        """The lows, highs and values of so many cells, ``(3, count)``."""
        distinct = self.distinct
        if 2**self.needed <= count:
            if self.rule.whole and not self.rule.levels and np.ptp(distinct) < count:
                distinct = np.arange(distinct[0], distinct[-1] + 1)  # Counts that no row has can occur too.
            return np.tile(np.pad(distinct, (0, count - len(distinct)), "edge"), (3, 1))
        # The most frequent spikes get a point each, which comes before an interval that starts there.
        tall = np.flatnonzero(np.isin(distinct, self.rule.spikes))
        tall = tall[np.argsort(-self.counts[tall], kind="stable")][
            : max(0, min(count // 2, len(distinct) - 2))
        ]
        rest = Column(np.delete(distinct, tall), np.delete(self.counts, tall), self.rule)
        both = np.hstack([np.tile(distinct[tall], (3, 1)), rest._intervals(count - len(tall), spacing)])
        return both[:, both[0].argsort(kind="stable")]

    def _intervals(self, count: int, spacing: str | None) -> NDArray:
        distinct, rounds = self.distinct, self.rule.rounds
        margin = 0.5 * bool(rounds and not (distinct % 1).any())
        low, high = distinct[0] - margin, distinct[-1] + margin
        if spacing is None:
            probe = np.bincount(((distinct - low) / (high - low) * _PROBE_CELLS).astype(int), self.counts)
            spacing = "even" if math.exp(entropy(probe)) > _LEAST_USED * _PROBE_CELLS else "quantile"
        if len(distinct) < count or (spacing == "even" and not self.rule.levels):
            edges = np.linspace(low, high, count + 1)
            edges = np.round(edges + 0.5) - 0.5 if rounds else edges
            middles = (edges[:-1] + edges[1:]) / 2
            return np.stack([edges[:-1], edges[1:], middles.round() if rounds else middles])
        starts = _equal_groups(self.counts, count)
        edges = np.r_[low, (distinct[starts[1:] - 1] + distinct[starts[1:]]) / 2, high]
        # A cell may reach across a gap or far into a tail, so its sample is its value nearest to its mean.
        groups = zip(np.split(distinct, starts[1:]), np.split(self.counts, starts[1:]), strict=True)
        values = [own[abs(own - np.average(own, weights=rows)).argmin()] for own, rows in groups]
        return np.stack([edges[:-1], edges[1:], values])


def _equal_groups(counts: NDArray, groups: int) -> NDArray:
    """Where each of some runs of about equal count starts. A value that fills more is a run by itself."""
    falling = np.sort(counts)[::-1][:groups]
    shares = (counts.sum() - falling.cumsum() + falling) / np.arange(groups, 0, -1)
    weights = np.minimum(counts, share := shares.min())
    own = np.arange(groups)
    starts = np.searchsorted(weights.cumsum() - weights / 2, share * own)
    return own + np.minimum(np.maximum.accumulate(starts - own), len(counts) - groups)


def choose_cells(shape: Sequence[int], sets: Sequence[Sequence[Column]], spacing: str | None) -> Cells:
    """The cells for the columns of all rows, or for those of each class."""
    cells = Cells(shape, len(sets))
    for label, columns in enumerate(sets):
        found = np.hstack(
            [column.cells(count, spacing) for column, count in zip(columns, shape, strict=True)]
        )
        cells.lows[label], cells.highs[label], cells.values[label] = torch.from_numpy(found)
    return cells

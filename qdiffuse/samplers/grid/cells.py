"""What a grid's cells stand for: an interval of values each, or one value."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

# Each outer cell lends this share to a tail beyond it, so that a held-out row there has a finite log density.
_TAIL = 1e-9


class Cells(nn.Module):
    """The cells of every axis, end to end, in rising order. Each buffer is ``(sets, cells of all axes)``.

    A cell whose ends are equal is a *point*: it stands for that value alone, and has a probability where the
    others have a density. An axis with fewer values than cells repeats its last point.

    Args:
        shape: The number of cells on each axis.
        sets: 1 if all classes share the cells, or else the number of classes.

    Attributes:
        values: The sample that each cell gives.
    """

    lows: Tensor
    highs: Tensor
    values: Tensor

    def __init__(self, shape: Sequence[int], sets: int = 1) -> None:
        super().__init__()
        self.shape = tuple(shape)
        for name in ("lows", "highs", "values"):
            self.register_buffer(name, torch.zeros(sets, sum(shape), dtype=torch.float64))

    def axes(self, label: int = 0) -> list[tuple[Tensor, Tensor, Tensor]]:
        """The lows, highs and values of each axis, for the class with this index. They are views."""
        parts = (part[label % len(part)].split(self.shape) for part in (self.lows, self.highs, self.values))
        return list(zip(*parts, strict=True))

    def values_of(self, cells: Tensor, classes: Tensor, level: int | None = None) -> Tensor:
        """The samples of ``(n, axes)`` cells, or of the coarser ones in which those lie at a level."""
        columns = []
        for own, values in zip(cells.T, self.values.split(self.shape, 1), strict=True):
            if level is not None and (merged := values.shape[1] >> level) > 1:
                values, own = values.unflatten(1, (-1, merged)).mean(-1), own // merged
            columns.append(values[classes, own] if len(values) > 1 else values[0, own])
        return torch.stack(columns, 1)

    def find(self, x: Tensor, label: int = 0) -> tuple[Tensor, Tensor]:
        """The cell of each value of ``(n, axes)``, and the log of what turns its probability into a density.

        A value beyond the grid is given the outer cell. One that no cell can stand for has a log of −∞.
        """
        found = [_find(own.contiguous(), *axis[:2]) for own, axis in zip(x.T, self.axes(label), strict=True)]
        cells, logs = (torch.stack(part, 1) for part in zip(*found, strict=True))
        return cells, logs.sum(1)

    def folded(self, probabilities: Tensor, label: int = 0) -> Tensor:
        """A table with an axis for each value, in which a repeated point is added to its first cell."""
        for axis, (lows, highs, _) in enumerate(self.axes(label)):
            own = torch.arange(len(lows), device=lows.device)
            first = torch.where(lows == highs, torch.searchsorted(lows.contiguous(), lows.contiguous()), own)
            if (first != own).any():
                probabilities = torch.zeros_like(probabilities).index_add(axis, first, probabilities)
        return probabilities


def _find(x: Tensor, lows: Tensor, highs: Tensor) -> tuple[Tensor, Tensor]:
    cells, logs = torch.zeros_like(x, dtype=torch.long), torch.full_like(x, -math.inf)
    (wide,), (points,) = (lows < highs).nonzero(as_tuple=True), (lows == highs).nonzero(as_tuple=True)
    if len(wide):
        cells = wide[(torch.searchsorted(lows[wide], x, right=True) - 1).clamp(min=0)]
        width = (highs - lows)[cells]
        beyond = torch.maximum(lows[cells] - x, x - highs[cells]) / width
        logs = torch.where(beyond > 0, math.log(_TAIL) - beyond, 0) - width.log()
    if len(points):
        distinct = lows[points].unique()
        nearest = distinct[torch.bucketize(x, (distinct[1:] + distinct[:-1]) / 2)]
        hit = x.isclose(nearest, rtol=2**-23, atol=0)  # The data may be in single precision.
        first = points[torch.searchsorted(lows[points], nearest)]
        cells, logs = first.where(hit | (not len(wide)), cells), logs.masked_fill(hit, 0)
    return cells, logs

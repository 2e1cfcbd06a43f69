"""What a model remembers of one column of a table: the values that can occur in it, and its warp.

A score and a circuit work on real numbers of about one size. A *warp* brings a column with outliers, distant
groups or a long tail to one size, and *settling* takes a real number to a value that can occur.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

_ERROR_POINTS, _MOMENT_POINTS = 64, 4096


@dataclass(frozen=True)
class ColumnRule:
    """The rule of one column. The defaults change nothing. Methods take that column's values, in any shape.

    Attributes:
        low: The least value that can occur.
        high: The greatest.
        whole: Whether only whole numbers can occur.
        levels: For a coded column, all values that can occur, in rising order.
        cuts: A value between each two levels, at which samples pass from one to the next.
        texts: For a column of texts, the text that each of the values 0, 1, 2, … stands for.
        spikes: Values that many rows of a column without levels share, such as 0 in a column of rainfall.
        catchments: For each spike, the least and the greatest number that is taken to it.
        knots: Rising values of the data. The warp is linear between them, and beyond the outer ones.
        warped: Where the warp takes each knot.
        step: Whole numbers (a, b, c) such that only the values (a + k·b)/c can occur. Cents are (0, 1, 100).
    """

    low: float = -math.inf
    high: float = math.inf
    whole: bool = False
    levels: tuple[float, ...] = ()
    cuts: tuple[float, ...] = ()
    texts: tuple[str, ...] = ()
    knots: tuple[float, ...] = ()
    warped: tuple[float, ...] = ()
    spikes: tuple[float, ...] = ()
    catchments: tuple[float, ...] = ()
    step: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        lists = (self.levels, self.cuts, self.knots, self.warped, self.spikes, self.catchments)
        if not (
            self.low <= self.high
            and len(self.cuts) == max(len(self.levels) - 1, 0)
            and len(self.catchments) == 2 * len(self.spikes)
            and (not self.step or (len(self.step) == 3 and min(self.step[1:]) >= 1))
            and len(self.knots) == len(self.warped) != 1
            and all(math.isfinite(value) for values in lists for value in values)
            and all(a <= b for values in lists for a, b in pairwise(values))
            and (not self.texts or (self.levels and set(self.levels) <= set(range(len(self.texts)))))
        ):
            raise ValueError(
                "a column's range, levels, cuts, texts, spikes, knots and step do not fit together"
            )

    @property
    def rounds(self) -> bool:
        return self.whole or bool(self.levels or self.step)

    def warp(self, values: Tensor) -> Tensor:
        return _interpolate(values, self.knots, self.warped)

    def unwarp(self, values: Tensor) -> Tensor:
        return _interpolate(values, self.warped, self.knots)

    def slope(self, values: Tensor) -> Tensor:
        """That of the warp, for a column that has one."""
        return _pieces(values, self.knots, self.warped)[2]

    def settle(self, values: Tensor) -> Tensor:
        """Take each value to one that can occur. A gradient passes the rounding as if it were not there."""
        for spike, low, high in zip(self.spikes, self.catchments[::2], self.catchments[1::2], strict=True):
            values = values.masked_fill((low <= values) & (values <= high), spike)
        held = values.clamp(self.low, self.high)
        if self.levels:
            places = torch.bucketize(held.detach().contiguous(), held.new_tensor(self.cuts))
            return held.new_tensor(self.levels)[places] + (held - held.detach())
        return self.stepped(held.detach()) + (held - held.detach()) if self.rounds else held

    def stepped(self, values: Tensor, rounding: Callable[[Tensor], Tensor] = torch.round) -> Tensor:
        """Round to the step, or else to whole numbers. Dividing last gives 0.3, not 0.30000000000000004."""
        first, stride, parts = map(float, self.step or (0, 1, 1))
        return (first + stride * rounding((values * parts - first) / stride)) / parts

    def errors(self, errors: Tensor, centres: Tensor) -> Tensor:
        """The standard errors in the data's units, for normal ``errors`` of the warped ``centres``.

        Each is the root mean square of the change that the error makes. Rounding may raise it, where a value
        lies near the edge between two, and never lowers it.
        """
        shaken = self.unwarp(_normal_points(centres, errors, _ERROR_POINTS))
        values = self.unwarp(centres)
        changes = torch.stack([shaken - values, self.settle(shaken) - self.settle(values)])
        return changes.square().mean(1).amax(0).sqrt()

    def line(self, means: Tensor, spreads: Tensor) -> tuple[Tensor, Tensor]:
        """For normal warped values v, the a and b that give a + b·v the mean and spread of the unwarped."""
        values = self.unwarp(_normal_points(means, spreads, _MOMENT_POINTS))
        slopes = values.std(0, correction=0) / spreads
        return values.mean(0) - slopes * means, slopes

    def config(self) -> dict[str, Any]:
        """The attributes that are not at their default."""
        return {name: value for name, value in vars(self).items() if value != getattr(ColumnRule, name)}

    @classmethod
    def of(cls, config: "ColumnRule | dict[str, Any]") -> "ColumnRule":
        if isinstance(config, ColumnRule):
            return config
        given = dict(config)
        given.update((name, tuple(value)) for name, value in config.items() if isinstance(value, list))
        return cls(**given)


def _normal_points(means: Tensor, spreads: Tensor, count: int) -> Tensor:
    """``(count, n)`` equally likely values of n normal laws, with exactly their means and spreads."""
    normal = torch.special.ndtri((torch.arange(count).to(means) + 0.5) / count)
    return means + spreads * (normal / normal.std(correction=0))[:, None]


def _interpolate(values: Tensor, start: tuple[float, ...], end: tuple[float, ...]) -> Tensor:
    """The broken line through the points (start, end), with its outer pieces carried on."""
    if not start:
        return values
    x, y, slopes = _pieces(values, start, end)
    return y + slopes * (values - x)


def _pieces(values: Tensor, start: tuple[float, ...], end: tuple[float, ...]) -> tuple[Tensor, ...]:
    """For each value, the first point and the slope of its piece of that line."""
    x, y = values.new_tensor(start), values.new_tensor(end)
    piece = torch.bucketize(values.detach().contiguous(), x[1:-1], right=True)
    return x[piece], y[piece], torch.where(x.diff() > 0, y.diff() / x.diff(), 0)[piece]

"""What a caller gives to :func:`condition`, checked."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from qdiffuse.base.checks import as_double, finite_array, listed, require_memory, whole_number
from qdiffuse.models.columns import ColumnRule
from qdiffuse.models.space import DataSpace
from qdiffuse.samplers.inputs import checked_mask, warn_of_other_units

ROUNDING = 1e-6  # What single precision may leave in a measurement, as a share of its size.


@dataclass(frozen=True)
class Measurement:
    """Either some exact values of an item x, or observed = matrix @ x + noise·N(0, 1), in the data's units.

    Attributes:
        observed: Without a matrix, the flattened item, with NaN for each value that is to be drawn.
    """

    observed: Tensor
    matrix: Tensor | None = None
    noise: float = 0.0

    @classmethod
    def checked(cls, space: DataSpace, observed: Any, mask: Any, matrix: Any, noise: Any) -> "Measurement":
        if isinstance(noise, bool) or not isinstance(noise, Real) or not 0 <= float(noise) < math.inf:
            raise ValueError(f"noise must be one finite number of at least 0, got {noise!r}")
        noise, named = float(noise), hasattr(observed, "keys")
        if mask is not None and matrix is not None:
            raise ValueError("give mask or matrix, not both: a mask is a matrix that picks some values")
        if named and (mask is not None or matrix is not None):
            raise ValueError(
                "observed names its columns, and all others are drawn: leave mask and matrix out"
            )
        if matrix is not None:
            return cls(*_linear(space, observed, matrix), noise)
        values = (_by_name(space, dict(observed)) if named else _masked(space, observed, mask)).to(
            space.shift
        )
        known = ~values.isnan()
        if known.all() and not (named or noise or mask is not None):
            raise ValueError(
                "observed leaves nothing to draw: give a mask, a matrix or noise, or put NaN in its gaps"
            )
        if known.any():
            warn_of_other_units("observed", values[known], None if noise else space.bounds)
        if not (noise and known.any()):
            return cls(_settled(space, values))
        require_memory("a noisy measurement", 8.0 * space.size * int(known.sum()), "observe fewer values")
        return cls(
            values[known], torch.nn.functional.one_hot(known.nonzero()[:, 0], space.size).to(values), noise
        )


def rules_given(space: DataSpace, observed: Tensor) -> dict[int, ColumnRule]:
    """The rules of a posterior. A fixed column loses its warp and its spikes, which would move its value."""
    return {
        place: rule
        if observed[place].isnan()
        else replace(rule, knots=(), warped=(), spikes=(), catchments=())
        for place, rule in space.rules.items()
    }


def _settled(space: DataSpace, observed: Tensor) -> Tensor:
    """The values that can occur in their columns, if the observed ones are those up to rounding."""
    known, values = ~observed.isnan(), observed.clone()
    for place, rule in rules_given(space, observed).items():
        if known[place]:
            values[place] = rule.settle(observed[place])
    impossible = known & (space.off_constants(observed) | ~values.isclose(observed, rtol=ROUNDING, atol=0))
    if impossible.any() and space.bounds:
        raise ValueError(
            f"the model finds this picture impossible: it differs in {int(impossible.sum()):,} of the pixels "
            "that the model holds constant. Give noise, or inpaint by sample(image=, mask=)"
        )
    if impossible.any():
        names = [name for name, bad in zip(space.header[0], impossible.tolist(), strict=True) if bad]
        raise ValueError(
            f"the model finds {listed(observed[impossible].tolist())} impossible in {listed(names)}, which "
            "it keeps to a constant, a range, round numbers or the values it has seen: leave that to be drawn"
        )
    return values


def _linear(space: DataSpace, observed: Any, matrix: Any) -> tuple[Tensor, Tensor]:
    observed, matrix = finite_array("observed", observed), torch.atleast_2d(finite_array("matrix", matrix))
    if matrix.shape[1:] != (space.size,):
        raise ValueError(
            f"matrix must have shape (m, {space.size}), with a column for each value of the flattened item; "
            f"got {tuple(matrix.shape)}"
        )
    if observed.numel() != len(matrix):
        raise ValueError(
            f"observed must have one value for each row of matrix, {len(matrix)}; got {tuple(observed.shape)}"
        )
    return observed.flatten().to(space.shift), matrix.to(space.shift)


def _masked(space: DataSpace, observed: Any, mask: Any) -> Tensor:
    values = as_double("observed", observed)
    if values.shape not in (space.shape, (1, *space.shape)):
        raise ValueError(
            f"observed must be one whole item, of shape {space.shape}, got {tuple(values.shape)}: its values "
            "count for nothing where mask is 1. For several items, use sample(image=, mask=)"
        )
    drawn = values.isnan()
    if mask is not None:
        mask = checked_mask(mask, 1, space.shape).reshape(values.shape).to(values.device)
        if (mask % 1).any():
            raise ValueError("mask must be 0 (known) or 1 (drawn) everywhere, but has values between them")
        drawn = mask == 1
    return finite_array("observed", values.masked_fill(drawn, 0)).masked_fill(drawn, torch.nan).flatten()


def _by_name(space: DataSpace, observed: Mapping[Any, Any]) -> Tensor:
    (names, label), values = space.header, torch.full((space.size,), torch.nan, dtype=torch.float64)
    categories = space.categories
    for column, value in observed.items():
        if isinstance(column, str) and column not in names:
            is_label = space.classes is not None and column == label
            cause = "it holds the labels, so give it to sample as labels (--label)" if is_label else None
            raise ValueError(f"cannot fix {column!r}: {cause or f'the columns are {listed(names)}'}")
        place = (
            names.index(column) if column in names else whole_number("a column", column, 0, space.size - 1)
        )
        values[place] = _number(names[place], value, categories.get(names[place], ()))
    return values


def _number(name: str, value: Any, texts: tuple[str, ...]) -> float:
    """A text is its index, as in the samples. None and pandas' NA are gaps, like NaN."""
    if texts and isinstance(value, str):
        if value not in texts:
            raise ValueError(f"{value!r} is impossible in the column {name!r}, which has {listed(texts)}")
        return texts.index(value)
    try:
        number = math.nan if value is None or repr(value) == "<NA>" else float(value)
    except (TypeError, ValueError):
        number = math.inf
    if math.isinf(number):
        raise ValueError(f"the column {name!r} must be fixed at one finite number, got {value!r}")
    return number

"""Argument checks and limits. Each error names the argument, what it must be and what it was."""

import importlib
import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from decimal import Decimal
from numbers import Integral, Real
from types import ModuleType
from typing import Any

import numpy as np
import psutil
import torch
from torch import Tensor

from qdiffuse.base.memory import tightest_limit

NUMBERS = (Real, Decimal, np.bool_)
MOST_FILE_BYTES = 4 * 2**30
MOST_UNPACKED_BYTES = 2 * 2**30
MOST_CONFIG_BYTES = 64 * 2**20
MOST_PICTURE_PIXELS = 80_000_000
MOST_ITEM_VALUES = 2**20
MOST_LABELS = 2**20
MOST_MAGNITUDE = 1e100  # Sums of squares stay finite.
_SMALL_BYTES = 64 * 2**20  # Work of this size takes less time than looking up every limit.


def whole_number(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} must be at most {most:,}, got {int(value):,}")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, got {value!r}")
    return float(value)


def share_below_one(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < 1:
        raise ValueError(f"{name} must be at least 0 and below 1, got {value!r}")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def listed(values: Sequence[Any]) -> str:
    """Format the first 20 values for an error message."""
    return ", ".join(map(repr, values[:20])) + (", …" if len(values) > 20 else "")


def in_bytes(size: float) -> str:
    """Format a size in the largest unit that it fills, up to GiB."""
    for unit, factor in (("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if size >= factor:
            return f"{size / factor:,.1f} {unit}"
    return f"{size:,.0f} B"


def as_double(name: str, value: Any) -> Tensor:
    """Convert an array, tensor or nested list to float64 or complex128. Gradients pass through."""
    if isinstance(value, list | tuple) and value and all(isinstance(item, Tensor) for item in value):
        if len({item.shape for item in value}) > 1:
            raise ValueError(f"{name} must be a rectangular array, but its items differ in shape")
        value = torch.stack(list(value))
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biufc" and np.ma.is_masked(value):
        raise ValueError(
            f"{name} has masked values ({np.ma.count_masked(value):,} of {value.size:,}): fill them in, or "
            "leave their rows out"
        )
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
        except ValueError:
            raise ValueError(f"{name} must be a rectangular array, but its rows differ in length") from None
        except RuntimeError:  # Somewhere in the lists is a tensor with a gradient, which NumPy refuses.
            if not isinstance(value, list | tuple):
                raise
            return as_double(name, [as_double(name, item) for item in value])
        if array.dtype == object and all(isinstance(cell, NUMBERS) for cell in array.flat):
            with suppress(OverflowError):
                array = array.astype(float)
        if array.dtype.kind not in "biufc":
            raise ValueError(f"{name} must hold numbers, got {type(value).__name__} of {array.dtype.name}")
        value = torch.from_numpy(np.array(array, complex if array.dtype.kind == "c" else float, order="C"))
    return value.to(torch.complex128 if value.is_complex() else torch.float64)


def finite_array(name: str, value: Any, shape: tuple[int, ...] | None = None, real: bool = True) -> Tensor:
    """Convert ``value`` to double precision, and refuse it if it is empty, not finite or misshapen."""
    array = as_double(name, value)
    if real and array.is_complex():
        raise ValueError(f"{name} must be real, got complex numbers")
    if shape is not None and tuple(array.shape) != shape:
        raise ValueError(f"{name} must have shape {shape}, got {tuple(array.shape)}")
    if array.numel() == 0:
        raise ValueError(f"{name} is empty: its shape is {tuple(array.shape)}")
    bad = ~array.isfinite()
    if bad.any():
        where = bad.nonzero()[0].tolist()
        cause = "NaN" if array[tuple(where)].isnan() else "an infinite value"
        raise ValueError(
            f"{name} must be finite, but holds {cause}" + (f" at index {where}" if where else "")
        )
    return array


def require_memory(what: str, size: float, advice: str) -> None:
    """Refuse work that needs ``size`` bytes when they are not free, or this process may not take them."""
    free, where = float(psutil.virtual_memory().available), ""
    if size > _SMALL_BYTES and (limit := tightest_limit())[0] < free:
        free, where = limit[0], f" under {limit[1]}"
    if size > free:
        raise ValueError(
            f"{what} needs about {in_bytes(size)} of memory and {in_bytes(free)} is free{where}: {advice}"
        )


def within_limit(what: str, count: int, most: int, unit: str, advice: str = "use a part of it") -> None:
    if count > most:
        raise ValueError(f"{what} has {count:,} {unit}, and the limit is {most:,}: {advice}")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import ``module``, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"this needs the package {error.name}, which comes with an extra: pip install 'qdiffuse[{extra}]'"
        ) from error

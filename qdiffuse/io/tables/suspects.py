"""Warnings of rows and columns that read well, but look like no data: totals, identifiers and headers."""

import math
import re
from collections.abc import Iterable
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from qdiffuse.base.checks import listed
from qdiffuse.io.problems import counted, suspect
from qdiffuse.io.tables.cells import LABEL_NAMES, SUMS, TOTALS
from qdiffuse.io.tables.scan import TableScan
from qdiffuse.models.training.oddities import ENOUGH_ROWS, missing_codes, odd_column, summary_rows

_PIXEL = re.compile(r"(pixel|pix|px)[ _.]?\d+|\d+x\d+", re.IGNORECASE)
_PADDED = re.compile(r"0[0-9]{3,}")
_LONG = re.compile(r"[-+]?[0-9]{16,40}")


def warn_of_suspects(scan: TableScan, keep: NDArray, data: NDArray, numeric: list[int]) -> None:
    """``data`` holds the rows marked in ``keep``, and ``numeric`` indexes its columns that are not coded."""
    places = [scan.roles.values[at] for at in numeric]
    rows, numbers = np.asarray(scan.rows)[keep], data if len(numeric) == data.shape[1] else data[:, numeric]
    with np.errstate(all="ignore"):
        _total_rows(scan, keep, rows, numbers)
        for at, code, count in missing_codes(numbers):
            suspect(
                f"{scan.grid.path}, {scan.layout.describe(places[at])}: {code}, in {counted(count, 'row')}, "
                f"looks like a missing value, but is read as data: give --missing {code} --drop-incomplete"
            )
        if scan.layout.may_lack_header:
            _first_row(scan, keep, numbers)
        if not scan.roles.are_fixed and data.shape[1] > 1:
            for place, values in zip(places, numbers.T, strict=True):
                _odd_column(scan, place, values)
            _total_column(scan, places, numbers)
            _pixels(scan, places)


def warn_of_spellings(where: str, texts: Iterable[str]) -> None:
    """Warn of categories or labels that differ only as "Paris", "paris" and "Paris." do."""
    alike: dict[str, list[str]] = {}
    for text in texts:
        alike.setdefault(" ".join(normalize("NFKC", text).casefold().rstrip(".").split()), []).append(text)
    if found := [text for key, group in alike.items() if len(group) > 1 and len(key) > 1 for text in group]:
        suspect(f"{where}: {listed(found)} are spelt nearly alike, but each counts by itself")


def _total_rows(scan: TableScan, keep: NDArray, rows: NDArray, numbers: NDArray) -> None:
    marks = dict(scan.totals)
    for place, column in scan.columns.items():
        for text in [text for text in column.texts if text.casefold() in TOTALS]:
            marks |= dict.fromkeys(column.texts[text], (place, text))
    marks = {index: mark for index, mark in sorted(marks.items()) if keep[index]}
    # A word such as "average" is also a grade, so it counts only if it stands near the end alone.
    closing = all(index >= len(keep) - 3 for index in marks) and len(marks) < len(rows) / 2
    named = [index for index, (_, text) in marks.items() if closing or text.casefold() in SUMS]
    if named:
        place, text = marks[named[0]]
        found = [scan.rows[index] for index in named]
        suspect(
            f"{scan.where(named[0], place)}: {text!r} may mark a total of other rows "
            f"({counted(len(found), 'such row')}: {listed(found)}): "
            f"leave it out with --ignore-row {found[0]}",
            **({"ignore_rows": found} if closing else {}),
        )
    for at, kind in summary_rows(numbers).items():
        if rows[at] not in [scan.rows[index] for index in named]:
            suspect(
                f"{scan.grid.path}, row {rows[at]}: it is the {kind} of the other rows, so may be a total: "
                f"leave it out with --ignore-row {rows[at]}",
                **({"ignore_rows": [int(rows[at])]} if len(rows) >= ENOUGH_ROWS else {}),
            )


def _first_row(scan: TableScan, keep: NDArray, numbers: NDArray) -> None:
    """Names that are numbers, such as years or wavelengths, stand in order or far from the data."""
    if not keep[0] or len(numbers) < 3:
        return
    first, rest = numbers[0], numbers[1:]
    top = numbers[:200]
    steps = np.sign(np.diff(top, axis=1))
    years = ((top >= 1800) & (top <= 2100) & (top == top.round())).all(1)
    in_order = (np.abs(steps.sum(1)) == steps.shape[1]) & (years | (steps.shape[1] >= 4))
    ordered = len(first) > 1 and in_order[0] and in_order[1:].mean() < 0.05
    low, high = rest.min(0), rest.max(0)
    reach = (high - low) * (1 if len(rest) >= ENOUGH_ROWS else 10)
    far = 2 * (((first < low - reach) | (first > high + reach)) & (high > low)).sum() > len(first)
    if ordered or far or _has_odd_label(scan):
        number = scan.rows[0]
        suspect(
            f"{scan.grid.path}, row {number}: it is read as data, but is unlike the other rows and may be a "
            f"header: give --header {number} for names, or --header 0 for data"
        )


def _has_odd_label(scan: TableScan) -> bool:
    """Whether the first row alone has its label, while others repeat or it is named like labels."""
    if scan.roles.label is None:
        return False
    column = scan.columns[scan.roles.label]
    lone, text = [text for text, indices in column.texts.items() if len(indices) == 1], column.text_at(0)
    others_repeat = len(lone) == 1 < len(scan.rows) / ENOUGH_ROWS
    return text in lone and (others_repeat or text.casefold() in LABEL_NAMES - {"y"})


def _odd_column(scan: TableScan, place: int, values: NDArray) -> None:
    """A column of identifiers or dates, or of codes that lose digits as numbers."""
    where, column = f"{scan.grid.path}, {scan.layout.describe(place)}", scan.layout.option(place)
    if odd := odd_column(scan.layout.name(place), values):
        suspect(
            f"{where}: it looks like {odd[0]}, but is read as data: "
            f"leave it out with --ignore-column {column!r}",
            **({"ignore_columns": [column]} if odd[1] else {}),
        )
    elif code := next(filter(_loses_digits, scan.layout.down(place)), None):
        suspect(
            f"{where}: {code!r} is read as the number {float(code):.0f}: if it is a code, keep it as it is "
            f"with --category-column {column!r}, or give --ignore-column"
        )


def _loses_digits(text: str) -> bool:
    return bool(_PADDED.fullmatch(text) or (_LONG.fullmatch(text) and int(text) != float(text)))


def _total_column(scan: TableScan, places: list[int], numbers: NDArray) -> None:
    if len(places) < 3 or len(numbers) < ENOUGH_ROWS:
        return
    half = numbers.sum(1) / 2
    for at in np.flatnonzero(np.isclose(numbers[0], half[0], rtol=1e-3, atol=0))[-3:]:
        if np.ptp(half) > 0 and np.allclose(numbers[:, at], half, rtol=1e-3, atol=0):
            suspect(
                f"{scan.grid.path}, {scan.layout.describe(places[at])}: it is a total of the other columns, "
                f"which samples will not keep exactly: leave it out with "
                f"--ignore-column {scan.layout.option(places[at])!r}"
            )


def _pixels(scan: TableScan, places: list[int]) -> None:
    others = [place for place in places if not _PIXEL.fullmatch(scan.layout.name(place))]
    side = math.isqrt(count := len(places) - len(others))
    if side >= 4 and side**2 == count and len(others) <= 1:
        label = "".join(f" --label-column {scan.layout.option(place)!r}" for place in others)
        suspect(f"{scan.grid.path}: its rows look like pictures: give --shape {side}x{side}{label}")

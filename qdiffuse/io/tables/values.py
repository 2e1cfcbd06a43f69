"""Turning a table's cells into values and labels, row by row, so that no copy of its text is held."""

import math
import re
import warnings
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from qdiffuse.base.checks import listed, one_of, whole_number
from qdiffuse.diffusion.space import DataSpace, labels_from_text
from qdiffuse.diffusion.training.dataset import Dataset
from qdiffuse.io.tables.cells import Cell, CellGrid, Row, is_number, parse_number, text_of, unprotect
from qdiffuse.io.tables.columns import ColumnRoles, choose_columns, describe
from qdiffuse.io.tables.layout import TableLayout, find_layout

_PLAIN = {mark: re.compile(rf"[-+0-9eE{mark}\n]*") for mark in ".,"}
_TOTALS = {"total", "totals", "sum", "grand total", "subtotal"}


def read_table(
    grid: CellGrid,
    space: DataSpace | None,
    label_column: str | int | None = None,
    ignore_columns: Sequence[str | int] = (),
    ignore_rows: Sequence[int] = (),
    header: int | None = None,
    decimal: str | None = None,
) -> Dataset:
    """See :func:`read_data` for the options. ``space`` is that of the model which the table is to fit."""
    if decimal is not None:
        one_of("--decimal", decimal, _PLAIN)
    if header is not None:
        whole_number("--header", header, least=0)
    skipped = {whole_number("--ignore-row", number) for number in ignore_rows}
    label = None if label_column is None else _spelled(label_column)
    ignored = list(
        map(_spelled, [ignore_columns] if isinstance(ignore_columns, str | int) else ignore_columns)
    )

    def rows() -> Iterator[Row]:
        return (row for row in grid.rows() if row[0] not in skipped and any(map(text_of, row[1])))

    known = [name for name in (label, *((space and space.columns) or ())[:1]) if name]
    layout = find_layout(grid.path, rows(), header, known)
    columns = choose_columns(grid.path, layout, label, ignored, space)
    readings: list[_ParsedTable] = []
    for mark in decimal or ".,":
        if not readings or readings[0].fault or readings[0].doubt:
            readings.append(_ParsedTable(grid, layout, columns, mark).read(rows()))
    reading = _likeliest(grid, readings)
    if len(layout.places) == 1:
        _warn_of_blanks(grid, (number for number, _ in rows() if number >= layout.sample[0][0]), skipped)
    return Dataset(
        reading.matrix(),
        None if columns.label is None else labels_from_text(reading.labels),
        None if layout.names is None else tuple(map(layout.name, columns.values)),
        None if columns.label is None else layout.name(columns.label) or None,
    )


def _spelled(column: str | int) -> str:
    return column if isinstance(column, str) else f"#{column}"


def _warn_of_blanks(grid: CellGrid, numbers: Iterator[int], skipped: set[int]) -> None:
    """In a table of one column, a blank row may be a value that is missing."""
    blanks = [
        row for above, below in pairwise(numbers) for row in range(above + 1, below) if row not in skipped
    ]
    if blanks:
        warnings.warn(
            f"{grid.path}: blank rows, or empty cells of its one column, are left out: {listed(blanks)}",
            stacklevel=2,
        )


@dataclass
class _ParsedTable:
    """A table's values and labels, parsed with one decimal mark. Both marks are tried if need be.

    Attributes:
        fault: The error message, if parsing stopped at a bad cell.
        doubt: The position and text of the first cell that has another value with the other mark.
        settled: Whether some cell rules out the other mark, which clears ``doubt``.
    """

    grid: CellGrid
    layout: TableLayout
    columns: ColumnRoles
    decimal: str
    values: array = field(default_factory=lambda: array("d"))
    labels: list[str] = field(default_factory=list)
    fault: str | None = None
    doubt: tuple[str, str] | None = None
    settled: bool = False

    def read(self, rows: Iterator[Row]) -> "_ParsedTable":
        places, first = self.layout.places, self.layout.sample[0][0]
        width, gaps = places[-1] + 1, sorted(set(range(places[-1])) - set(places))
        texts: dict[Cell, str] = {}
        for number, cells in rows:
            if number < first:
                continue
            cells += [""] * (width - len(cells))
            for place in (*gaps, *range(width, len(cells))):
                if text_of(cells[place]):
                    return self._stop(
                        number, place, cells[place], "lies outside the table: check the --separator"
                    )
            if not self._add_values(number, [cells[place] for place in self.columns.values]):
                return self
            if self.columns.label is not None:
                cell = cells[self.columns.label]
                if cell not in texts:
                    texts[cell] = unprotect(text_of(cell))
                if not texts[cell]:
                    return self._stop(number, self.columns.label, cell, "has no label: fill it in")
                self.labels.append(texts[cell])
            last = number
        if self.labels and self.labels[-1].casefold() in _TOTALS and self.labels.count(self.labels[-1]) == 1:
            self._stop(last, self.columns.label or 0, self.labels[-1], "marks a row of sums: rename it")
        return self

    def matrix(self) -> NDArray:
        return np.frombuffer(self.values).reshape(-1, len(self.columns.values))

    def _add_values(self, number: int, cells: list[Cell]) -> bool:
        with suppress(TypeError, ValueError):  # Most rows are plain, and are read at once.
            text = "\n".join(cells)  # type: ignore[arg-type]
            if _PLAIN[self.decimal].fullmatch(text) and (self.settled or self.decimal not in text):
                values = list(map(float, text.replace(",", ".").split("\n")))
                if len(values) == len(cells) and math.isfinite(sum(values)):
                    self.values.extend(values)
                    return True
        for place, cell in zip(self.columns.values, cells, strict=True):
            value = parse_number(cell, self.decimal)
            if value is None or not math.isfinite(value):
                self._stop(number, place, cell, self._cause(place, cell, value))
                return False
            self.values.append(value)
            if not self.settled:
                other = parse_number(cell, "," if self.decimal == "." else ".")
                if other is None:
                    self.settled, self.doubt = True, None
                elif other != value and self.doubt is None:
                    self.doubt = self._where(number, place), text_of(cell)
        return True

    def _cause(self, place: int, cell: Cell, value: float | None) -> str:
        column = describe(self.layout, place)[1]
        if not text_of(cell):
            return f"is empty: fill it in, leave the column out with --ignore-column {column}"
        if value is None and parse_number(cell, "," if self.decimal == "." else ".") is not None:
            return f"does not have the decimal mark {self.decimal!r}: use one mark, name it with --decimal"
        if is_number(cell):
            return "is not a finite number: mend it"
        if any(place < len(cells) and is_number(cells[place]) for _, cells in self.layout.sample):
            return "is not a number: mend it, name the --header row"
        return (
            f"is not a number: give --label-column {column} if that column holds the labels, "
            f"or --ignore-column {column}"
        )

    def _where(self, number: int, place: int) -> str:
        return f"{self.grid.path}, row {number}, {describe(self.layout, place)[0]}"

    def _stop(self, number: int, place: int, cell: Cell, cause: str) -> "_ParsedTable":
        shown = repr(text_of(cell)[:60]) if text_of(cell) else "the cell"
        row = "" if "--label-column" in cause else f", or leave the row out with --ignore-row {number}"
        self.fault = f"{self._where(number, place)}: {shown} {cause}{row}"
        return self


def _likeliest(grid: CellGrid, readings: list[_ParsedTable]) -> _ParsedTable:
    whole = [reading for reading in readings if reading.fault is None]
    if not whole:
        raise ValueError(max(readings, key=lambda reading: len(reading.values)).fault)
    if len(whole) > 1 and whole[0].doubt is not None:
        where, text = whole[0].doubt
        point, comma = (parse_number(text, mark) for mark in ".,")
        doubt = f"{where}: {text!r} is {point:.15g} with --decimal '.' and {comma:.15g} with --decimal ','"
        if "," in text or grid.separator in (";", None):
            raise ValueError(f"{doubt}: give one of the two")
        if grid.separator in ("\t", "|"):
            warnings.warn(f"{doubt}: the first is taken", stacklevel=2)
    return whole[0]

"""One pass over a table's rows, which sorts each cell as a number or a text and keeps no copy of the file."""

import math
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from qdiffuse.base.checks import require_memory
from qdiffuse.base.warnings import warn
from qdiffuse.io.problems import refusal
from qdiffuse.io.tables.cells import (
    TOTALS,
    Cell,
    CellGrid,
    Row,
    is_amount,
    is_missing,
    parse_number,
    split_amount,
    text_of,
    unprotect,
)
from qdiffuse.io.tables.columns import ColumnRoles
from qdiffuse.io.tables.layout import TableLayout

_PLAIN = {mark: re.compile(rf"[-+0-9eE{mark}\n]*") for mark in ".,"}
_OTHER_MARK = {".": ",", ",": "."}
_SHARES = {"%": -2, "‰": -3}
_THOUSANDS_OF_MONEY = re.compile(r"[-(]?[$£€¥₹][-( ]*\d+,\d{3}\b")
_CHUNK_CELLS, _LEAST_CHUNK = 4000, 64


class ScannedColumn:
    """A column's cells. An index counts the table's rows of data, from 0.

    Attributes:
        numbers: Each cell's value, or NaN where it is text.
        texts: For each text, the indices of the cells that hold it. An empty cell holds ``""``.
    """

    def __init__(self) -> None:
        self.numbers = array("d")
        self.texts: dict[str, array] = {}

    @property
    def values(self) -> NDArray:
        return np.frombuffer(self.numbers)

    def add_text(self, text: str) -> None:
        if text not in self.texts:
            self.texts[text] = array("q")
        self.texts[text].append(len(self.numbers))
        self.numbers.append(math.nan)

    def text_at(self, index: int) -> str:
        found = (text for text, indices in self.texts.items() if index in indices)
        return next(found, text_of(self.numbers[index]))

    def holding(self, texts: Sequence[str]) -> NDArray:
        """Whether each cell is one of these texts."""
        found = np.zeros(len(self.numbers), bool)
        for text in texts:
            found[self.texts[text]] = True
        return found

    def texts_in(self, rows: NDArray) -> list[str]:
        """The texts that occur in the rows marked True, in the order in which the file first has them."""
        return [text for text, indices in self.texts.items() if any(rows[index] for index in indices)]


class TableScan:
    """The cells of a table's values and labels, parsed with one decimal mark.

    Attributes:
        rows: The file's number for each row of data.
        columns: The columns of values and of labels, by their places.
        outside: For each row that has a cell in no column, by its index, that cell's place and text.
        totals: The same for cells that say "Total" or the like, in columns that are left out.
        doubt: The index, place and text of the first number that has another value with the other mark.
        settled: Whether some number rules out the other mark.
        notes: How amounts such as ``$5`` were read.
    """

    def __init__(
        self, grid: CellGrid, layout: TableLayout, roles: ColumnRoles, decimal: str, missing: Sequence[str]
    ) -> None:
        self.grid, self.layout, self.roles, self.decimal = grid, layout, roles, decimal
        self.missing = {text_of(text) for text in missing}
        self.missing_numbers = [code for text in missing if (code := parse_number(text, decimal)) is not None]
        self.rows = array("q")
        self.columns = {place: ScannedColumn() for place in (*roles.values, roles.label) if place is not None}
        self.outside: dict[int, tuple[int, str]] = {}
        self.totals: dict[int, tuple[int, str]] = {}
        self.doubt: tuple[int, int, Cell] | None = None
        self.settled = False
        self.notes: list[str] = []

    def where(self, index: int, place: int) -> str:
        return f"{self.grid.path}, row {self.rows[index]}, {self.layout.describe(place)}"

    def gaps(self, place: int) -> NDArray:
        """Whether each cell of a column is missing. Among texts, "None" is one like any other."""
        column = self.columns[place]
        among_numbers = not np.isnan(column.values).all()
        texts = [text for text in column.texts if text in self.missing or is_missing(text, among_numbers)]
        return column.holding(texts) | np.isin(column.values, self.missing_numbers)

    def read(self, rows: Iterator[Row]) -> "TableScan":
        inside = {*self.columns, *self.roles.left_out}
        width, first = max(inside) + 1, self.layout.sample[0][0]
        between = sorted(set(range(width)) - inside)
        body = (row for row in rows if row[0] >= first)
        while chunk := list(islice(body, max(_LEAST_CHUNK, _CHUNK_CELLS // width))):
            start = len(self.rows)
            require_memory(f"reading {self.grid.path}", 16 * (start + len(chunk)) * width, "use a part of it")
            for index, (number, cells) in enumerate(chunk, start):
                self.rows.append(number)
                if between or len(cells) != width:
                    cells += [""] * (width - len(cells))
                    for place in (*between, *range(width, len(cells))):
                        if text := text_of(cells[place]):
                            self.outside.setdefault(index, (place, text))
            for place, down in enumerate(zip(*(cells for _, cells in chunk), strict=False)):
                if place in self.columns:
                    self._add(place, down)
                elif marks := {cell for cell in set(down) if str(cell).strip().casefold() in TOTALS}:
                    for index in [index for index, cell in enumerate(down, start) if cell in marks]:
                        self.totals[index] = place, text_of(down[index - start])
        for place in self.roles.values:
            if place not in self.roles.coded:
                self._read_amounts(place)
        return self

    def _read_amounts(self, place: int) -> None:
        """Turn texts such as ``$1,200``, ``(5)`` and ``12%`` into numbers, if they have one unit."""
        column = self.columns[place]
        parts = {text: split_amount(text) for text in column.texts if text not in self.missing}
        parts = {text: part for text, part in parts.items() if part[0] != text and is_amount(text)}
        if not parts or len({unit for _, unit in parts.values()} - {""}) > 1:
            return
        # Beside plain numbers such as 10 and 30, 12% is 12. Elsewhere it is 0.12, as in a spreadsheet.
        shares = {} if (np.abs(column.values) > 1).sum() > (np.abs(column.values) <= 1).sum() else _SHARES
        examples: dict[tuple[str, bool], str] = {}
        for text, (bare, unit) in parts.items():
            is_sure = self.grid.separator != ";" and bool(_THOUSANDS_OF_MONEY.match(text))
            if (
                value := self._number(bare, None if is_sure else (column.texts[text][0], place, text))
            ) is not None:
                value = float(Decimal(repr(value)).scaleb(shares.get(unit, 0)))
                column.values[column.texts.pop(text)] = value
                examples.setdefault((unit, "(" in text), f"{text!r} as {value:.15g}")
        if examples:
            where = f"{self.grid.path}, {self.layout.describe(place)}"
            self.notes.append(f"{where}: amounts are read as numbers: {', '.join(examples.values())}")

    def _add(self, place: int, cells: Sequence[Cell]) -> None:
        column, as_text = self.columns[place], place == self.roles.label or place in self.roles.coded
        if not as_text and (plain := self._plain(cells)) is not None:
            column.numbers.extend(plain)
            return
        meanings: dict[Cell, float | str] = {}
        for cell in cells:
            if cell not in meanings:
                value = None if as_text else self._number(cell, (len(column.numbers), place, cell))
                meanings[cell] = unprotect(text_of(cell)) if value is None else value
            if isinstance(meaning := meanings[cell], str):
                column.add_text(meaning)
            else:
                column.numbers.append(meaning)

    def _plain(self, cells: Sequence[Cell]) -> array | None:
        """Most cells are plain numbers, which are read many at a time."""
        with suppress(TypeError, ValueError):
            if isinstance(cells[0], str):
                text = "\n".join(cells)  # type: ignore[arg-type]
                if not _PLAIN[self.decimal].fullmatch(text) or (self.decimal in text and not self.settled):
                    return None
                values = array("d", map(float, text.replace(",", ".").split("\n")))
            else:
                values = array("d", cells)  # type: ignore[arg-type]
            if len(values) == len(cells) and math.isfinite(sum(values)):
                return values
        return None

    def _number(self, cell: Cell, doubt: tuple[int, int, Cell] | None) -> float | None:
        """``doubt`` is what to keep as such if the other mark gives another value."""
        value = parse_number(cell, self.decimal)
        if value is None or not math.isfinite(value):
            return None
        if not self.settled:
            other = parse_number(cell, _OTHER_MARK[self.decimal])
            if other is None:
                self.settled, self.doubt = True, None
            elif other != value and self.doubt is None:
                self.doubt = doubt
        return value

    def has_other_mark(self, text: str) -> bool:
        """Whether a text that is no number here would be one with the other decimal mark."""
        bare, _ = split_amount(text)
        own, other = (parse_number(bare, mark) for mark in (self.decimal, _OTHER_MARK[self.decimal]))
        return own is None and other is not None

    def misread(self) -> list[int]:
        """The index of each cell that only the other decimal mark can read."""
        return [
            index
            for place in set(self.roles.values) - self.roles.coded
            for text, indices in self.columns[place].texts.items()
            if self.has_other_mark(text)
            for index in indices
        ]


def with_likeliest_mark(scan: Callable[[str], TableScan], sample: Iterable[str]) -> TableScan:
    """Scan with the decimal mark that reads more cells. Raise if both read all, but to other values.

    Args:
        sample: Some cells of values. They say which mark to try first, which saves a second pass.
    """
    commas = any(
        "," in text and is_amount(text) and parse_number(split_amount(text)[0], ".") is None
        for text in sample
    )
    first = scan("," if commas else ".")
    if first.misread():
        scans = {one.decimal: (one, one.misread()) for one in (first, scan(_OTHER_MARK[first.decimal]))}
        return min((scans[mark] for mark in ".,"), key=lambda one: (len(one[1]), -min(one[1], default=0)))[0]
    if first.doubt is not None:
        index, place, text = *first.doubt[:2], text_of(first.doubt[2])
        doubt = f"{first.where(index, place)}: {text!r} is " + " and ".join(
            f"{parse_number(split_amount(text)[0], mark):.15g} with --decimal '{mark}'" for mark in ".,"
        )
        if "," in text or first.grid.separator in (";", None):
            raise refusal(
                f"{doubt}: give one of the two", decimal="," if first.grid.separator == ";" else "."
            )
        if first.grid.separator in ("\t", "|"):
            warn(f"{doubt}: the first is taken")
    return first

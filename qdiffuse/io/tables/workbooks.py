"""The cells of one sheet of an xlsx workbook."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl

from qdiffuse.base.checks import listed
from qdiffuse.io.tables.cells import Cell, CellGrid, Row, is_number

_SAMPLE_CELLS = 20_000


def workbook_grid(path: Path, content: bytes, sheet: str | None) -> CellGrid:
    """Read a sheet's cells. Formulas give their saved values; dates, times and TRUE or FALSE become text."""
    with _reading(path):
        book = _open(content, values=False)
    title = _choose_sheet(path, book, sheet)

    def rows() -> Iterator[Row]:
        saved = _saved_rows(content, title)  # Opened only if there is a formula.
        source, values, reached = enumerate(_rows(book[title]), 1), (), 0
        while True:
            with _reading(path):
                number, cells = next(source, (0, ()))
                while reached < number and any(cell.data_type == "f" for cell in cells):
                    reached, values = reached + 1, next(saved)
            if not number:
                return
            yield (
                number,
                [
                    _cell(path, cell, values[place] if cell.data_type == "f" else cell)
                    for place, cell in enumerate(cells)
                ],
            )

    return CellGrid(path, rows)


def _choose_sheet(path: Path, book: Any, sheet: str | None) -> str:
    """The sheet that was named, or else the only visible one with numbers."""
    titles = [one.title for one in book.worksheets]
    if sheet is not None:
        if sheet not in titles:
            raise ValueError(f"{path} has no sheet {sheet!r}: --sheet takes one of {listed(titles)}")
        return sheet
    with _reading(path):
        tops = {title: list(islice(_typed_cells(book[title]), _SAMPLE_CELLS)) for title in titles}
    filled = [title for title in titles if tops[title]]
    if not filled:
        raise ValueError(f"{path} is empty")
    shown = [title for title in filled if book[title].sheet_state == "visible"]
    likely = [title for title in shown if any(map(_may_be_number, tops[title]))] or shown or filled
    if len(likely) > 1:
        raise ValueError(f"{path} has {len(likely)} sheets with data: give --sheet one of {listed(likely)}")
    if len(filled) > 1:
        warnings.warn(
            f"{path}: only the sheet {likely[0]!r} is read, of {listed(filled)} (see --sheet)", stacklevel=2
        )
    return likely[0]


def _typed_cells(sheet: Any) -> Iterator[Any]:
    return (cell for row in _rows(sheet) for cell in row if cell.value is not None)


def _may_be_number(cell: Any) -> bool:
    return cell.data_type == "f" or is_number(str(cell.value))


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles that it does not keep.
            yield
    except Exception as error:  # Each part of a workbook fails in its own way.
        raise ValueError(f"{path} is corrupt, or not an xlsx workbook: {error}") from error


def _open(content: bytes, values: bool) -> Any:
    return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values, keep_links=False)


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # Some programs record too small a range, which would cut the table.
    return sheet.iter_rows()


def _saved_rows(content: bytes, sheet: str) -> Iterator[Any]:
    yield from _rows(_open(content, values=True)[sheet])


def _cell(path: Path, typed: Any, saved: Any) -> Cell:
    value = saved.value
    if value is None and typed.data_type == "f" and saved.data_type == "n":
        raise ValueError(
            f"{path}, row {typed.row}, column {typed.column_letter}: the formula has no saved value: "
            "open the workbook in a spreadsheet and save it again"
        )
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**53):
        return float(value)
    if isinstance(value, datetime) and value.time() == time():
        return str(value.date())
    return "" if value is None else str(value)

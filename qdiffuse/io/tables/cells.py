"""What one cell of a table means: a number, a name or a label."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

Cell = str | float
"""Text, or a number that a workbook stores as one."""
Row = tuple[int, list[Cell]]
"""A row's number, from 1, and its cells."""


@dataclass(frozen=True)
class CellGrid:
    """The raw cells of a text table or a sheet. Each call of ``rows`` reads them again from the top.

    Attributes:
        separator: What divides the cells of a text file, or None.
    """

    path: Path
    rows: Callable[[], Iterator[Row]]
    separator: str | None = None


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?P<gap>[{other}'’ ])\d{{3}}(?:(?P=gap)\d{{3}})*)"
    end = r"\d*" if mark == "." else r"\d+"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}]{end})?|[{mark}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN_FORMS = {0x2212: "-", 0xA0: " ", 0x202F: " ", 0x2009: " "} | {
    code: chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)
}
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)", re.IGNORECASE)
_FORMULA = re.compile(r"'*[-=+@＝＋－＠\s]")
_PADDING = " \t\r\n\0\x1a\xa0\ufeff\u200b\u3000"


def parse_number(cell: Cell, decimal: str) -> float | None:
    """The nearest float, or None. Marks between thousands count only where each group has three digits."""
    if not isinstance(cell, str):
        return cell
    text = cell.strip(_PADDING).translate(_PLAIN_FORMS)
    match = _NUMBERS[decimal].fullmatch(text)
    if match is None:
        return None
    return float((text.replace(match["gap"], "") if match["gap"] else text).replace(",", "."))


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number with either decimal mark. NaN and infinity count."""
    return any(parse_number(cell, mark) is not None for mark in _NUMBERS) or bool(
        _NOT_FINITE.fullmatch(text_of(cell))
    )


def text_of(cell: Cell) -> str:
    """A cell as it was typed, without the spaces around it, and with its accents in one form."""
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell.strip(_PADDING))
    return repr(cell).removesuffix(".0")


def protect(text: str, is_name: bool = False) -> str:
    """Prefix an apostrophe to text that a spreadsheet would run as a formula, and to a number-like name."""
    return f"'{text}" if _FORMULA.match(text) or (is_name and is_number(text.lstrip("'"))) else text


def unprotect(text: str, is_name: bool = False) -> str:
    """Undo :func:`protect`."""
    return text[1:] if protect(text[1:], is_name) == text else text

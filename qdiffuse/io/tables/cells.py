"""What one cell of a table means: a number, a text, a yes or no, or a gap."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, time
from decimal import Decimal
from pathlib import Path

Cell = str | float
"""Text, or a number that a workbook stores as one."""
Row = tuple[int, list[Cell]]
"""A row's number, from 1, and its cells."""


@dataclass(frozen=True)
class CellGrid:
    """The raw cells of a table in any format. Each call of ``rows`` reads them again from the top.

    Attributes:
        separator: What divides the cells of a text file, or None.
        header: The row of names, where the format leaves no doubt.
    """

    path: Path
    rows: Callable[[], Iterator[Row]]
    separator: str | None = None
    header: int | None = None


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
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    r"\d{4}([-/.]\d\d?){2}|(19|20)\d\d-(0\d|1[0-2])|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}"
    rf"|(\d\d?[-. ]+)?{_MONTH}[- ](\d\d?, )?(\d\d){{1,2}}"
)
_TIME = r"\d\d?(:\d\d){1,2}([.,]\d+)? ?([ap]m|z|utc|[-+][\d:]+)?"
_DATE = re.compile(rf"({_DAY})([T, ]+{_TIME})?|{_TIME}", re.IGNORECASE)
_PADDING = " \t\r\n\0\x1a\xa0\ufeff\u200b\u3000"

_GAPS = {"", "?", "na", "n/a", "n.a.", "<na>", "nan", "nat", "null", "\\n", "missing", "#n/a", "#na"}
_GAPS |= {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
_GAPS_AMONG_NUMBERS = {
    "none",
    "nil",
    "nd",
    "n.d.",
    "unknown",
    ".",
    "..",
    "...",
    "…",
    "-",
    "--",
    "---",
    "–",
    "—",
    ":",
    "*",
}
_ANSWERS = (("false", "true"), ("no", "yes"), ("f", "t"), ("n", "y"))

SUMS = {"total", "totals", "sum", "grand total", "subtotal"}
TOTALS = SUMS | {
    "total:",
    "sum:",
    "overall",
    "all",
    "average",
    "mean",
    "summe",
    "gesamt",
    "insgesamt",
    "totaal",
    "totale",
}
"""What a row that sums up others is called."""
LABEL_NAMES = {"label", "labels", "class", "target", "species", "kind", "category", "diagnosis", "y"}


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
    is_finite = any(parse_number(cell, mark) is not None for mark in _NUMBERS)
    return is_finite or bool(_NOT_FINITE.fullmatch(text_of(cell)))


def split_amount(text: str) -> tuple[str, str]:
    """A text without the sign of its unit, and that sign. Brackets, as accounts have them, become a minus.

    >>> split_amount("($1,200.50)"), split_amount("-12 %"), split_amount("(5)"), split_amount("B12")
    (('-1,200.50', '$'), ('-12', '%'), ('-5', ''), ('B12', ''))
    """
    unit = next((sign for sign in text if sign in "%‰°" or unicodedata.category(sign) == "Sc"), "")
    if unit and (match := re.search(rf"\s*([A-Z]{{0,2}}{re.escape(unit)})\s*", text)):
        before, after = text[: match.start()], text[match.end() :]
        if not before.strip("(+-−") or (after in ("", ")") and match[1] == unit):
            text, unit = before + after, match[1]
    return re.sub(r"^\(\s*([\d.,].*)\)$", r"-\1", text), unit


def is_amount(cell: Cell) -> bool:
    """Whether the cell is a number, plain or as :func:`split_amount` takes it."""
    return is_number(cell) or is_number(split_amount(text_of(cell))[0])


def is_date(text: str) -> bool:
    """Whether the text is a date, a time of day or both, in one of the usual spellings."""
    return bool(_DATE.fullmatch(text))


def text_of(cell: Cell) -> str:
    """A cell as it was typed, without the spaces around it, and with its accents in one form."""
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell.strip(_PADDING))
    return repr(cell).removesuffix(".0")


def cell_of(value: object) -> Cell:
    """A value that a file stores with a type. A number stays one, and all else becomes text."""
    if isinstance(value, float | str):
        return value
    if isinstance(value, Decimal) or (type(value) is int and abs(value) < 2**53):
        return float(value)
    if isinstance(value, datetime) and value.time() == time():
        return str(value.date())
    return "" if value is None else str(value)


def is_missing(text: str, among_numbers: bool = True) -> bool:
    """Whether a text is a usual code for a missing value. Among texts, "None" or "-" may well be meant."""
    return text.casefold() in _GAPS or (among_numbers and text.casefold() in _GAPS_AMONG_NUMBERS)


def yes_or_no(texts: Collection[str]) -> tuple[str, str] | None:
    """A column's words for no and yes, if those are all its texts. A lone letter may mean anything.

    >>> yes_or_no(["Yes", "No", "YES"]), yes_or_no(["TRUE"]), yes_or_no(["f"])
    (('No', 'Yes'), ('FALSE', 'TRUE'), None)
    """
    spelt = {text.casefold(): text for text in reversed(list(texts))}
    for no, yes in _ANSWERS:
        if spelt and spelt.keys() <= {no, yes} and (len(spelt) == 2 or len(no) > 1):
            seen = next(iter(spelt.values()))
            case = str.upper if seen.isupper() else str.title if seen.istitle() else str.lower
            return spelt.get(no, case(no)), spelt.get(yes, case(yes))
    return None


def code_of(text: str, wanted: Sequence[str]) -> int | None:
    """The index of a text among a column's texts. A yes or no may be spelt in another way, and 1.0 as 1."""
    if text in wanted:
        return wanted.index(text)

    def meaning(word: str) -> float | None:
        answer = (pair.index(word.casefold()) for pair in _ANSWERS if word.casefold() in pair)
        return next(answer, None) if yes_or_no(wanted) and not is_number(word) else parse_number(word, ".")

    meant = meaning(text)
    return next((at for at, one in enumerate(wanted) if meant is not None and meaning(one) == meant), None)


def protect(text: str, is_name: bool = False) -> str:
    """Prefix an apostrophe to text that a spreadsheet would run as a formula, and to a number-like name."""
    return f"'{text}" if _FORMULA.match(text) or (is_name and is_number(text.lstrip("'"))) else text


def unprotect(text: str, is_name: bool = False) -> str:
    """Undo :func:`protect`."""
    return text[1:] if protect(text[1:], is_name) == text else text

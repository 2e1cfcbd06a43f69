"""Splitting a text file into cells."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from statistics import median

from qdiffuse.io.cells import Grid, Row, is_number, text_of
from qdiffuse.io.encodings import find_encoding

_SEPARATORS = ("\t", ";", "|", ",", " ")
_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_NO_SEPARATOR = "\x1f"
_DECLARATION = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 200, 2**18


def text_grid(
    path: Path, content: bytes, encoding: str | None, separator: str | None, decimal: str | None
) -> Grid:
    """The cells of a CSV, TSV or plain text table. What is None is found from the text."""
    encoding = find_encoding(path, content, encoding)
    lines = _lines(content, encoding)
    sample = [next(lines, "")]
    declared = _DECLARATION.fullmatch(sample[0])
    length = 0
    for line in islice(filter(str.strip, lines), _SAMPLE_ROWS):
        sample.append(line)
        if (length := length + len(line)) > _SAMPLE_CHARACTERS and len(sample) > 8:
            break
    if separator is None:
        separator = declared[1] if declared else _find_separator(path, sample, decimal)
    separator = _NAMES.get(separator, separator)
    if len(separator) != 1 or separator in '"\r\n':
        raise ValueError(f"--separator must be one character, 'tab' or 'space'; got {separator!r}")

    def rows() -> Iterator[Row]:
        return islice(_split(path, _lines(content, encoding), separator), bool(declared), None)

    return Grid(path, rows, separator)


def _lines(content: bytes, encoding: str) -> Iterator[str]:
    stream = io.TextIOWrapper(io.BytesIO(content), encoding, newline="")
    yield stream.readline().lstrip("\ufeff")
    yield from stream


def _split(path: Path, lines: Iterator[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip().removeprefix("# ") + "\n" for line in lines)
    number = 0
    try:
        for cells in csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True):
            number += 1
            yield number, list(cells)
    except csv.Error as error:
        raise ValueError(
            f"{path}, row {number + 1}: cannot split it into cells ({error}): "
            "mend its quotation marks, or name the --separator"
        ) from error


def _sample_rows(path: Path, sample: list[str], separator: str) -> list[list[str]]:
    rows = []
    with suppress(ValueError):  # The sample may end inside quotation marks, or the separator be wrong.
        for _, cells in _split(path, iter(sample), separator):
            if any(texts := [text_of(cell) for cell in cells]):
                rows.append(texts)
    return rows


def _find_separator(path: Path, sample: list[str], decimal: str | None) -> str:
    whole = [cells[0] for cells in _sample_rows(path, sample, _NO_SEPARATOR)]
    if whole and all(map(is_number, whole[len(whole) // 2 :])):
        return _one_column_or_more(path, whole, decimal)
    merits = {separator: _merit(_sample_rows(path, sample, separator)) for separator in _SEPARATORS}
    if merits["\t"][0] and all("\t" in line for line in sample[len(sample) // 2 :]):
        del merits[" "]  # It would split at the tabs too, and also free the 1 of a label "class 1".
    return max(merits, key=merits.__getitem__)


def _merit(rows: list[list[str]]) -> tuple[float, float, int]:
    """The numbers that a separator frees below any title, their share of cells, and the rows it splits."""
    last = rows[len(rows) // 2 :][:8] or [[""]]
    numbers = median(sum(map(is_number, cells)) for cells in last)
    return numbers, numbers / median(map(len, last)), sum(len(cells) > 1 for cells in rows)


def _one_column_or_more(path: Path, lines: list[str], decimal: str | None) -> str:
    """Each line could be one number, but ``1,5`` or ``100 200`` could also be two."""
    first = next(place for place, line in enumerate(lines) if is_number(line))
    numbers = [line for line in lines[first:] if is_number(line)]
    inner = next((one for one in ", " if any(one in line for line in numbers)), None)
    if inner is None or (inner, decimal) == (",", ","):
        return _NO_SEPARATOR
    if first > 0 and inner in lines[first - 1]:
        return inner
    if first > 0:
        return _NO_SEPARATOR
    if decimal == "." or any("." in line for line in numbers):
        return inner
    raise ValueError(
        f"{path}: {next(line for line in numbers if inner in line)!r} may be one number or several columns: "
        f"give --separator '{inner}' for several, or --separator ';' for one"
    )

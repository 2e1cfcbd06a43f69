"""Where a table lies among a file's rows: its title, its header and its first row of data."""

import warnings
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path

from qdiffuse.io.tables.cells import Cell, Row, is_number, parse_number, text_of, unprotect

_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 50_000


@dataclass(frozen=True)
class TableLayout:
    """A table's column names and its first rows of data, from which its shape is inferred.

    Attributes:
        names: The header's cells, or None without a header.
        sample: The first rows of data.
    """

    names: list[str] | None
    sample: list[Row]

    @property
    def places(self) -> list[int]:
        """The columns, from 0, that hold anything."""
        rows: list[Iterable[Cell]] = [self.names or [], *(cells for _, cells in self.sample)]
        return sorted({place for cells in rows for place in _filled(cells)})

    def name(self, place: int) -> str:
        return self.names[place] if self.names and place < len(self.names) else ""


def find_layout(path: Path, rows: Iterable[Row], header: int | None, known: Collection[str]) -> TableLayout:
    """Find the header and the first rows of data, given a file's rows without the blank ones.

    Args:
        header: The header's row, 0 for none, or None to find it.
        known: Names that the header is expected to have.
    """
    sample = _sample(row for row in rows if row[0] >= (header or 0))
    if header and (not sample or sample[0][0] != header):
        raise ValueError(f"{path}, row {header}: it is empty, so it cannot be the --header")
    if not sample:
        raise ValueError(f"{path} has no rows of data")
    if header:
        return _layout(path, sample[0], sample[1:])
    numeric = _numeric_places(sample)
    first = next((at for at, (_, cells) in enumerate(sample) if _is_data(cells, numeric)), len(sample))
    named = None if header == 0 else _row_with(known, sample[: first + 1])
    heading: Row | None
    if named is not None:
        titles, heading, body = sample[:named], sample[named], sample[named + 1 :]
    elif not numeric:
        titles, heading, body = ([], None, sample) if header == 0 else ([], sample[0], sample[1:])
    else:
        titles, heading, body = _divide(path, sample, first, numeric, header is None)
    if titles:
        numbers = f"row {titles[0][0]}" if len(titles) == 1 else f"rows {titles[0][0]} to {titles[-1][0]}"
        warnings.warn(
            f"{path}, {numbers}: {_shown(titles[0][1])} is taken for a title, and left out (see --header)",
            stacklevel=2,
        )
    return _layout(path, heading, body)


def _layout(path: Path, heading: Row | None, body: list[Row]) -> TableLayout:
    if not body:
        raise ValueError(f"{path} has no rows of data")
    names = None if heading is None else [unprotect(text_of(cell), is_name=True) for cell in heading[1]]
    return TableLayout(names, body)


def _sample(rows: Iterable[Row]) -> list[Row]:
    sample, cells = [], 0
    for row in islice(rows, _SAMPLE_ROWS):
        sample.append(row)
        if (cells := cells + len(row[1])) > _SAMPLE_CELLS and len(sample) > 8:
            break
    return sample


def _filled(cells: Iterable[Cell]) -> set[int]:
    return {place for place, cell in enumerate(cells) if text_of(cell)}


def _numbers(cells: list[Cell]) -> frozenset[int]:
    return frozenset(place for place, cell in enumerate(cells) if is_number(cell))


def _numeric_places(sample: list[Row]) -> frozenset[int]:
    """The numeric columns: of the rows' patterns of number cells, the one that covers the most cells."""
    patterns = Counter(_numbers(cells) for _, cells in sample)
    return max(patterns, key=lambda pattern: patterns[pattern] * len(pattern))


def _is_data(cells: list[Cell], numeric: frozenset[int]) -> bool:
    return 2 * len(_numbers(cells) & numeric) > len(numeric)


def _row_with(known: Collection[str], rows: list[Row]) -> int | None:
    for at, (_, cells) in reversed(list(enumerate(rows))):
        texts = {unprotect(text_of(cell), is_name=True) for cell in cells}
        if any(name in texts and not is_number(name) for name in known):
            return at
    return None


def _divide(
    path: Path, sample: list[Row], first: int, numeric: frozenset[int], may_have_header: bool
) -> tuple[list[Row], Row | None, list[Row]]:
    """The titles, the header and the data. A row that may be faulty data is never taken for a title."""
    above, body = sample[:first], sample[first:]
    width = len(_filled(body[0][1]))

    def is_title(cells: list[Cell]) -> bool:
        beside_index = _filled(cells) == {1} and _filled(body[0][1]) == {0, 1}
        return len(_filled(cells)) == 1 < width and not _numbers(cells) and not beside_index

    def is_header(cells: list[Cell]) -> bool:
        return not _numbers(cells) and not is_title(cells)

    if may_have_header:
        at = next((at for at in reversed(range(first)) if is_header(above[at][1])), None)
        if at is not None and (at == first - 1 or len(_filled(above[at][1])) >= width):
            if at > 0 and above[at - 1][0] == above[at][0] - 1 and numeric <= _filled(above[at - 1][1]):
                upper, lower = above[at - 1][0], above[at][0]
                raise ValueError(
                    f"{path}: row {upper} ({_shown(above[at - 1][1])}) and row {lower} "
                    f"({_shown(above[at][1])}) may each be the header: "
                    f"give --header {lower}, or --header {upper} --ignore-row {lower}"
                )
            return above[:at], above[at], sample[at + 1 :]
        _refuse_numbers_as_names(path, body, numeric)
    titles = next(at for at, (_, cells) in enumerate(sample) if not is_title(cells))
    return sample[:titles], None, sample[titles:]


def _refuse_numbers_as_names(path: Path, body: list[Row], numeric: frozenset[int]) -> None:
    """Raise if the first row may be a header such as 0, 1, 2 or 2021, 2022, so that the user decides."""

    def is_sequence(cells: list[Cell]) -> bool:
        values = [parse_number(cells[place], ".") for place in sorted(numeric & _numbers(cells))]
        whole = [value for value in values if value is not None and value.is_integer()]
        gaps = {later - earlier for earlier, later in pairwise(whole)}
        even = len(whole) == len(values) and len(gaps) == 1 and min(gaps) > 0
        return even and (len(whole) > 2 or gaps == {1})

    number, cells = body[0]
    if is_sequence(cells) and len(body) > 1 and not is_sequence(body[1][1]):
        raise ValueError(
            f"{path}, row {number}: {_shown(cells)} may be names or data: "
            f"give --header {number} for names, or --header 0 for data"
        )


def _shown(cells: list[Cell]) -> str:
    text = ", ".join(filter(None, map(text_of, cells)))
    return repr(text if len(text) <= 40 else f"{text[:40]}…")

"""Every cell of a table that cannot be read, with the options that lose the least by settling it."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from qdiffuse.base.checks import listed
from qdiffuse.io.problems import Problem, Unsettled, counted, flag, refusal
from qdiffuse.io.tables.cells import LABEL_NAMES, SUMS, code_of, is_amount, is_date, is_number, yes_or_no
from qdiffuse.io.tables.scan import TableScan

_FEW = 5
"""So many rows or texts are named one by one in a remedy, and so many columns with gaps get a line each."""
_MOST_NAMED = 100
"""So many columns with gaps are counted in a message."""
_MOST_CATEGORIES = 64
"""A column with more texts is more likely one of names, dates or notes."""
_MOST_STRAY = 20
"""So many texts among a column's numbers can still be named as --missing."""
_FEW_LEVELS = 12
"""With so few distinct cells, numbers among texts are categories too, as in 1, 2, 3+."""


def rows_to_keep(scan: TableScan, drop_incomplete: bool, known: Mapping[int, Sequence[str]]) -> NDArray:
    """Mark the rows that are read, or raise with every problem of the table's cells.

    Args:
        known: For each coded column of a model that the table is to match, by its place, the model's texts.
    """
    review = _Review(scan, drop_incomplete)
    problems = [*review.overlong_rows(), *review.columns(), *review.unknown_texts(known), *review.gaps()]
    if problems := problems or list(review.last_label()):
        raise Unsettled(problems)
    return review.keep


class _Review:
    """Each check applies its remedies to ``keep`` and ``places``, and so to the checks after it."""

    def __init__(self, scan: TableScan, drop_incomplete: bool) -> None:
        self.scan, self.drop_incomplete = scan, drop_incomplete
        self.keep = np.ones(len(scan.rows), bool)
        self.places = list(scan.roles.values)
        self.missing = {place: scan.gaps(place) for place in scan.columns}

    def _without_rows(self, indices: Sequence[int] | NDArray, start: str, many: dict[str, object]) -> Problem:
        """Leave rows out by their numbers if they are few, and else by the remedy ``many``."""
        self.keep[indices] = False
        numbers = [self.scan.rows[index] for index in indices]
        return Problem(
            f"{start}, or leave the row out with --ignore-row {numbers[0]}",
            {"ignore_rows": numbers} if len(numbers) <= _FEW else many,
        )

    def overlong_rows(self) -> Iterator[Problem]:
        outside = self.scan.outside
        if outside and self.drop_incomplete:
            self.keep[list(outside)] = False
        elif outside:
            index, (place, text) = next(iter(outside.items()))
            column = f"give --ignore-column {place + 1}" if place in self.scan.layout.places else "mend it"
            yield self._without_rows(
                list(outside),
                f"{self.scan.where(index, place)}: {text[:60]!r} lies outside the table "
                f"({counted(len(outside), 'row')} with too many cells, which --drop-incomplete leaves out): "
                f"check the --separator, {column}",
                {"drop_incomplete": True},
            )

    def columns(self) -> Iterator[Problem]:
        """Stray texts in a column of numbers, whole columns of texts, and columns with too many gaps."""
        wordy: dict[int, str] = {}
        levels: dict[int, int] = {}
        for place in [place for place in self.places if place not in self.scan.roles.coded]:
            column, present = self.scan.columns[place], self.keep & ~self.missing[place]
            if not (texts := column.texts_in(present)):
                continue
            is_text = column.holding(texts) & present
            numbers = column.values[present & ~is_text]
            if not len(numbers) and yes_or_no(texts):
                continue
            if _are_stray(len(texts), int(is_text.sum()), numbers):
                yield self._stray(place, texts, np.flatnonzero(is_text))
            else:
                wordy[place] = texts[0]
                levels[place] = len(texts) + len(np.unique(column.values[~np.isnan(column.values)]))
        names = self._too_varied(levels)
        self.places = [place for place in self.places if place not in names]
        sparse = self._too_sparse()
        self.places = [place for place in self.places if place not in sparse]
        label = self._likely_label([place for place in wordy if place in self.places])
        ways = {label: "label_column"} | dict.fromkeys(names, "ignore_columns")
        for place in [place for place in wordy if place not in sparse]:
            way = ways.get(place, "category_columns")
            yield self._text_column(place, wordy[place], levels[place], way)
        for place in sorted(sparse):
            yield self._sparse_column(place)

    def _stray(self, place: int, texts: list[str], indices: NDArray) -> Problem:
        scan, layout, first = self.scan, self.scan.layout, indices[0]
        text = scan.columns[place].text_at(first)
        start = f"{scan.where(first, place)}: {text[:60]!r}"
        if scan.has_other_mark(text):
            cause = f"does not have the decimal mark {scan.decimal!r}", "use one mark, name it with --decimal"
        elif is_amount(text) and not is_number(text):
            cause = "is in a column of several units", "convert them to one"
        elif is_number(text):
            cause = "is not a finite number", "mend it"
        elif first == 0 and layout.may_lack_header and len(layout.sample[0][1]) >= layout.places[-1]:
            raise refusal(
                f"{start} is not a number, so the row may be the header: give --header {scan.rows[0]}, "
                f"or leave it out with --ignore-row {scan.rows[0]}",
                header=scan.rows[0],
            )
        else:
            cause = "is not a number", "mend it, name it with --missing"
        return self._without_rows(
            indices,
            f"{start} {cause[0]} ({len(indices):,} of {counted(len(self.keep), 'cell')}): {cause[1]}",
            {"missing": texts, "drop_incomplete": True},
        )

    def _too_varied(self, levels: dict[int, int]) -> set[int]:
        """The columns of texts that are no categories, but names, dates or notes. One column must remain."""
        if self.scan.roles.are_fixed:
            return set(levels)
        most = min(_MOST_CATEGORIES, max(_FEW, self.keep.sum() / 2))
        varied = {place for place, count in levels.items() if count > most or self._holds_dates(place)}
        return varied - {min(levels, key=levels.__getitem__)} if len(varied) == len(self.places) else varied

    def _holds_dates(self, place: int) -> bool:
        texts = self.scan.columns[place].texts_in(~self.missing[place])
        return 2 * sum(map(is_date, texts)) > len(texts)

    def _too_sparse(self) -> list[int]:
        """The columns to give up, emptiest first, while that keeps more cells and most rows have a gap."""
        gaps, total = self._gaps(), int(self.keep.sum())
        lacking = sum(gaps.values(), np.zeros(len(self.keep), int))
        if self.scan.roles.are_fixed or (self.drop_incomplete and (self.keep & (lacking == 0)).any()):
            return []
        candidates = sorted(set(gaps) - {self.scan.roles.label}, key=lambda place: -gaps[place].sum())
        best, most = 0, 0
        for count in range(min(len(candidates), len(self.places) - 1) + 1):
            if count:
                lacking = lacking - gaps[candidates[count - 1]]
            if (complete := int((self.keep & (lacking == 0)).sum())) < min(2, total):
                continue
            if (cells := complete * (len(self.places) - count)) > most:
                best, most = count, cells
            if 2 * complete >= total:
                break
        return candidates[:best]

    def _likely_label(self, coded: list[int]) -> int | None:
        """The only column of categories, or one that is named like a label, if values remain beside it."""
        if self.scan.roles.label is not None or len(self.places) < 2:
            return None
        whole = [place for place in coded if not (self.missing[place] & self.keep).any()]
        whole = [place for place in whole if not all(map(is_amount, self.scan.columns[place].texts))]
        named = (place for place in whole if self.scan.layout.name(place).casefold() in LABEL_NAMES)
        return next(named, whole[0] if len(whole) == len(coded) == 1 else None)

    def _text_column(self, place: int, text: str, levels: int, way: str) -> Problem:
        """``way`` is the likeliest of the three options that take a column of texts."""
        scan, column = self.scan, self.scan.layout.option(place)
        is_shut = {"category_columns": scan.roles.are_fixed, "label_column": scan.roles.label is not None}
        options = [*(name for name, shut in is_shut.items() if not shut), "ignore_columns"]
        others = " or ".join(flag(other) for other in options if other != way)
        hint = (
            ". To learn it as numbers, give all its cells one unit, and the file one decimal mark"
            * is_amount(text)
        )
        return Problem(
            f"{scan.where(scan.columns[place].texts[text][0], place)}: {text[:60]!r} is not a number "
            f"({counted(levels, 'distinct text')} in {counted(int(self.keep.sum()), 'row')}): "
            f"give {flag(way)} {column!r}" + (f", or else {others}" if others else "") + hint,
            {way: column if way == "label_column" else [column]},
        )

    def _sparse_column(self, place: int) -> Problem:
        column, rows = self.scan.layout.option(place), self.missing[place] & self.keep
        return Problem(
            f"{self._first_gap(place, rows)}: give --ignore-column {column!r}, "
            f"or else --drop-incomplete or --ignore-row {self.scan.rows[int(rows.argmax())]}",
            {"ignore_columns": [column]},
        )

    def unknown_texts(self, known: Mapping[int, Sequence[str]]) -> Iterator[Problem]:
        for place, wanted in known.items():
            column = self.scan.columns[place]
            present = column.texts_in(self.keep & ~self.missing[place])
            if texts := [text for text in present if code_of(text, wanted) is None]:
                indices = np.flatnonzero(column.holding(texts) & self.keep)
                yield self._without_rows(
                    indices,
                    f"{self.scan.where(indices[0], place)}: the model does not know {listed(texts)} "
                    f"({counted(len(indices), 'row')}), only {listed(wanted)}: name each with --missing",
                    {"missing": texts, "drop_incomplete": True},
                )

    def gaps(self) -> Iterator[Problem]:
        """Missing cells in the columns that remain."""
        scan, gaps = self.scan, self._gaps()
        incomplete = sum(gaps.values(), np.zeros(len(self.keep), bool))
        if self.drop_incomplete and (self.keep & ~incomplete).any():
            self.keep &= ~incomplete
            return
        drop = f"give --drop-incomplete, which keeps {(self.keep & ~incomplete).sum():,} of the rows"
        if len(gaps) > _FEW:
            counts = (f"{scan.layout.option(place)!r} ({rows.sum():,})" for place, rows in gaps.items())
            yield Problem(
                f"{self._first_gap(*next(iter(gaps.items())))}, and in all {len(gaps):,} columns have gaps, "
                f"{', '.join(islice(counts, _MOST_NAMED))}{', …' * (len(gaps) > _MOST_NAMED)}: "
                f"{drop}, or else --ignore-column for some",
                {"drop_incomplete": True},
            )
        else:
            for place, rows in gaps.items():
                column = f" or --ignore-column {scan.layout.option(place)!r}" * (place != scan.roles.label)
                yield Problem(
                    f"{self._first_gap(place, rows)}: {drop}, "
                    f"or else --ignore-row {scan.rows[int(rows.argmax())]}{column}",
                    {"drop_incomplete": True},
                )
        if self.drop_incomplete:
            yield Problem(f"{scan.grid.path} has no complete row")

    def _gaps(self) -> dict[int, NDArray]:
        """For each remaining column with gaps, whether each remaining row has one there."""
        scan, label = self.scan, self.scan.roles.label
        gaps = {place: self.missing[place] & self.keep for place in self.places}
        if label is not None:  # A label such as NA may be meant, so it only gives a warning.
            sure = [text for text in scan.columns[label].texts if not text or text in scan.missing]
            missing = self.missing[label] if self.drop_incomplete else scan.columns[label].holding(sure)
            gaps[label] = missing & self.keep
        return {place: rows for place, rows in sorted(gaps.items()) if rows.any()}

    def _first_gap(self, place: int, rows: NDArray) -> str:
        """Where a column's first gap is, what stands there, and how many gaps the column has."""
        column, first = self.scan.columns[place], int(rows.argmax())
        if not (text := column.text_at(first)):
            cause = "the cell is empty"
        elif text in self.scan.missing or np.isnan(column.values).all():
            cause = f"{text!r} stands for a missing value"
        else:
            cause = f"{text!r} is not a number"
        cells = counted(int(self.keep.sum()), "cell")
        return f"{self.scan.where(first, place)}: {cause} ({rows.sum():,} of {cells} missing)"

    def last_label(self) -> Iterator[Problem]:
        if (label := self.scan.roles.label) is None or not self.keep.any():
            return
        last = int(np.flatnonzero(self.keep)[-1])
        for text, indices in self.scan.columns[label].texts.items():
            if text.casefold() in SUMS and list(indices) == [last]:
                yield self._without_rows(
                    [last], f"{self.scan.where(last, label)}: {text!r} marks a row of sums: rename it", {}
                )


def _are_stray(texts: int, cells: int, numbers: NDArray) -> bool:
    """Whether ``texts`` distinct texts, in ``cells`` cells, are faults in a column of numbers."""
    if cells <= _FEW:
        return cells <= len(numbers)
    levels = len(np.unique(numbers)) + texts
    if texts <= _FEW:
        return levels > _FEW_LEVELS
    return texts <= _MOST_STRAY and 10 * cells <= len(numbers)

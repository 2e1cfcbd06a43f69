"""Every cell of a table that cannot be read, with the options that lose the least by settling it."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from qdiffuse.base.checks import listed
from qdiffuse.io.problems import Problem, Unsettled, counted, flag, refusal
from qdiffuse.io.tables.cells import LABEL_NAMES, SUMS, code_of, is_number, yes_or_no
from qdiffuse.io.tables.scan import TableScan

_FEW = 5
"""So many rows or texts are named one by one in a remedy."""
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
    problems = [*review.overlong_rows(), *review.texts(), *review.unknown_texts(known), *review.gaps()]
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

    def _spelled(self, place: int) -> str:
        return repr(self.scan.layout.option(place))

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

    def texts(self) -> Iterator[Problem]:
        """Texts among the values: stray ones in a column of numbers, and whole columns of them."""
        wordy: dict[int, list[str]] = {}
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
                wordy[place] = texts
        yield from self._text_columns(wordy)

    def _stray(self, place: int, texts: list[str], indices: NDArray) -> Problem:
        scan, first = self.scan, indices[0]
        text = scan.columns[place].text_at(first)
        start = f"{scan.where(first, place)}: {text[:60]!r}"
        if scan.has_other_mark(text):
            cause = f"does not have the decimal mark {scan.decimal!r}", "use one mark, name it with --decimal"
        elif is_number(text):
            cause = "is not a finite number", "mend it"
        elif (
            first == 0
            and scan.layout.may_lack_header
            and len(scan.layout.sample[0][1]) >= scan.layout.places[-1]
        ):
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

    def _text_columns(self, wordy: dict[int, list[str]]) -> Iterator[Problem]:
        scan, rows = self.scan, int(self.keep.sum())
        levels = {
            place: len(texts) + len(np.unique((values := scan.columns[place].values)[~np.isnan(values)]))
            for place, texts in wordy.items()
        }
        coded = [place for place in wordy if levels[place] <= min(_MOST_CATEGORIES, max(_FEW, rows / 2))]
        if scan.roles.are_fixed:
            coded = []
        elif not coded and len(wordy) == len(self.places):
            coded = [min(levels, key=levels.__getitem__)]
        self.places = [place for place in self.places if place not in wordy or place in coded]
        label = self._likely_label([place for place in coded if not self.missing[place].any()], len(coded))
        for place, texts in wordy.items():
            name, index = scan.layout.option(place), scan.columns[place].texts[texts[0]][0]
            ways = {"category_columns": [name], "label_column": name, "ignore_columns": [name]}
            best = (
                "label_column"
                if place == label
                else "category_columns"
                if place in coded
                else "ignore_columns"
            )
            closed = {
                best,
                *["label_column"] * (scan.roles.label is not None),
                *["category_columns"] * scan.roles.are_fixed,
            }
            others = " or ".join(flag(way) for way in ways if way not in closed)
            yield Problem(
                f"{scan.where(index, place)}: {texts[0][:60]!r} is not a number "
                f"({counted(levels[place], 'distinct text')} in {counted(rows, 'row')}): "
                f"give {flag(best)} {name!r}" + (f", or else {others}" if others else ""),
                {best: ways[best]},
            )

    def _likely_label(self, whole: list[int], coded: int) -> int | None:
        """The only column of categories, or one that is named like a label, if values remain beside it."""
        if self.scan.roles.label is not None or len(self.places) < 2:
            return None
        named = (place for place in whole if self.scan.layout.name(place).casefold() in LABEL_NAMES)
        return next(named, whole[0] if len(whole) == coded == 1 else None)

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
        scan, label = self.scan, self.scan.roles.label
        gaps = {place: self.missing[place] & self.keep for place in self.places}
        if label is not None:  # A label such as NA may be meant, so it only gives a warning.
            sure = [text for text in scan.columns[label].texts if not text or text in scan.missing]
            missing = self.missing[label] if self.drop_incomplete else scan.columns[label].holding(sure)
            gaps[label] = missing & self.keep
        gaps = {place: rows for place, rows in sorted(gaps.items()) if rows.any()}
        lacking, total = sum(gaps.values(), np.zeros(len(self.keep), int)), int(self.keep.sum())
        complete = self.keep & (lacking == 0)
        if self.drop_incomplete and complete.any():
            self.keep = complete
            return
        sparse = self._too_sparse(gaps, lacking)
        for place, rows in gaps.items():
            first = int(rows.argmax())
            yield Problem(
                f"{scan.where(first, place)}: {self._gap(first, place)} ({int(rows.sum()):,} of "
                f"{counted(total, 'cell')} missing): give --drop-incomplete, "
                f"or else --ignore-row {scan.rows[first]}"
                + ("" if place == label else f" or --ignore-column {self._spelled(place)}"),
                {"ignore_columns": [scan.layout.option(place)]}
                if place in sparse
                else {"drop_incomplete": True},
            )
        if self.drop_incomplete and not sparse and not complete.any():
            yield Problem(f"{scan.grid.path} has no complete row")

    def _gap(self, index: int, place: int) -> str:
        column = self.scan.columns[place]
        text = column.text_at(index)
        if not text:
            return "the cell is empty"
        if text in self.scan.missing or np.isnan(column.values).all():
            return f"{text!r} stands for a missing value"
        return f"{text!r} is not a number"

    def _too_sparse(self, gaps: dict[int, NDArray], lacking: NDArray) -> list[int]:
        """The columns to give up, emptiest first, while that keeps more cells and most rows have a gap."""
        if self.scan.roles.are_fixed:
            return []
        candidates = sorted(set(gaps) - {self.scan.roles.label}, key=lambda place: -gaps[place].sum())
        best, most = 0, 0
        for count in range(min(len(candidates), len(self.places) - 1) + 1):
            complete = int((self.keep & (lacking == 0)).sum())
            cells = complete * (len(self.places) - count) * (complete > (self.keep.sum() > 1))
            if cells > most:
                best, most = count, cells
            if 2 * complete >= self.keep.sum() and complete > 1:
                break
            if count < len(candidates):
                lacking = lacking - gaps[candidates[count]]
        return candidates[:best]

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

"""Reading a table, from its grid of cells to a :class:`Dataset`."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from qdiffuse.base.checks import listed, one_of, whole_number
from qdiffuse.base.warnings import warn
from qdiffuse.io.problems import Options, counted, refusal
from qdiffuse.io.tables.cells import LABEL_NAMES, CellGrid, Row, code_of, parse_number, text_of, yes_or_no
from qdiffuse.io.tables.columns import ColumnRoles, choose_columns, with_row_names
from qdiffuse.io.tables.faults import rows_to_keep
from qdiffuse.io.tables.layout import TableLayout, find_layout
from qdiffuse.io.tables.scan import ScannedColumn, TableScan, with_likeliest_mark
from qdiffuse.io.tables.suspects import warn_of_spellings, warn_of_suspects
from qdiffuse.models.space import DataSpace, labels_from_text, unnamed
from qdiffuse.models.training.dataset import Dataset


def read_table(grid: CellGrid, space: DataSpace | None, given: Options) -> Dataset:
    """See :func:`read_data` for the options. ``space`` is that of the model which the table is to fit."""
    if (decimal := given.get("decimal")) is not None:
        one_of("--decimal", decimal, ".,")
    header = whole_number("--header", given["header"], least=0) if "header" in given else grid.header
    skipped = {whole_number("--ignore-row", number) for number in given.get("ignore_rows", ())}

    def rows() -> Iterator[Row]:
        return (row for row in grid.rows() if row[0] not in skipped and any(map(text_of, row[1])))

    picked = [*given.get("ignore_columns", ()), given.get("label_column")]
    hints = (*picked, *given.get("category_columns", ()), *((space and space.columns) or ())[:1])
    layout = find_layout(grid.path, rows(), header, [one for one in hints if one and isinstance(one, str)])
    layout = with_row_names(grid, layout, picked)
    roles = choose_columns(grid.path, layout, given, space)
    known = _model_categories(roles, space)
    if space is not None:
        roles = replace(roles, coded=frozenset(known))
    if "shape" in given:
        _check_shape(grid, layout, roles, given["shape"])

    def scanned(mark: str) -> TableScan:
        return TableScan(grid, layout, roles, mark, list(map(str, given.get("missing", ())))).read(rows())

    sample = (text for place in roles.values if place not in roles.coded for text in layout.down(place))
    scan = with_likeliest_mark(scanned, sample) if decimal is None else scanned(decimal)
    keep = rows_to_keep(scan, bool(given.get("drop_incomplete")), known)
    for note in scan.notes:
        warn(note)
    _warn_of_left_out(scan, keep, skipped)
    return _dataset(scan, keep, known)


def _model_categories(roles: ColumnRoles, space: DataSpace | None) -> dict[int, tuple[str, ...]]:
    """The texts of a model's coded columns, by the places of those columns in this table."""
    categories = space and space.categories
    if space is None or not categories or len(roles.values) != space.size:
        return {}
    names = zip(roles.values, space.header[0], strict=True)
    return {place: categories[name] for place, name in names if name in categories}


def _check_shape(grid: CellGrid, layout: TableLayout, roles: ColumnRoles, shape: tuple[int, ...]) -> None:
    places, size = roles.values, math.prod(shape)
    if len(places) == size:
        return
    message = f"{grid.path} has {counted(len(places), 'column')} of values, and the --shape needs {size:,}"
    if len(places) != size + 1 or roles.label is not None:
        raise ValueError(message)
    named = (place for place in places if layout.name(place).casefold() in LABEL_NAMES)
    # A picture's corner is nearly constant, so of the two ends, the labels are the one that varies.
    end = max(places[0], places[-1], key=lambda place: 1 < len(set(layout.down(place))) <= 100)
    column = layout.option(next(named, end))
    raise refusal(f"{message}: give --label-column {column!r} if that holds the labels", label_column=column)


def _warn_of_left_out(scan: TableScan, keep: NDArray, skipped: set[int]) -> None:
    path = scan.grid.path
    if not keep.all():
        dropped = np.asarray(scan.rows)[~keep]
        warn(
            f"{path}: {len(dropped):,} of {counted(len(keep), 'row')} left out as incomplete: "
            f"{listed(dropped[:21].tolist())}"
        )
    if len(scan.layout.places) == 1:  # In a table of one column, a blank row may be a value that is missing.
        between = (row for above, below in pairwise(scan.rows) for row in range(above + 1, below))
        if blanks := [row for row in between if row not in skipped]:
            warn(f"{path}: blank rows, or empty cells of its one column, are left out: {listed(blanks)}")


def _dataset(scan: TableScan, keep: NDArray, known: dict[int, tuple[str, ...]]) -> Dataset:
    layout, roles = scan.layout, scan.roles
    data = np.empty((int(keep.sum()), len(roles.values)))
    coded: dict[int, tuple[str, ...]] = {}
    for at, place in enumerate(roles.values):
        column = scan.columns[place]
        if texts := column.texts_in(keep):
            coded[at] = known.get(place) or yes_or_no(texts) or _in_order(texts)
            warn_of_spellings(f"{scan.grid.path}, {layout.describe(place)}", coded[at])
            codes = {text: code for code, text in enumerate(coded[at])}
            codes |= {text: code_of(text, coded[at]) or 0 for text in texts if text not in codes}
            data[:, at] = _each_cell(column, codes, float)[keep]
        else:
            data[:, at] = column.values[keep]
    warn_of_suspects(scan, keep, data, [at for at in range(data.shape[1]) if at not in coded])
    names = tuple(layout.name(place) or unnamed(at) for at, place in enumerate(roles.values))
    categories = {names[at]: texts for at, texts in coded.items()} or None
    labels = label_column = None
    if roles.label is not None:
        column, label_column = scan.columns[roles.label], layout.name(roles.label) or None
        texts_down = _each_cell(column, {text: text for text in column.texts}, object)
        labels = labels_from_text(texts_down[keep].tolist())
    return Dataset(data, labels, names if layout.names or coded else None, label_column, categories)


def _in_order(texts: list[str]) -> tuple[str, ...]:
    """Numbers by their values, and then the other texts by the alphabet."""
    numbers = {text: parse_number(text, ".") for text in texts}
    return tuple(sorted(texts, key=lambda text: (numbers[text] is None, numbers[text] or 0, text)))


def _each_cell(column: ScannedColumn, meanings: dict, dtype: type) -> NDArray:
    cells: NDArray = np.zeros(len(column.numbers), dtype)
    for text in meanings.keys() & column.texts.keys():
        cells[column.texts[text]] = meanings[text]
    return cells

"""Which columns of a table are values, and which one holds the labels."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from qdiffuse.base.checks import listed
from qdiffuse.diffusion.space import DataSpace
from qdiffuse.io.tables.cells import text_of
from qdiffuse.io.tables.layout import TableLayout


@dataclass(frozen=True)
class ColumnRoles:
    """The indices, from 0, of the value columns in their order, and of the label column if there is one."""

    values: list[int]
    label: int | None


def choose_columns(
    path: Path, layout: TableLayout, label: str | None, ignored: Sequence[str], space: DataSpace | None
) -> ColumnRoles:
    """Decide which columns are values and which is the label. ``space`` matches them to a model's by name."""
    label_place = None if label is None else _place(path, layout, label, "--label-column")
    if label is None and space is not None and space.classes is not None:
        label_place = next(iter(_named(layout, space.header[1])), None)
    out = {label_place, *(_place(path, layout, name, "--ignore-column") for name in ignored)}
    values = [place for place in layout.places if place not in out]
    if layout.names is not None and space is not None and space.columns is not None:
        values = _matched(path, layout, values, space.columns)
    elif layout.names is not None:
        values = _with_names(path, layout, values)
    if not values:
        raise ValueError(f"{path} has no column of values beside the labels and the ignored ones")
    return ColumnRoles(values, label_place)


def describe(layout: TableLayout, place: int) -> tuple[str, str]:
    """Name a column in two ways: for an error message, and as the value of a command-line option."""
    name = layout.name(place)
    if not name or len(_named(layout, name)) > 1:
        return f"column {place + 1}", str(place + 1)
    return f"column {place + 1} ({name!r})", repr(name)


def _named(layout: TableLayout, name: str) -> list[int]:
    """The columns with this name, or else with this name in another case."""
    names = list(enumerate(layout.names or []))
    return [place for place, one in names if one == name] or [
        place for place, one in names if one.casefold() == text_of(name).casefold()
    ]


def _place(path: Path, layout: TableLayout, name: str, option: str) -> int:
    found = _named(layout, name)
    if len(found) > 1:
        numbers = " or ".join(str(place + 1) for place in found)
        raise ValueError(f"{path} has {len(found)} columns named {name!r}: give {option} {numbers}")
    last, digits = layout.places[-1] + 1, name.removeprefix("#")
    if digits.isdecimal() and 1 <= int(digits) <= last:
        if found and found[0] != int(digits) - 1:
            warnings.warn(
                f"{path}: {option} {name} is taken for the name of column {found[0] + 1}: "
                f"write '#{digits}' for column {digits}",
                stacklevel=2,
            )
        found.append(int(digits) - 1)
    if found:
        return found[0]
    names = f"one of {listed(layout.names)} or " if layout.names else ""
    lacking = "" if layout.names else " header, and so no"
    raise ValueError(
        f"{path} has no{lacking} column {name!r}: {option} takes {names}a number from 1 to {last}"
    )


def _matched(path: Path, layout: TableLayout, places: list[int], wanted: Sequence[str]) -> list[int]:
    values, free = [], set(places)
    exact: dict[str, list[int]] = {}
    for place in places:
        exact.setdefault(layout.name(place), []).append(place)
    for name in wanted:
        found = exact.get(name) or [place for place in _named(layout, name) if place in free]
        if len(found) != 1:
            raise ValueError(
                f"{path} must have one column {name!r}, as the model has, but has {len(found)}: "
                f"its columns of values are {listed([layout.name(place) for place in places])}"
            )
        values += found
    if extra := [describe(layout, place)[0] for place in sorted(free - set(values))]:
        warnings.warn(f"{path}: the model does not have {', '.join(extra[:20])}: left out", stacklevel=2)
    return values


def _with_names(path: Path, layout: TableLayout, places: list[int]) -> list[int]:
    if places[:1] == [0] and not layout.name(0) and _counts_rows(layout):
        warnings.warn(f"{path}, column 1: it has no name and counts the rows, so is left out", stacklevel=2)
        places = places[1:]
    counts = Counter(map(layout.name, places))
    for place in reversed(places):
        if not (name := layout.name(place)):
            row = next(
                number for number, cells in layout.sample if place < len(cells) and text_of(cells[place])
            )
            raise ValueError(
                f"{path}, row {row}, column {place + 1}: the header has no name for it: name it, leave it "
                f"out with --ignore-column {place + 1}, or check the --separator and the --header"
            )
        if counts[name] > 1:
            raise ValueError(
                f"{path}, column {place + 1}: an earlier column is also named {name!r}: "
                f"rename it, or leave it out with --ignore-column {place + 1}"
            )
    return places


def _counts_rows(layout: TableLayout) -> bool:
    """Whether the first column is an index, as pandas and R write one."""
    found = [text_of(cells[0]) for _, cells in layout.sample]
    return any(found == [str(start + k) for k in range(len(found))] for start in (0, 1))

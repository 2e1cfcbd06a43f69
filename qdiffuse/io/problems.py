"""What keeps a file from being read, and the search for options that settle all of it at once.

A reader raises :class:`Unsettled` with the problems that it can see, each with the options that would settle
it. One problem can hide others: until the header is known, no column is. So :func:`settled` reads again with
those options until the file goes in, and then reports everything that it met on the way.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from qdiffuse.base.warnings import QdiffuseWarning, warn

Options = Mapping[str, Any]
"""Arguments of :func:`read_data`, by name."""
Result = TypeVar("Result")

_MOST_READINGS, _MOST_LINES = 16, 100


@dataclass(frozen=True)
class Problem:
    """One line for the user, and the likeliest options to settle it. None may, if the file must be mended."""

    message: str
    remedy: Options = field(default_factory=dict)


class Unsettled(ValueError):
    """The problems of a file.

    Attributes:
        remedy: Options to add, with which the file was seen to be read. Empty if none were found.
    """

    def __init__(self, problems: Sequence[Problem], remedy: Options | None = None) -> None:
        super().__init__(problems, remedy)
        self.problems, self.remedy = list(problems), dict(remedy or {})

    def lines(self) -> list[str]:
        messages = [problem.message for problem in self.problems]
        if len(messages) == 1:
            return messages
        more = [f"and {len(messages) - _MOST_LINES:,} more"] if len(messages) > _MOST_LINES else []
        return [f"{len(messages):,} problems:", *(f"- {line}" for line in messages[:_MOST_LINES] + more)]

    def __str__(self) -> str:
        call = ", ".join(f"{name}={value!r}" for name, value in self.remedy.items())
        return "\n".join(self.lines() + ([f"read_data reads it if you also give: {call}"] if call else []))


class Suspicion(QdiffuseWarning):
    """Something that is read as data, but does not look like it. ``remedy`` would leave it out."""

    def __init__(self, message: str, remedy: Options | None = None) -> None:
        super().__init__(message)
        self.problem = Problem(message, remedy or {})


def refusal(message: str, **remedy: Any) -> Unsettled:
    """The error for a single problem."""
    return Unsettled([Problem(message, remedy)])


def suspect(message: str, **remedy: Any) -> None:
    warn(Suspicion(message, remedy))


def settled(read: Callable[[Options], Result], given: Options) -> Result:
    """Return ``read(given)``, or raise one :class:`Unsettled` with every problem and one remedy for all."""
    try:
        return read(given)
    except Unsettled as error:
        found = error.problems
    problems: list[Problem] = []
    remedy: Options = {}
    proven: Unsettled | None = None
    for _ in range(_MOST_READINGS):
        problems += [problem for problem in found if problem not in problems]
        before, remedy = remedy, merged(remedy, *(problem.remedy for problem in found))
        if remedy == before:
            break
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                read(merged(given, remedy))
        except ValueError as error:
            found = error.problems if isinstance(error, Unsettled) else [Problem(str(error))]
        else:  # The user has to run it again anyway, so what looks like no data is settled too.
            proven = Unsettled(problems, remedy)
            doubts = [one.message.problem for one in caught if isinstance(one.message, Suspicion)]
            found = [problem for problem in doubts if problem.remedy]
    if proven is None:
        raise Unsettled(problems)
    repeated = [name for name, value in proven.remedy.items() if isinstance(value, list) and name in given]
    raise Unsettled(proven.problems, merged({name: given[name] for name in repeated}, proven.remedy))


def merged(*parts: Options) -> dict[str, Any]:
    """Join options. Lists add up, a later single value replaces an earlier one, and ignoring wins."""
    joined: dict[str, Any] = {}
    for part in parts:
        for name, value in part.items():
            joined[name] = (
                list(dict.fromkeys([*joined.get(name, []), *value])) if isinstance(value, list) else value
            )
    ignored = joined.get("ignore_columns", [])
    if joined.get("category_columns") and ignored:
        joined["category_columns"] = [name for name in joined["category_columns"] if name not in ignored]
    return {name: value for name, value in joined.items() if name != "category_columns" or value}


def flag(name: str) -> str:
    """An argument of :func:`read_data`, as the command line spells it."""
    return "--" + name.replace("columns", "column").replace("rows", "row").replace("_", "-")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"

"""What the commands print: results, and how to go on after an interruption."""

import math
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import click


def print_rows(rows: Mapping[str, object]) -> None:
    width = max(map(len, rows))
    for name, value in rows.items():
        click.echo(f"{name:<{width}}  {value}")


def from_log(log_value: float) -> str:
    """Format a number given by its natural log, which may lie beyond the range of floats."""
    exponent = math.floor(log_value / math.log(10))
    mantissa, carry = f"{math.exp(log_value - exponent * math.log(10)):.1e}".split("e")
    return f"{mantissa}e{exponent + int(carry):+03d}"


class Interrupted(click.ClickException):
    exit_code = 130


@contextmanager
def keeping(folder: Path) -> Iterator[Path]:
    """Remove ``folder`` once the block has succeeded. On Ctrl-C, say how to go on from it."""
    if folder.exists():
        click.echo(f"found unfinished work in {folder}", err=True)
    try:
        yield folder
    except KeyboardInterrupt:
        if not folder.exists():
            raise
        raise Interrupted(
            f"interrupted. {folder} holds the work so far: repeat the command to go on"
        ) from None
    shutil.rmtree(folder, ignore_errors=True)

"""The folder in which a command keeps unfinished work."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click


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

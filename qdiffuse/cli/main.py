"""The ``qdiffuse`` command. Each subcommand imports the library when it runs, so that help is instant."""

import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import click

from qdiffuse.cli.draw import draw
from qdiffuse.cli.evaluate import evaluate
from qdiffuse.cli.resources import resources
from qdiffuse.cli.sample import sample
from qdiffuse.cli.train import train
from qdiffuse.cli.tune import tune


@click.group(
    commands=[sample, train, tune, evaluate, draw, resources],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(package_name="qdiffuse")
def commands() -> None:
    """Sample diffusion models through dilated quantum circuits."""


def main(args: Sequence[str] | None = None) -> None:
    """Run a command. Bad input ends in one line that names the cause, and a status other than 0."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: click.echo(f"warning: {message}", err=True)
            commands.main(args, prog_name="qdiffuse", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except click.Abort:
        _fail("interrupted", 130)
    except (ValueError, OSError, ImportError, MemoryError, OverflowError) as error:
        _fail(str(error) or type(error).__name__, 1)


def _fail(cause: str, status: int) -> NoReturn:
    click.echo(f"error: {' '.join(cause.split())}", err=True)
    sys.exit(status)

"""The options for reading data, and the command line that is printed when a file needs more of them."""

import os
import shlex
import subprocess
import sys
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

import click


def _repeated(flag: str, name: str, metavar: str, text: str, kind: type = str) -> Callable:
    return click.option(
        flag, name, metavar=metavar, type=kind, multiple=True, help=f"{text} May be repeated."
    )


_OPTIONS = (
    click.option("--label-column", metavar="COLUMN", help="A table's labels: a name, or a number from 1."),
    _repeated("--category-column", "category_columns", "COLUMN", "Learn its texts as categories."),
    _repeated("--ignore-column", "ignore_columns", "COLUMN", "Leave it out."),
    _repeated("--ignore-row", "ignore_rows", "ROW", "A row to leave out, from 1.", int),
    click.option(
        "--drop-incomplete", is_flag=True, help="Leave out rows with a missing value or extra cells."
    ),
    _repeated("--missing", "missing", "TEXT", "Another code for a missing value, such as -999."),
    click.option("--header", metavar="ROW", type=int, help="The row with the names, or 0 for none."),
    click.option("--separator", help="One character, tab or space."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", help="Such as cp1250."),
    click.option("--sheet", help="The name of a workbook's sheet."),
    click.option("--shape", metavar="[Cx]HxW", help="Read each row as a picture, such as 28x28."),
    click.option("--size", metavar="SIDE|WxH", help="Stretch every picture in a folder to this size."),
    click.option(
        "--background", type=click.Choice(["white", "black"]), help="Behind a picture's clear parts."
    ),
    click.option("--labels", metavar="FILE", help="An IDX file, .npy file or table with the labels."),
    click.option("--array", metavar="NAME", help="The data in an .npz file."),
    click.option("--label-array", metavar="NAME", help="The labels in an .npz file."),
)


def data_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options of :func:`read_data`. The command gets those that were given as one ``reading``."""

    @wraps(command)
    def gathering(**settings: Any) -> None:
        values = {name: settings.pop(name) for name in names}
        given = {
            name: value for name, value in values.items() if value is not False and value not in (None, ())
        }
        command(reading=given, **settings)

    probe = click.Command(None)
    for option in reversed(_OPTIONS):
        option(gathering)
        option(probe)
    names = [str(parameter.name) for parameter in probe.params]
    return gathering


class DataCommand(click.Command):
    """A command that lists all problems of its data, and then itself with the options that settle them."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["typed"] = args.copy()
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        from qdiffuse.io.problems import Unsettled

        try:
            return super().invoke(ctx)
        except Unsettled as error:
            click.echo("error: " + "\n".join(error.lines()), err=True)
            if error.remedy:
                click.echo("This command reads it, with the likeliest of those options:", err=True)
                click.echo(f"  {self._with(ctx, error.remedy)}", err=True)
            sys.exit(1)

    def _with(self, ctx: click.Context, remedy: Mapping[str, Any]) -> str:
        """The command as it was typed, with more options. Of two values for one option, the later counts."""
        flags, added = {one.name: one.opts[0] for one in self.params}, []
        for name, value in remedy.items():
            if value is True:
                added.append(flags[name])
                continue
            for one in value if isinstance(value, list) else [value]:
                if not isinstance(value, list) or one not in ctx.params[name]:
                    by_number = "column" in name and isinstance(one, int)  # A name may be a number too.
                    added += [flags[name], f"#{one}" if by_number else str(one)]
        typed = ctx.meta["typed"]
        end = typed.index("--") if "--" in typed else len(typed)
        words = [*ctx.command_path.split(), *typed[:end], *added, *typed[end:]]
        return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)

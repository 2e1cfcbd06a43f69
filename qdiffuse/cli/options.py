"""Arguments and options that several commands share."""

from collections.abc import Callable
from functools import wraps
from itertools import cycle, islice
from typing import Any

import click

model_argument = click.argument("model", default="digits")
seed_option = click.option("--seed", type=int, default=0, help="Fixes all random draws.")
steps_option = click.option("--steps", type=int, help="Steps from noise to data.  [default: the model's]")
device_option = click.option("--device", default="lightning.qubit", help="The name of a PennyLane device.")
dilation_option = click.option(
    "--dilation", type=click.Choice(["paper", "compact"]), help="The kind of circuit.  [default: the model's]"
)
unit_option = click.option(
    "--unit",
    type=float,
    help="The compact dilation's U: larger succeeds more often.  [default: by the steps]",
)
tolerance_option = click.option(
    "--tolerance", type=float, help="Relative error of one hop; it sets the chain.  [default: 0.0001]"
)
quiet_option = click.option("--quiet", "-q", is_flag=True, help="Show no progress bar.")
workers_option = click.option("--workers", type=int, default=1, help="Local processes to share the work.")
labels_option = click.option(
    "--label", "labels", multiple=True, help="A label to draw. Repeat it for several, which take turns."
)
clip_option = click.option("--clip", is_flag=True, help="Clip images to the range of the training data.")

_OUTPUT_OPTIONS = (
    click.option("--out", help="Where to write the samples: .npy, .npz, .csv, or a new folder for PNGs."),
    click.option("--plot", help="Where to draw them."),
    click.option("--per-row", type=click.IntRange(1), help="Images in a row of --plot.  [default: a square]"),
)
_DATA_OPTIONS = (
    click.option("--label-column", metavar="COLUMN", help="A table's labels: a name, or a number from 1."),
    click.option(
        "--ignore-column",
        "ignore_columns",
        metavar="COLUMN",
        multiple=True,
        help="Leave it out. May be repeated.",
    ),
    click.option(
        "--ignore-row",
        "ignore_rows",
        metavar="ROW",
        type=int,
        multiple=True,
        help="A row to leave out, from 1.",
    ),
    click.option("--header", metavar="ROW", type=int, help="The row with the names, or 0 for none."),
    click.option("--separator", help="One character, tab or space."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", help="Such as cp1250."),
    click.option("--sheet", help="The name of a workbook's sheet."),
    click.option("--size", metavar="SIDE|WxH", help="Stretch every picture in a folder to this size."),
    click.option(
        "--background", type=click.Choice(["white", "black"]), help="Behind a picture's clear parts."
    ),
    click.option("--labels", metavar="FILE", help="The labels of an IDX or .npy file."),
)


def in_turn(labels: tuple[str, ...], n: int) -> list[str] | None:
    """The labels of n samples, for ``--label``."""
    from qdiffuse.base.checks import require_memory

    require_memory(f"-n {n:,}", 64 * n * bool(labels), "ask for fewer")
    return list(islice(cycle(labels), max(n, 0))) if labels else None


def output_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options that say where samples go."""
    for option in reversed(_OUTPUT_OPTIONS):
        option(command)
    return command


def data_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options of :func:`read_data`. The command gets those that were given as one ``reading``."""

    @wraps(command)
    def gathering(**settings: Any) -> None:
        given = {name: settings.pop(name) for name in names}
        command(reading={name: value for name, value in given.items() if value not in (None, ())}, **settings)

    probe = click.Command(None)
    for option in reversed(_DATA_OPTIONS):
        option(gathering)
        option(probe)
    names = [str(parameter.name) for parameter in probe.params]
    return gathering

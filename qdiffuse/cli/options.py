"""Arguments and options that several commands share."""

from collections.abc import Callable
from itertools import cycle, islice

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
repetition_option = click.option(
    "--repetition-time", type=float, default=3e-4, help="Seconds from one shot's start to the next one's."
)
job_limit_option = click.option("--job-limit", type=int, default=10**7, help="The most shots in one job.")

_OUTPUT_OPTIONS = (
    click.option("--out", help="Where to write the samples: .npy, .npz, .csv, or a new folder for PNGs."),
    click.option("--plot", help="Where to draw them."),
    click.option("--per-row", type=click.IntRange(1), help="Images in a row of --plot.  [default: a square]"),
)


def in_turn(labels: tuple[str | int, ...], n: int) -> list[str | int] | None:
    """The labels of n samples, for ``--label``, or their components."""
    from qdiffuse.base.checks import require_memory

    require_memory(f"-n {n:,}", 64 * n * bool(labels), "ask for fewer")
    return list(islice(cycle(labels), max(n, 0))) if labels else None


def output_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options that say where samples go."""
    for option in reversed(_OUTPUT_OPTIONS):
        option(command)
    return command

"""``qdiffuse train``."""

import math
from dataclasses import replace
from typing import Any

import click

from qdiffuse.cli import options
from qdiffuse.cli.data import DataCommand, data_options
from qdiffuse.cli.report import keeping, print_rows

_ALL = ""


@click.command(cls=DataCommand)
@click.argument("data")
@click.option("--out", required=True, help="The folder for the model.")
@click.option(
    "--score",
    type=click.Choice(["mixture", "mlp", "unet", "field"]),
    default="mixture",
    help="The kind of score.",
)
@click.option(
    "--schedule", type=click.Choice(["ve", "linear", "cosine"]), default="ve", help="The noise schedule."
)
@click.option(
    "--kind",
    "kinds",
    metavar="[COLUMN=]KIND",
    multiple=True,
    callback=lambda _, __, given: _kinds(given),
    help="real, whole, coded or raw, for one column or for all.  [default: by its values]",
)
@click.option(
    "--keep-range",
    "ranges",
    metavar="COLUMN[=LOW:HIGH]",
    multiple=True,
    callback=lambda _, __, given: dict(map(_range, given)),
    help="Keep a column's samples within the range of its data, or the one given.",
)
@click.option("--keep-ranges", is_flag=True, help="Keep every column within the range of its data.")
@click.option(
    "--latent",
    type=int,
    help="Fit the mixture to an autoencoder's code of this many values. --width, --iterations, --batch-size, "
    "--learning-rate and --ema are then the autoencoder's.",
)
@click.option("--components", type=int, help="Gaussians for each class.  [default: chosen by validation]")
@click.option("--rank", type=int, help="Principal axes of each Gaussian.  [default: 16 or all]")
@click.option("--width", type=int, help="A network's hidden units or channels.  [default: 128 or 16]")
@click.option("--depth", type=int, help="A network's residual blocks.  [default: 4 or 3]")
@click.option(
    "--iterations", type=int, help="Optimiser steps.  [default: 1000 mixture, 3000 mlp, 2000 unet, 100 field]"
)
@click.option("--batch-size", type=int, help="Items in each step.  [default: 256, or 64 for unet]")
@click.option("--learning-rate", type=float, help="Adam's largest step size.  [default: 0.003 or 0.002]")
@click.option("--ema", type=float, help="Decay of the weights' average.  [default: 0.999, or 0 for mixture]")
@click.option("--validation", type=float, default=0.1, help="The share of items kept back for validation.")
@options.seed_option
@data_options
@click.option("--no-labels", is_flag=True, help="Train without the labels that DATA has.")
@click.option("--overwrite", is_flag=True, help="Replace a model that is already in the folder.")
@options.quiet_option
def train(
    data: str,
    out: str,
    reading: dict[str, Any],
    kinds: dict[str, str],
    ranges: dict[str, Any],
    keep_ranges: bool,
    no_labels: bool,
    overwrite: bool,
    quiet: bool,
    **settings: Any,
) -> None:
    """Train a model by denoising score matching.

    DATA is a table (text, a workbook or Parquet), a folder of pictures whose subfolders are labels, an IDX,
    .npy or .npz file, or one of the names digits, mnist and moons. If it needs options, the command lists
    why, and prints itself with them. An interrupted run goes on when you repeat the command.
    """
    import qdiffuse as qd
    from qdiffuse.base.checks import listed
    from qdiffuse.diffusion.checkpoint import check_destination

    folder = check_destination(out, overwrite)
    dataset = qd.read_data(data, **reading)
    if no_labels:
        dataset = replace(dataset, labels=None, label_column=None)
    settings["kinds"] = _for_columns(kinds, dataset) or None
    settings["ranges"] = _for_columns(({_ALL: None} if keep_ranges else {}) | ranges, dataset)
    with keeping(folder / "unfinished-training") as state:
        model = qd.fit(dataset, resume=state, progress=not quiet, **settings)
        model.save(folder, overwrite)
    coder = model.space.coder.config().get("autoencoder")
    print_rows(
        {
            "data": f"{len(dataset.data):,} items of shape {model.shape}",
            **({} if dataset.columns is None else {"columns": listed(dataset.columns)}),
            **_rules(model.space),
            "labels": "none" if model.classes is None else f"{len(model.classes):,}: {listed(model.classes)}",
            **({} if coder is None else {"autoencoder's loss": _losses(coder["history"])}),
            "score": ", ".join(
                [model.score.kind, *(f"{key} {value}" for key, value in model.score.config().items())]
            ),
            "validation loss": _losses(model.history),
            "wrote": folder,
        }
    )


def _losses(history: list[dict[str, float]]) -> str:
    best = min(history, key=lambda record: record["validation_loss"])
    return (
        f"{history[0]['validation_loss']:.4f} at the start, "
        f"{best['validation_loss']:.4f} at iteration {best['iteration']}, which was kept"
    )


def _kinds(given: tuple[str, ...]) -> dict[str, str]:
    return {column: kind for column, _, kind in (text.rpartition("=") for text in given)}


def _range(text: str) -> tuple[str, tuple[float | None, ...] | None]:
    column, _, ends = text.rpartition("=")
    if not column:
        return text, None
    try:
        low, high = (float(end) if end else None for end in ends.split(":"))
    except ValueError:
        raise click.BadParameter(f"write a range as in age=0:120 or age=0:, not {text!r}") from None
    return column, (low, high)


def _for_columns(given: dict[str, Any], dataset: Any) -> dict[Any, Any]:
    """Settings by column, as ``fit`` takes them. A number that is no column's name counts from 1."""
    size, named = math.prod(dataset.data.shape[1:]), dict(given)
    every: dict[Any, Any] = dict.fromkeys(range(size), named.pop(_ALL)) if _ALL in named else {}
    places = {f"{mark}{place + 1}": place for place in range(size if named else 0) for mark in ("", "#")}
    places |= {name: place for place, name in enumerate(dataset.columns or ())}
    return every | {places.get(column, column): value for column, value in named.items()}


def _rules(space: Any) -> dict[str, str]:
    """The columns that were given each treatment."""
    from qdiffuse.base.checks import listed

    tests = {
        "whole numbers": lambda rule: rule.whole,
        "only values seen": lambda rule: rule.levels,
        "kept to a range": lambda rule: rule.high < math.inf or rule.low not in (-math.inf, 0, 1),
        "never negative": lambda rule: rule.high == math.inf and rule.low in (0, 1),
        "outliers or far groups": lambda rule: rule.knots and not rule.levels,
    }
    names = space.columns or range(1, space.size + 1)
    found = {
        title: [names[place] for place, rule in space.rules.items() if test(rule)]
        for title, test in tests.items()
    }
    return {title: listed(columns) for title, columns in found.items() if columns}

"""``qdiffuse train``."""

from typing import Any

import click

from qdiffuse.cli import options
from qdiffuse.cli.report import print_rows


@click.command()
@click.argument("data")
@click.option("--out", required=True, help="The folder for the model.")
@click.option("--score", type=click.Choice(["mixture"]), default="mixture", help="The kind of score.")
@click.option(
    "--schedule", type=click.Choice(["ve", "linear", "cosine"]), default="ve", help="The noise schedule."
)
@click.option("--components", type=int, help="Gaussians for each class.  [default: chosen by validation]")
@click.option("--rank", type=int, help="Principal axes of each Gaussian.  [default: 16 or all]")
@click.option("--iterations", type=int, default=1000, help="Optimiser steps.")
@click.option("--batch-size", type=int, default=256, help="Items in each step.")
@click.option("--learning-rate", type=float, default=3e-3, help="Adam's first step size.")
@click.option("--validation", type=float, default=0.1, help="The share of items kept back for validation.")
@options.seed_option
@click.option("--overwrite", is_flag=True, help="Replace a model that is already in the folder.")
@options.quiet_option
def train(data: str, out: str, overwrite: bool, quiet: bool, **settings: Any) -> None:
    """Train a model by denoising score matching.

    DATA is an .npy file, an .npz file with the arrays data and labels, or the name digits.
    """
    import qdiffuse as qd
    from qdiffuse.diffusion.checkpoint import check_destination
    from qdiffuse.io.reading import read_data

    folder = check_destination(out, overwrite)
    dataset = read_data(data)
    model = qd.fit(dataset.data, dataset.labels, progress=not quiet, **settings)
    model.save(folder, overwrite)
    best = min(model.history, key=lambda record: record["validation_loss"])
    print_rows(
        {
            "data": f"{len(dataset.data):,} items of shape {model.shape}",
            "score": ", ".join(
                [model.score.kind, *(f"{key} {value}" for key, value in model.score.config().items())]
            ),
            "validation loss": f"{model.history[0]['validation_loss']:.4f} at the start, "
            f"{best['validation_loss']:.4f} at iteration {best['iteration']}, which was kept",
            "wrote": folder,
        }
    )

"""``qdiffuse tune``."""

from typing import Any

import click

from qdiffuse.cli import options
from qdiffuse.cli.report import claim, print_rows


@click.command()
@options.model_argument
@click.option("--out", required=True, help="The folder for the tuned model.")
@click.option("--steps", type=int, default=6, help="Steps from noise to data.")
@click.option("--sites", type=int, default=4, help="The length of the chain.")
@click.option("--iterations", type=int, default=300, help="Optimiser steps.")
@click.option("--batch-size", type=int, help="Samples in each step.  [default: by their size]")
@click.option("--learning-rate", type=float, default=0.05, help="Adam's first step size.")
@options.seed_option
@click.option("--overwrite", is_flag=True, help="Replace a model that is already in the folder.")
@options.quiet_option
def tune(model: str, out: str, overwrite: bool, quiet: bool, **settings: Any) -> None:
    """Train a model's steps for a smaller circuit.

    The gradient passes through the circuit, on the qdiffuse.torch device. MODEL is a bundled name (digits by
    default) or a folder. The tuned model samples on any device, always with these steps and this chain.
    """
    import qdiffuse as qd
    from qdiffuse.models.checkpoint import check_destination

    claim(folder := check_destination(out, overwrite), inside=True)
    tuned = qd.tune(qd.load(model), progress=not quiet, **settings)
    tuned.save(folder, overwrite)
    assert tuned.tuning is not None and tuned.tuning.losses is not None
    before, after = tuned.tuning.losses
    print_rows(
        {
            "circuit": f"{tuned.tuning.steps} steps on a chain of {tuned.tuning.chain.sites} sites",
            "mean squared error": f"{before:.2g} before and {after:.2g} after, against the full circuit",
            "wrote": folder,
        }
    )

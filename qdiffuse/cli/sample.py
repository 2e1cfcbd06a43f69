"""``qdiffuse sample``."""

from itertools import cycle, islice
from typing import Any

import click

from qdiffuse.cli import options
from qdiffuse.cli.report import from_log, print_rows


@click.command()
@options.model_argument
@click.option("-n", type=int, default=64, help="The number of samples.")
@options.steps_option
@options.seed_option
@click.option(
    "--label", "labels", multiple=True, help="A label to draw. Repeat it for several, which take turns."
)
@options.device_option
@options.tolerance_option
@click.option(
    "--form", type=click.Choice(["projector", "measure"]), default="projector", help="How to postselect."
)
@click.option("--clip", is_flag=True, help="Clip images to the range of the training data.")
@click.option("--out", help="Where to write the samples: .npy, or .npz with labels.")
@click.option("--plot", help="Where to draw them.")
@options.quiet_option
def sample(
    model: str,
    n: int,
    labels: tuple[str, ...],
    out: str | None,
    plot: str | None,
    quiet: bool,
    **settings: Any,
) -> None:
    """Draw samples through the circuit.

    MODEL is a folder or a bundled name, digits by default. With neither --out nor --plot, the results go to
    samples.npy and samples.png.
    """
    import qdiffuse as qd
    from qdiffuse.io.plots import check_picture
    from qdiffuse.io.writing import check_output, write_samples

    if out is None and plot is None:
        out, plot = "samples.npy", "samples.png"
    out_path, plot_path = (
        None if out is None else check_output(out),
        None if plot is None else check_picture(plot),
    )
    loaded = qd.load(model)
    wanted = list(islice(cycle(labels), max(n, 0))) if labels else None
    result = qd.sample(loaded, n, labels=wanted, progress=not quiet, **settings)
    if out_path:
        write_samples(result, out_path)
    if plot_path:
        qd.plot_samples(loaded, result, plot_path)
    print_rows(
        {
            "samples": f"{n:,} of shape {loaded.shape}",
            "device": f"{result.device}, {result.form} form",
            "qubits": f"{result.qubits}, with a chain of {result.chain.sites} sites",
            "steps": f"{result.steps}, with {result.refreshes} refreshes",
            "chain error": f"{result.error_estimate:.1e} (estimated, relative)",
            "time": f"{result.seconds:.2f} s, {1000 * result.seconds / n:.1f} ms a sample",
            "success probability": f"{from_log(float(result.log_success.median()))} (median, on hardware)",
            "wrote": ", ".join(str(path) for path in (out_path, plot_path) if path),
        }
    )

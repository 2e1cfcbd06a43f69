"""``qdiffuse collect``."""

from typing import Any

import click

from qdiffuse.cli import options
from qdiffuse.cli.report import claim, print_samples


@click.command()
@click.argument("folder")
@click.argument("counts")
@click.option("--reverse-bits", is_flag=True, help="The bit strings begin with c[0]. Qiskit's end with it.")
@click.option("--check/--no-check", default=True, help="Refuse counts that look like another job's.")
@options.clip_option
@options.output_options
@click.option("--errors", metavar="FILE.npy", help="Where to write the samples' standard errors.")
def collect(
    folder: str,
    counts: str,
    out: str | None,
    plot: str | None,
    per_row: int | None,
    errors: str | None,
    **settings: Any,
) -> None:
    """Turn the counts of an exported job into samples.

    FOLDER is what qdiffuse export wrote. COUNTS is a JSON file with a dict of counts for each program: a list
    in the order of their names, or an object by name. With no output named, the results go to samples.npy and
    samples.png.
    """
    import numpy as np

    import qdiffuse as qd
    from qdiffuse.base.files import expanded, replacing
    from qdiffuse.io.content import read_json
    from qdiffuse.io.plots import check_picture
    from qdiffuse.io.writing import check_output

    if out is None and plot is None:
        out, plot = "samples.npy", "samples.png"
    if plot is not None:
        check_picture(plot)
    if errors is not None and not errors.lower().endswith(".npy"):
        raise ValueError(f"--errors must name an .npy file, got {errors}")
    job = qd.load_job(folder)
    targets = [check_output(job.model, path).resolve() for path in (out, errors) if path is not None]
    if len(set(targets)) < len(targets):
        raise ValueError(f"--errors must not be the file that the samples go to, {out}")
    claim(out, errors, plot)
    result = job.read(read_json(expanded(counts)), **settings)
    if out is not None:
        qd.write_samples(job.model, result, out)
    if errors is not None and result.standard_errors is not None:
        with replacing(expanded(errors)) as scratch, scratch.open("wb") as file:
            np.save(file, result.standard_errors.numpy())
    if plot is not None:
        qd.plot_samples(job.model, result, plot, per_row)
    print_samples(result, job.model.tuning is not None, out, errors, plot)

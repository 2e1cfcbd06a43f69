"""``qdiffuse export``."""

from typing import Any

import click

from qdiffuse.cli import options
from qdiffuse.cli.report import claim, print_rows


@click.command()
@click.argument("model")
@click.option("-n", type=int, default=4, help="The number of samples.")
@click.option("--out", required=True, metavar="FOLDER", help="A new or empty folder for the job.")
@options.steps_option
@options.seed_option
@options.labels_option
@click.option(
    "--dilation", type=click.Choice(["paper", "compact"]), help="The kind of circuit.  [default: compact]"
)
@options.unit_option
@options.tolerance_option
@click.option(
    "--form",
    type=click.Choice(["measure", "deferred"]),
    default="measure",
    help="Measure in mid-circuit, or only at the end, on more qubits.",
)
@click.option(
    "--layout",
    type=click.Choice(["heavy-hex", "plain"]),
    help="Gates between neighbours on IBM's lattice, or any qubits.  [default: heavy-hex if possible]",
)
@options.quiet_option
def export(model: str, n: int, out: str, labels: tuple[str, ...], quiet: bool, **settings: Any) -> None:
    """Write samples' circuits as OpenQASM 3 programs, to run elsewhere.

    MODEL is a bundled name or a model's folder. Run the files in FOLDER/programs in the order of their names,
    and give their counts to qdiffuse collect.
    """
    import statistics

    import qdiffuse as qd
    from qdiffuse.hardware.manifest import check_job_folder

    claim(check_job_folder(out))
    job = qd.export(qd.load(model), n, labels=options.in_turn(labels, n), progress=not quiet, **settings)
    job.save(out)
    print_rows(
        {
            "programs": f"{len(job.names):,}, to submit as one job",
            "qubits": job.qubits,
            "two-qubit gates": f"{job.two_qubit_gates:,}, in the {job.layout} layout",
            "success probability": f"{statistics.median(job.success):.2g} (median, without noise)",
            "wrote": out,
        }
    )

"""``qdiffuse export``."""

from typing import Any

import click

from qdiffuse.cli import options
from qdiffuse.cli.report import claim, counted, duration, print_rows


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
@click.option(
    "--dialect",
    type=click.Choice(["qasm3", "qasm2", "braket", "pennylane"]),
    default="qasm3",
    help="qasm3 for Qiskit, qasm2 for Cirq and pytket, or Braket's or PennyLane's OpenQASM 3.",
)
@click.option(
    "--shots",
    type=int,
    help="The shots of each program, or a grid's mean accepted ones.  [default: enough for --error or -n]",
)
@click.option("--error", type=float, help="The shot error, as a share of the model's scale.  [default: 0.1]")
@options.repetition_option
@options.job_limit_option
@options.quiet_option
def export(model: str, n: int, out: str, labels: tuple[str, ...], quiet: bool, **settings: Any) -> None:
    """Write samples' circuits as OpenQASM programs, to run elsewhere.

    MODEL is a bundled name or a model's folder. Run the files in FOLDER/programs, with the shots and in the
    jobs that FOLDER/batches.json lists, and give their counts to qdiffuse collect.
    """
    import statistics

    import qdiffuse as qd
    from qdiffuse.hardware.manifest import check_job_folder

    claim(check_job_folder(out))
    job = qd.export(qd.load(model), n, labels=options.in_turn(labels, n), progress=not quiet, **settings)
    job.save(out)
    usage, least, most = job.usage, counted(min(job.shots)), counted(max(job.shots))
    print_rows(
        {
            "programs": f"{len(job.names):,}, in the dialect {job.dialect}",
            "qubits": job.qubits,
            "two-qubit gates": f"{job.two_qubit_gates:,}, in the {job.layout} layout",
            "success probability": f"{statistics.median(job.success):.2g} (median, without noise)",
            "shots": f"{counted(usage.shots)} in all; {least}{f' to {most}' * (least != most)} a program",
            "jobs": f"{counted(usage.jobs)}, of up to {counted(settings['job_limit'])} shots",
            "machine time": f"{duration(usage.seconds)}, at {1e6 * settings['repetition_time']:g} µs a shot",
            "wrote": out,
        }
    )

"""What the commands print: results, and how to go on after an interruption. And their hold on outputs."""

import math
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from qdiffuse.base.files import StrPath
    from qdiffuse.diffusion.result import SampleResult

CIRCUITS = {
    "coherent": "one a sample, from noise to data",
    "frozen": "one a step; the denoiser runs classically between them",
    "jacobian": "one a step; the score and its Jacobian run classically between them",
}


def print_rows(rows: Mapping[str, object]) -> None:
    width = max(map(len, rows))
    for name, value in rows.items():
        click.echo(f"{name:<{width}}  {value}")


def from_log(log_value: float) -> str:
    """Format a number given by its natural log, which may lie beyond the range of floats."""
    exponent = math.floor(log_value / math.log(10))
    mantissa, carry = f"{math.exp(log_value - exponent * math.log(10)):.1e}".split("e")
    return f"{mantissa}e{exponent + int(carry):+03d}"


def counted(number: float | None) -> str:
    if number is None or number == math.inf:
        return "over 1e304"
    return f"{number:,.0f}" if number < 1e9 else f"{number:.1e}"


def duration(seconds: float) -> str:
    for unit, size in (("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{counted(seconds / size)} {unit}"
    return f"{seconds:.3g} s"


def print_samples(result: "SampleResult", tuned: bool, *written: str | None) -> None:
    n, *shape = result.samples.shape
    each = 1000 * result.seconds / n
    error = "the model is tuned to undo it" if tuned else f"{result.error_estimate:.1e} (estimated, relative)"
    chain = f", with a chain of {result.chain.sites} sites" if result.chain else ""
    unit = f", in the {result.dilation} dilation with unit {result.unit:.3g}" if result.unit else ""
    rows = {
        "samples": f"{n:,} of shape {tuple(shape)}",
        "device": f"{result.device}, {result.form} form",
        "circuits": CIRCUITS[result.linearisation],
        "qubits": f"{result.qubits}{chain}{unit}",
        "steps": f"{result.steps}, with {result.refreshes} refreshes",
        **({"chain error": error} if result.chain else {}),
        "time": f"{result.seconds:.2f} s, {each:.{1 if each >= 0.1 else 4}f} ms a sample",
        "success probability": f"{from_log(float(result.log_success.median()))} (median)",
    }
    if result.cells is not None:
        source = "the device's exact probabilities" if result.spent_shots is None else "one accepted shot"
        rows["circuits"] = f"one{' a label' * (result.labels is not None)}; each sample comes from {source}"
        rows["steps"] = f"{result.steps} levels of splits, with {result.refreshes} walk steps"
    if result.spent_shots is not None and result.accepted_shots is not None:
        rows["shots"] = f"{int(result.accepted_shots.sum()):,} accepted of {int(result.spent_shots.sum()):,}"
    if result.spent_shots is not None and result.standard_errors is not None:
        rows["standard error"] = f"{float(result.standard_errors.mean()):.2g} (mean over all values)"
    if result.coherence is not None:
        rows["coherence"] = f"{float(result.coherence.nanmedian()):.2f} (median; 1 without noise)"
    print_rows(rows | {"wrote": ", ".join(filter(None, written))})


@contextmanager
def keeping(folder: Path) -> Iterator[Path]:
    """Remove ``folder`` once the block has succeeded. On Ctrl-C, say how to go on from it."""
    if folder.exists():
        click.echo(f"found unfinished work in {folder}", err=True)
    try:
        yield folder
    except KeyboardInterrupt:
        if not folder.exists():
            raise
        raise click.Abort(f"{folder} holds the work so far: repeat the command to go on") from None
    shutil.rmtree(folder, ignore_errors=True)


def claim(*paths: "StrPath | None", inside: bool = False) -> None:
    """Lock these outputs until the command ends, so that a second run is refused before it does any work."""
    from qdiffuse.base.files import expanded, locked

    targets = [expanded(path) for path in paths if path is not None]
    for target in (one.resolve() if one.is_dir() else one for one in targets):
        # A plot may lie in a folder of pictures, which must be empty until it is written.
        if not any(other.resolve() in target.resolve().parents for other in targets):
            click.get_current_context().with_resource(locked(target, inside))

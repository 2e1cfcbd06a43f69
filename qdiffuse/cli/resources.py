"""``qdiffuse resources``."""

import math
from typing import TYPE_CHECKING, Any

import click

from qdiffuse.cli import options
from qdiffuse.cli.report import from_log, print_rows

if TYPE_CHECKING:
    from qdiffuse.costs.resources import Costs


@click.command()
@options.model_argument
@click.option("--error", type=float, default=0.1, help="The shot error, as a share of the model's scale.")
@options.steps_option
@options.seed_option
@options.dilation_option
@options.unit_option
@options.tolerance_option
def resources(model: str, **settings: Any) -> None:
    """Count what one sample would cost on a quantum computer.

    The columns are three ways to run it: with mid-circuit postselection, with a readout after each refresh,
    and with linear amplification. Counts are of one shot of every circuit, and depth is the deepest one's.
    """
    import qdiffuse as qd

    costs = qd.resources(qd.load(model), **settings)
    forms = {"postselected": costs, "stepwise": costs.stepwise, "amplified": costs.amplified}
    columns = [_column(name, form, settings["error"]) for name, form in forms.items() if form is not None]
    rows = {name: "".join(f"{column[name]:>15}" for column in columns)[2:] for name in columns[0]}
    print_rows(rows)
    click.echo()
    chain = costs.chain
    print_rows(
        {
            **({"chain": f"{chain.sites} sites, with P_win = {chain.p_window:.3f}"} if chain else {}),
            "segments": len(costs.growth_factors),
            "Γ": ("not defined for a score network" if chain else "not defined")
            if costs.gamma is None
            else f"{costs.gamma:.4g}",
            "Γ₁": f"{costs.gamma_1:.4g}",
            "Γ₂": f"{costs.gamma_2:.4g}",
        }
    )
    click.echo(
        "\nA segment is the part between two refreshes. The Γ are the paper's sums over segments: they grow\n"
        "with how much each one shrinks the state, which makes it less likely to succeed."
    )
    if costs.circuits > 1:
        click.echo("\nWith a score network, the shots vary widely from sample to sample: try another --seed.")


def _column(name: str, costs: "Costs", error: float) -> dict[str, str]:
    return {
        "": name,
        "circuits": _count(costs.circuits),
        "jobs, for a batch of samples": _count(costs.jobs),
        "qubits": _count(costs.qubits),
        "gates": _count(costs.gates),
        "two-qubit gates": _count(costs.two_qubit_gates),
        "depth": _count(costs.depth),
        "measurements": _count(costs.measurements),
        "success probability": from_log(costs.log_success),
        f"shots a circuit for error {error:g}": _count(costs.shots),
        "shots in all": _count(costs.total_shots),
    }


def _count(number: float | None) -> str:
    if number is None or number == math.inf:
        return "over 1e304"
    return f"{number:,.0f}" if number < 1e9 else f"{number:.1e}"

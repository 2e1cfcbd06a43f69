"""``qdiffuse resources``."""

from typing import TYPE_CHECKING, Any

import click

from qdiffuse.cli import options
from qdiffuse.cli.report import counted, duration, from_log, print_rows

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
@click.option("-n", type=int, default=1, help="The samples to estimate a machine's jobs and time for.")
@options.repetition_option
@options.job_limit_option
def resources(model: str, **settings: Any) -> None:
    """Count what one sample would cost on a quantum computer.

    The columns are three ways to run it: with mid-circuit postselection, with a readout after each refresh,
    and with linear amplification. Counts are of one shot of every circuit, and depth is the deepest one's.
    """
    import qdiffuse as qd

    if click.get_current_context().get_parameter_source("error") is click.core.ParameterSource.DEFAULT:
        del settings["error"]  # A grid model takes none.
    costs = qd.resources(qd.load(model), **settings)
    forms = {"postselected": costs, "stepwise": costs.stepwise, "amplified": costs.amplified}
    columns = [_column(name, form, costs.error, settings) for name, form in forms.items() if form is not None]
    rows = {name: "".join(f"{column[name]:>15}" for column in columns)[2:] for name in columns[0]}
    print_rows(rows)
    if costs.error is None:
        click.echo(
            "\nEach accepted shot is a sample. Each label has a circuit, and this is the first sample's."
        )
        return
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


def _column(name: str, costs: "Costs", error: float | None, settings: dict[str, Any]) -> dict[str, str]:
    assert costs.usage is not None
    samples = f"for {settings['n']:,} sample{'s' * (settings['n'] > 1)}"
    return {
        "": name,
        "circuits": counted(costs.circuits),
        "qubits": counted(costs.qubits),
        "gates": counted(costs.gates),
        "two-qubit gates": counted(costs.two_qubit_gates),
        "depth": counted(costs.depth),
        "measurements": counted(costs.measurements),
        "success probability": from_log(costs.log_success),
        **({f"shots a circuit for error {error:g}": counted(costs.shots)} if error else {}),
        f"shots in all, {samples}": counted(costs.usage.shots),
        f"jobs of up to {counted(settings['job_limit'])} shots": counted(costs.usage.jobs),
        f"machine time, at {1e6 * settings['repetition_time']:g} µs a shot": duration(costs.usage.seconds),
    }

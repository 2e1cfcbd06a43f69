"""Arguments and options that several commands share."""

import click

model_argument = click.argument("model", default="digits")
seed_option = click.option("--seed", type=int, default=0, help="Fixes all random draws.")
steps_option = click.option("--steps", type=int, help="Steps from noise to data.  [default: the model's]")
device_option = click.option("--device", default="lightning.qubit", help="The name of a PennyLane device.")
tolerance_option = click.option(
    "--tolerance", type=float, help="Relative error of one hop; it sets the chain.  [default: 0.0001]"
)
quiet_option = click.option("--quiet", "-q", is_flag=True, help="Show no progress bar.")
workers_option = click.option("--workers", type=int, default=1, help="Local processes to share the work.")

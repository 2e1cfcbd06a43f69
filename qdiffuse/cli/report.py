"""Printing results."""

import math
from collections.abc import Mapping

import click


def print_rows(rows: Mapping[str, object]) -> None:
    width = max(map(len, rows))
    for name, value in rows.items():
        click.echo(f"{name:<{width}}  {value}")


def from_log(log_value: float) -> str:
    """Format a number given by its natural log, which may lie beyond the range of floats."""
    exponent = math.floor(log_value / math.log(10))
    mantissa, carry = f"{math.exp(log_value - exponent * math.log(10)):.1e}".split("e")
    return f"{mantissa}e{exponent + int(carry):+03d}"

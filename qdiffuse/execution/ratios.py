"""Signed and complex values from counts.

The system holds r_j·c on flag 0 and c on flag 1, for each value j. The plain basis gives |c|². With the flag
read in the X basis, p₊ − p₋ = 2|c|²·Re r_j, and the Y basis gives Im r_j in the same way.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from qdiffuse.circuits.circuit import Circuit
from qdiffuse.execution.meter import Meter


@dataclass(frozen=True)
class Ratios:
    """One readout. Its errors have the covariance diag(own) + shared·shared†, and are zero without shots.

    Attributes:
        values: ``(size,)``, the ratios r.
        own: ``(size,)``, the variance from each value's own counts.
        shared: ``(size,)``, the error from the count of flag 1, which scales all values alike.
        success: The share of the shots that were accepted.
        weight: The share that were accepted and ended on flag 1.
    """

    values: Tensor
    own: Tensor
    shared: Tensor
    success: float
    weight: float
    accepted: int
    spent: int


def read_ratios(meter: Meter, circuit: Circuit, size: int, imaginary: bool = False) -> Ratios:
    """Run a batch of one whose first system wire is a flag, and read its first ``size`` ratios."""
    shares = meter.frequencies(circuit, "ZXY" if imaginary else "ZX")
    first, second = shares.unflatten(-1, (2, -1))[..., :size].unbind(-2)
    weight, shots = float(second[0].sum()), meter.shots or 0
    if not (weight > 0 and bool(((first + second).sum(-1) > 0).all())):
        raise ValueError(_nothing_accepted(shares, shots))
    ones = weight / size
    parts = (first[1:] - second[1:]) / (2 * ones)
    values = torch.complex(*parts) if imaginary else parts[0]
    each = 1 / shots if shots else 0.0
    # A value that was never counted is taken to be counted once, or its error would vanish.
    own = (first[1:] + second[1:]).clamp(min=each).sum(0) / (2 * ones) ** 2
    shared = values * (max(0.0, 1 / weight - 2) * each) ** 0.5
    success, spent = float(shares.sum(-1).mean()), shots * len(shares)
    return Ratios(values, own * each, shared, success, weight, round(success * spent), spent)


def _nothing_accepted(shares: Tensor, shots: int) -> str:
    if not shots:
        return "no outcome passes every postselection: the device gives that the probability 0"
    return (
        f"no accepted shot gives the scale and the signs: {round(float(shares.sum()) * shots):,} of "
        f"{len(shares) * shots:,} shots passed every postselection. "
        f"Use more than shots={shots:,}, or a device with less noise"
    )

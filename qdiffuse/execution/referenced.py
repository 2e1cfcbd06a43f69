"""Reading the state of any circuit from real measurements, with its signs, phases and scale.

A measurement sees neither a state's norm nor its overall phase. So one more qubit, the flag, holds the state
on flag 0 and a 1 for each value on flag 1. Hops and weak steps act on flag 0 alone. Both branches pay the
same price at each postselection, and their ratio is the state at its true size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from qdiffuse.circuits.circuit import Circuit, Step
from qdiffuse.dilation.linalg import interaction_unitary
from qdiffuse.execution.meter import Meter
from qdiffuse.execution.ratios import read_ratios
from qdiffuse.execution.stages import check_readable, stages


@dataclass(frozen=True)
class Estimate:
    """The state that a batch of runs was measured to end in. The last three fields are None without shots.

    Attributes:
        amplitudes: ``(batch, 2**system)``. Times ``exp(log_scale)``, they have their true size.
        log_scale: ``(batch,)``.
        log_success: ``(batch,)``, for the circuits that ran, flag and all.
        covariance: ``(batch, 2**system, 2**system)``, E[δδ†] of the error δ in ``amplitudes``.
        accepted: ``(batch,)``.
        spent: ``(batch,)``.
    """

    amplitudes: Tensor
    log_scale: Tensor
    log_success: Tensor
    covariance: Tensor | None = None
    accepted: Tensor | None = None
    spent: Tensor | None = None


def parts(circuit: Circuit, stepwise: bool) -> list[Circuit]:
    """The circuits between readouts: one a stage, or the whole. They keep ``circuit.initial``."""
    check_readable(circuit, stepwise)
    return [replace(circuit, steps=[stage]) for stage in stages(circuit)] if stepwise else [circuit]


def with_flag(circuit: Circuit, state: Tensor, size: int) -> Circuit:
    """The circuit that is measured: ``state`` on flag 0, and a 1 for each of its values on flag 1."""
    initial = torch.cat([state, pad(torch.ones_like(state[:size]), (0, len(state) - size))])
    return replace(circuit, initial=initial[None], steps=[_on_flag_zero(step) for step in circuit.steps])


def log_reference_weight(part: Circuit) -> float:
    """The log probability that a shot is accepted and ends on flag 1. Each flag starts with half."""
    return float(-2 * part.log_rescaling()[0]) - math.log(2)


@torch.no_grad()
def measure_state(
    meters: Sequence[Meter], circuit: Circuit, size: int, covariance: Tensor | None
) -> Estimate:
    """Run each row of a batch through its own meter. A real ``circuit.initial`` is taken to stay real.

    Args:
        size: The number of amplitudes that are not padding.
        covariance: That of the errors which ``circuit.initial`` has from earlier readouts, or None.
    """
    rows = [
        _measure_row(meter, circuit.select(row), size, None if covariance is None else covariance[row])
        for row, meter in enumerate(meters)
    ]
    columns = [torch.stack(column).to(circuit.initial.device) for column in zip(*rows, strict=True)]
    return Estimate(*columns[: 3 if meters[0].shots is None else 6])


def _measure_row(meter: Meter, circuit: Circuit, size: int, covariance: Tensor | None) -> list[Tensor]:
    state, padding = circuit.initial[0].cpu(), (0, circuit.initial.shape[-1] - size)
    covariance = torch.zeros(len(state), len(state)) if covariance is None else covariance.cpu()
    log_scale, log_success, accepted, spent = 0.0, 0.0, 0, 0
    for part in parts(circuit, meter.method is None):
        unit = float(torch.linalg.vector_norm(state)) / size**0.5
        if unit == 0:
            raise ValueError(
                "every value was read as 0, which no circuit can hold: use more shots or less noise"
            )
        read = read_ratios(meter, with_flag(part, state / unit, size), size, imaginary=state.is_complex())
        state = pad(read.values, padding)
        log_scale += math.log(unit) + sum(float(step.hop.shift) for step in part.steps)
        log_success += math.log(read.success)
        if meter.shots is not None:
            carry = linear_map(part) / unit
            fresh = read.own.diag() + read.shared.outer(read.shared.conj())
            covariance = carry @ covariance.to(carry.dtype) @ carry.mH + pad(fresh, padding * 2)
            accepted, spent = accepted + read.accepted, spent + read.spent
        elif meter.method is not None:  # The device has renormalised, and hides how much it discarded.
            log_success += log_reference_weight(part) - math.log(read.weight)
    logs = torch.tensor([log_scale, log_success], dtype=torch.float64)
    return [state, *logs, covariance, *torch.tensor([accepted, spent])]


def _on_flag_zero(step: Step) -> Step:
    def widened(matrix: Tensor, axes: int) -> Tensor:
        return pad(matrix, (0, matrix.shape[-1]) * axes)

    hop, axes = step.hop, 1 if step.hop.diagonal else 2
    return Step(
        replace(hop, K=widened(hop.K, axes), H=None if hop.H is None else widened(hop.H, axes)),
        [replace(one, generators=widened(one.generators, 2)) for one in step.interactions],
        step.refresh,
    )


def linear_map(circuit: Circuit) -> Tensor:
    """What a batch of one should do to a state, less its scalar shifts. For error bars and forecasts."""
    total = torch.eye(circuit.initial.shape[-1], dtype=torch.complex128)
    for step in circuit.steps:
        hop = step.hop
        drift = hop.pieces * (hop.K - 1j * (0 if hop.H is None else hop.H)).to("cpu", total.dtype)
        total = torch.linalg.matrix_exp(drift.diag() if hop.diagonal else drift) @ total
        for one in step.interactions:
            bras, side = one.states[0].to(total).conj(), one.generators.shape[-1]
            columns = interaction_unitary(one.generators.to(total))[:, :side].unflatten(0, (-1, side))
            by_index = total.unflatten(0, (side, -1))
            total = torch.einsum("ja,ast,tjn->sjn", bras, columns, by_index).flatten(0, 1)
    return total

"""Amplitude estimation of a segment's growth factor: how much it changes the squared norm of a state."""

import math
from dataclasses import dataclass, field
from typing import Any

import pennylane as qp
import torch
from pennylane.operation import Operator
from pennylane.wires import Wires
from torch import Tensor

from qdiffuse.amplification.segment import Segment, checked_segment
from qdiffuse.amplification.simulation import check_device, simulate
from qdiffuse.base.checks import whole_number
from qdiffuse.base.draws import Draws
from qdiffuse.execution.devices import open_device

_FINE = 256  # Likelihoods are compared at this many angles between two outcomes.


@dataclass(frozen=True)
class GrowthEstimate:
    """The result of :func:`estimate_growth`: g = ‖M·state‖² for a segment's linear map M and a unit state.

    Attributes:
        growth: The estimate of g.
        success: The estimated probability q that all postselections succeed: g times ``segment.overhead``.
        error: A bound on the error of g, (2π√(q(1 − q))/2^bits + π²/4^bits) / overhead. Even a single shot
            meets it with probability 8/π² or more.
        queries: The uses of the segment's unitary and its adjoint, over all shots.
        probabilities: ``(2**bits,)``, the device's distribution of the phase register.
        outcomes: ``(shots,)``, the shots drawn from that distribution. The estimate uses only these.
        operations: The circuit of one shot.
        register: The wires of the phase register, the most significant first.
    """

    growth: float
    success: float
    error: float
    queries: int
    probabilities: Tensor = field(repr=False)
    outcomes: Tensor = field(repr=False)
    operations: list[Operator] = field(repr=False)
    register: Wires


@qp.QueuingManager.stop_recording()
def estimate_growth(
    segment: Segment,
    state: Any,
    bits: int = 6,
    shots: int = 16,
    seed: int = 0,
    device: Any = "lightning.qubit",
) -> GrowthEstimate:
    """Estimate by how much a segment changes the squared norm of a state, by amplitude estimation.

    This is phase estimation of the Grover operator, which reflects about success and then about the input
    state. It rotates by 2θ, where sin²θ is the success probability, and θ is fitted to the shots by maximum
    likelihood. Each further bit halves the error, and doubles the queries: the uses of the segment.

    Args:
        segment: The :class:`Segment` to measure.
        state: Its input, ``(2**len(segment.system),)``. It need not be normalised.
        bits: The qubits of the phase register. A shot takes 2^(bits + 1) − 1 queries.
        shots: The number of times that the register is read.
        seed: Fixes the shots.
        device: A state-vector simulator, or the name of one.
    """
    bits, shots = whole_number("bits", bits, least=2, most=14), whole_number("shots", shots, most=10**6)
    draws, device = Draws(seed, 0, shots), open_device(device)
    check_device(device, len(checked_segment(segment).wires) + bits)
    register = Wires(segment.spare_wires("phase", bits))
    operations = _phase_estimation(segment, state, register)
    amplitudes = simulate(device, operations, register + segment.wires)
    probabilities = amplitudes.abs().square().reshape(2**bits, -1).sum(1)
    outcomes = torch.searchsorted(probabilities.cumsum(0)[:-1], draws.uniform("phase"))
    success, cell = math.sin(likeliest_angle(outcomes, 2**bits)) ** 2, math.pi / 2**bits
    return GrowthEstimate(
        growth=success / segment.overhead,
        success=success,
        error=(2 * cell * math.sqrt(success * (1 - success)) + cell**2) / segment.overhead,
        queries=shots * (2 ** (bits + 1) - 1),
        probabilities=probabilities,
        outcomes=outcomes,
        operations=operations,
        register=register,
    )


def _phase_estimation(segment: Segment, state: Any, register: Wires) -> list[Operator]:
    """Only the reflections need a control, where ``qp.QuantumPhaseEstimation`` would control every gate."""
    query = segment.query(state)
    operations = [query, *map(qp.Hadamard, register)]
    for power, wire in enumerate(reversed(register)):
        good, start = (
            qp.ctrl(qp.Z(wire), wires, control_values=[0] * len(wires))
            for wires in (segment.work, segment.wires)
        )
        operations += [good, query.adjoint(), start, query, qp.Z(wire)] * 2**power
    return [*operations, qp.adjoint(qp.QFT(register))]


def likeliest_angle(outcomes: Tensor, size: int) -> float:
    """The maximum-likelihood θ in [0, π/2], for outcomes that peak at size·θ/π and size·(1 − θ/π)."""
    folded = torch.minimum(outcomes, size - outcomes)
    seen, counts = folded.unique(return_counts=True)
    offsets = (torch.arange(-2 * _FINE, 2 * _FINE, dtype=torch.float64) + 0.5) / _FINE
    places = folded.median() + offsets
    places = places[(places > 0) & (places < size / 2)]
    gaps = torch.stack([places[:, None] - seen, places[:, None] + seen])
    kernel = ((math.pi * gaps).sin() / (math.pi * gaps / size).sin()).square().sum(0)
    return math.pi * float(places[(kernel.log() * counts).sum(1).argmax()]) / size

"""Linear amplification by the quantum singular-value transformation: its plan, and its circuit.

A run is amplified in stages, one for each refresh: the pieces of a cut hop, the last of them with the weak
step. Costs then add up over the pieces, where one polynomial for the whole step would multiply them. A
stage acts on each value and its 1 as a 2×2 block, so its singular values are cheap at any size.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pennylane as qp
from numpy.typing import NDArray
from pennylane.operation import Operator
from pennylane.wires import Wires

from qdiffuse.amplification.polynomial import Ramp, Settings, phases
from qdiffuse.amplification.segment import Segment
from qdiffuse.circuits.affine import AffineRun
from qdiffuse.circuits.multiplexer import MultiplexedRotation
from qdiffuse.execution.stages import stages

_UNITS = tuple(2 ** (k / 2) for k in range(11))


@dataclass(frozen=True)
class AmplifiedStage:
    """The operations up to one refresh, applied ``ramp.degree`` times, forwards and adjoint in turn.

    Attributes:
        step: The index of the step that it belongs to.
        weak: Whether it holds that step's weak step. If not, it is a piece of the hop and a refresh.
    """

    step: int
    weak: bool
    ramp: Ramp


@dataclass(frozen=True)
class AmplificationPlan:
    """The amplified form of one run. It takes one more qubit, which is measured once in each stage.

    Attributes:
        run: The run in its enlarged unit, as a batch of one. It ends in the same values.
        unit: The factor by which the unit was enlarged.
        log_success: The log probability that the amplified run succeeds, to about the tolerance a stage.
        log_flag_weight: The log probability that it succeeds and ends on flag 1.
    """

    run: AffineRun
    unit: float
    stages: tuple[AmplifiedStage, ...]
    log_success: float
    log_flag_weight: float

    @property
    def log_gain(self) -> float:
        """The log of the factor by which amplification enlarges the amplitudes of :attr:`run`."""
        return sum(math.log(stage.ramp.gain) for stage in self.stages)

    @property
    def queries(self) -> int:
        return sum(stage.ramp.degree for stage in self.stages)


def plan_run(run: AffineRun, settings: Settings | None = None, row: int = 0) -> AmplificationPlan:
    """Plan the amplification of one run of a batch. For a single step, pass a run of that step alone.

    The shots for a given error grow as u² over the weight of flag 1. With the queries of each shot, that is
    the cost by which the unit is chosen.
    """
    settings = settings or Settings()
    units = _UNITS if settings.unit is None else (settings.unit,)
    plans = [_plan(_enlarged(run, row, unit), unit, settings) for unit in units]
    return min(plans, key=lambda plan: math.log(plan.unit**2 * plan.queries) - plan.log_flag_weight)


def _enlarged(run: AffineRun, row: int, unit: float) -> AffineRun:
    """One row of a run, in a larger unit. The hops hold ratios of units, so they stay as they are."""
    steps = [step.select(row) if step.unit.ndim else step for step in run.steps]
    return AffineRun(
        run.chain,
        run.start[[row]],
        unit * (run.unit[row] if run.unit.ndim else run.unit),
        [replace(step, unit=unit * step.unit) for step in steps],
        [kick[[row]] for kick in run.kicks],
    )


def _plan(run: AffineRun, unit: float, settings: Settings) -> AmplificationPlan:
    circuit = run.circuit()
    state = np.stack([half[0].numpy(force=True) for half in run.halves(circuit.initial)], -1)
    state, log_success, stages = state / np.linalg.norm(state), 0.0, []
    for index, step in enumerate(run.steps):
        K = np.stack([half.numpy(force=True) for half in run.halves(step.hop.K)], -1)
        hop = run.chain.overlap() * run.chain.transfer(K)[:, None, :] * np.eye(2)
        states = circuit.steps[index].interactions[0].states[0, : len(K)].numpy(force=True)
        for piece in range(1, step.hop.pieces + 1):
            weak = piece == step.hop.pieces
            blocks = _weak_blocks(float(step.angle.detach()), states) @ hop if weak else hop
            # Padding is left out of the bound: it holds no amplitude, and no gate moves any there.
            ramp = settings.ramp(float(np.linalg.norm(blocks, 2, axis=(1, 2)).max()))
            stages.append(AmplifiedStage(index, weak, ramp))
            state = ramp.gain * (blocks @ state[..., None])[..., 0]
            log_success += 2 * math.log(np.linalg.norm(state))
            state /= np.linalg.norm(state)
    return AmplificationPlan(
        run, unit, tuple(stages), log_success, log_success + math.log(np.sum(state[:, 1] ** 2))
    )


def _weak_blocks(angle: float, states: NDArray[np.float64]) -> NDArray[np.float64]:
    """⟨m_j|U|00⟩ on the flag, for each value j."""
    blocks = np.zeros((len(states), 2, 2))
    blocks[:, 0, 0], blocks[:, 0, 1], blocks[:, 1, 1] = 1, states[:, 2] * math.sin(angle), math.cos(angle)
    return blocks / np.linalg.norm(states[0])


def linear_operations(segment: Segment, ramp: Ramp, signal: Any) -> list[Operator]:
    """Unitary operations whose block, with the work wires and ``signal`` in |0⟩, is the gain times the map.

    Each projector phase is exp(iφ(2Π − 1)⊗Z), with Z on the signal. The signal in |+⟩ thus runs the phases
    and their negatives at once, which takes the real part of the polynomial.
    """
    turns = np.where(np.arange(2 ** len(segment.work)) == 0, -2.0, 2.0)
    projectors = [MultiplexedRotation(turns * angle, "RZ", [*segment.work, signal]) for angle in phases(ramp)]
    return [qp.Hadamard(signal), qp.QSVT(segment.query(), projectors), qp.Hadamard(signal)]


@qp.QueuingManager.stop_recording()
def run_operations(plan: AmplificationPlan, labels: Wires | None = None) -> tuple[list[Operator], Wires]:
    """The amplified circuit of a run, and its system wires. Each stage ends in its postselections.

    Args:
        labels: The wires, laid out as for the plain circuit with the signal last. None counts from 0.
    """
    circuit = plan.run.circuit()
    layout = circuit.layout(labels)
    signal = (labels or range(circuit.qubits + 1))[circuit.qubits]
    operations: list[Operator] = []
    segments: dict[int, Segment] = {}
    for step, stage in zip(stages(circuit), plan.stages, strict=True):
        if id(step) not in segments:  # The pieces of a cut hop are one object.
            segments[id(step)] = Segment(circuit.step_operations(step, layout))
        segment = segments[id(step)]
        if not operations:
            operations.append(segment.preparation(circuit.initial[0]))
        operations += linear_operations(segment, stage.ramp, signal)
        for wire in (*segment.work, signal):
            operations += qp.measure(wire, postselect=0).measurements
    return operations, layout.system

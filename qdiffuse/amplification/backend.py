"""Sampling with linear amplification: a backend that runs each affine run in its amplified form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from pennylane.operation import Operator

from qdiffuse.amplification.polynomial import Settings
from qdiffuse.amplification.qsvt import AmplificationPlan, plan_run, run_operations
from qdiffuse.amplification.simulation import check_device, simulate, simulator_gates
from qdiffuse.base.draws import Draws
from qdiffuse.circuits.circuit import Circuit, Wiring
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.devices import is_plain, is_transformed
from qdiffuse.execution.flagged import AffineRun
from qdiffuse.execution.forecast import shot_budget
from qdiffuse.execution.gate_by_gate import real_gates
from qdiffuse.execution.meter import Meter
from qdiffuse.readout.ratios import Reading, joined, measure_run
from qdiffuse.samplers.field.operations import FieldRun


@dataclass(frozen=True)
class AmplifiedBackend(Backend):
    """A state-vector simulator on which every stage of a run is amplified.

    Its form is ``"projector"`` without shots. With them, on a transformed device, or if asked, ``qp.measure``
    postselects each stage.

    Attributes:
        amplify: The settings, or True for the default ones.
    """

    amplify: Any = True
    extra_qubits = 1

    def __post_init__(self) -> None:
        if self.amplify is not True and not isinstance(self.amplify, Settings):
            raise ValueError(
                f"amplify must be True, False or a qdiffuse.amplification.Settings, got {self.amplify!r}"
            )
        if self.asked not in (None, "projector", "measure"):
            raise ValueError(f"form must be 'projector', 'measure' or None with amplify, got {self.asked!r}")
        super().__post_init__()

    @property
    def form(self) -> str:
        return self.asked or ("measure" if self.shots or is_transformed(self.device) else "projector")

    def fitted(self, qubits: int, hops: int, typical: Callable[[], Sequence[AffineRun]] = tuple) -> Self:
        """Refuse a device that cannot hold ``qubits`` and the signal qubit, or too few shots."""
        check_device(self.device, qubits + 1)
        if self.shots is not None and (runs := [self._plan(run, 0).run for run in typical()]):
            need = shot_budget(runs, stepwise=False).least_shots
            if self.shots < need:
                raise ValueError(
                    f"shots must be at least {need:,.0f} for this amplified run, got {self.shots:,}"
                )
        return self

    def fitted_to_field(self, run: FieldRun) -> Self:
        raise ValueError("amplify does not apply to a field model: leave it out")

    def batch_size(self, qubits: int, hops: int) -> int:
        """Each run has phases of its own, so a batch would save nothing."""
        return 1

    def run_affine(self, run: AffineRun, draws: Draws, step: int = 0) -> Reading:
        if run.circuit().needs_gradient:
            raise ValueError("an amplified circuit carries no gradient: drop amplify, or use torch.no_grad()")
        plans = [self._plan(run, row) for row in range(len(run.start))]
        if self.form == "projector":
            return joined([self._project(plan) for plan in plans], run.start.device)
        return joined(list(map(self._measure, plans, self._meters(draws, step))), run.start.device)

    def _plan(self, run: AffineRun, row: int) -> AmplificationPlan:
        return plan_run(run, None if self.amplify is True else self.amplify, row)

    def _project(self, plan: AmplificationPlan) -> Reading:
        amplitudes = simulate(self.device, *run_operations(plan))[None].to(plan.run.ratios.device)
        return Reading(plan.run.values_in(amplitudes), 2 * torch.linalg.vector_norm(amplitudes, dim=-1).log())

    def _measure(self, plan: AmplificationPlan, meter: Meter) -> Reading:
        if meter.method is None:
            raise ValueError(f"the device {self.device.name!r} cannot postselect mid-circuit")
        operations, _ = run_operations(plan, self.device.wires)
        gates = simulator_gates(operations, measure=True) if is_plain(self.device) else real_gates(operations)
        return measure_run([_AmplifiedMeter(**vars(meter), gates=gates)], plan.run, stepwise=False)


@dataclass(frozen=True)
class _AmplifiedMeter(Meter):
    """Runs the amplified gates in place of a circuit's own."""

    gates: Sequence[Operator]

    def _gates(self, circuit: Circuit, wiring: Wiring) -> Sequence[Operator]:
        return self.gates

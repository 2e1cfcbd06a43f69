"""Sampling with linear amplification: a backend that runs each affine run in its amplified form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pennylane as qp
import torch
from pennylane.operation import Operator
from pennylane_lightning.lightning_qubit import LightningQubit

from qdiffuse.amplification.polynomial import Settings
from qdiffuse.amplification.qsvt import AmplificationPlan, plan_run, run_operations
from qdiffuse.amplification.simulation import check_device, simulate, simulator_gates
from qdiffuse.base.draws import Draws
from qdiffuse.circuits.affine import AffineRun
from qdiffuse.circuits.circuit import Circuit, Wiring
from qdiffuse.circuits.recipes import gate_form
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.measured import measure_affine
from qdiffuse.execution.meter import Meter
from qdiffuse.execution.reading import Reading
from qdiffuse.execution.shot_budget import least_shots


class AmplifiedBackend(Backend):
    """A state-vector simulator on which every stage of a run is amplified.

    Args:
        form: ``"projector"``, or ``"measure"`` for ``qp.measure`` postselection after each stage. None is
            the first without shots, and the second with them.
        amplify: The settings, or True for the default ones.
    """

    def __init__(
        self, device: Any, form: str | None = None, shots: int | None = None, amplify: Any = True
    ) -> None:
        if amplify is not True and not isinstance(amplify, Settings):
            raise ValueError(
                f"amplify must be True, False or a qdiffuse.amplification.Settings, got {amplify!r}"
            )
        if form not in (None, "projector", "measure"):
            raise ValueError(f"form must be 'projector', 'measure' or None with amplify, got {form!r}")
        super().__init__(device, form, shots)
        self.form = form or ("projector" if self.shots is None else "measure")
        self.settings = Settings() if amplify is True else amplify

    def check(self, qubits: int, hops: int, typical: Callable[[], Sequence[AffineRun]] | None = None) -> None:
        """Refuse a device that cannot hold ``qubits`` and the signal qubit, or too few shots."""
        check_device(self.device, qubits + 1)
        if self.shots is None or typical is None:
            return
        plans = [plan_run(run, self.settings) for run in typical()]
        need = max((least_shots(one.run.start.shape[-1], one.log_flag_weight) for one in plans), default=0)
        if self.shots < need:
            raise ValueError(f"shots must be at least {need:,.0f} for this amplified run, got {self.shots:,}")

    def batch_size(self, qubits: int, hops: int) -> int:
        """Each run has phases of its own, so a batch would save nothing."""
        return 1

    def run_affine(self, run: AffineRun, draws: Draws, step: int = 0) -> Reading:
        arrays = [run.start, *run.kicks, *(one.hop.K for one in run.steps)]
        if torch.is_grad_enabled() and any(array.requires_grad for array in arrays):
            raise ValueError("an amplified circuit carries no gradient: drop amplify, or use torch.no_grad()")
        plans = [plan_run(run, self.settings, row) for row in range(len(run.start))]
        if self.form == "projector":
            rows = [self._project(plan) for plan in plans]
        else:
            rows = list(map(self._measure, plans, self._meters(run.circuit(), draws, step)))
        return Reading(
            **{
                name: torch.cat([getattr(row, name) for row in rows]).to(run.start.device)
                for name, value in vars(rows[0]).items()
                if value is not None
            }
        )

    def _project(self, plan: AmplificationPlan) -> Reading:
        amplitudes = simulate(self.device, *run_operations(plan))[None].to(plan.run.start.device)
        values, ones = plan.run.halves(amplitudes)
        log_norm = torch.linalg.vector_norm(amplitudes, dim=-1).log()
        return Reading(plan.run.values((values / ones.mean()).real), 2 * log_norm)

    def _measure(self, plan: AmplificationPlan, meter: Meter) -> Reading:
        if meter.method is None:
            raise ValueError(f"the device {self.device.name!r} cannot postselect mid-circuit")
        operations, _ = run_operations(plan, self.device.wires)
        if type(self.device) in (LightningQubit, qp.devices.DefaultQubit):
            gates = simulator_gates(operations, measure=True)
        else:  # A noise model or a subclass may tell the gates from their product.
            gates = gate_form(qp.tape.QuantumScript(operations))[0][0].operations
        reading = measure_affine([_AmplifiedMeter(**vars(meter), gates=gates)], plan.run, plan.run.circuit())
        if self.shots is not None:
            return reading
        # Exact probabilities come renormalised, so success is inferred from the plain gates and the gains.
        return replace(reading, log_success=reading.log_success + 2 * plan.log_gain)


@dataclass(frozen=True)
class _AmplifiedMeter(Meter):
    """Runs the amplified gates in place of a circuit's own."""

    gates: Sequence[Operator]

    def _gates(self, circuit: Circuit, layout: Wiring) -> Sequence[Operator]:
        return self.gates

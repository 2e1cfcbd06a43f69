"""The one door through which circuits reach a device, and the choice of the form in which they run there."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pennylane as qp
import torch

from qdiffuse.base.checks import one_of, require_memory, whole_number
from qdiffuse.base.draws import Draws
from qdiffuse.base.warnings import warn
from qdiffuse.circuits.circuit import Circuit, padded
from qdiffuse.circuits.deferred import fresh_wires
from qdiffuse.execution.devices import (
    applies_projectors,
    gets_matrices,
    is_exact,
    is_local,
    is_transformed,
    open_device,
    postselection_method,
    takes_batches,
    takes_gates,
)
from qdiffuse.execution.flagged import AffineRun, FlaggedRun, ReferencedRun
from qdiffuse.execution.forecast import affordable_form, shot_budget
from qdiffuse.execution.gate_by_gate import amplitudes_by_gates
from qdiffuse.execution.meter import Meter, count_all
from qdiffuse.execution.projector import check_state_memory, final_amplitudes, state_batch_size
from qdiffuse.readout.ratios import Reading, Uncertainty, measure_run
from qdiffuse.samplers.field import run as fields
from qdiffuse.samplers.field.operations import FieldRun

_MOST_SHOTS = 10**10
_JOB_ROWS = 150  # Their 300 circuits are as many as providers commonly take in a job.
# The widest deferred circuit that a simulator is given unasked. Each further qubit doubles the work, or more.
_DEFERRED_QUBITS, _DEFERRED_MIXED_QUBITS = 20, 8


@dataclass(frozen=True)
class Form:
    """A way to postselect.

    Attributes:
        takes_shots: Whether it can run with shots.
        stepwise: Whether each stage is a circuit of its own, read out at its end and prepared again.
        mid_circuit: Whether the device must measure in mid-circuit.
    """

    takes_shots: bool = False
    stepwise: bool = False
    mid_circuit: bool = False


FORMS = {
    "projector": Form(),  # Postselection as matrices on a state vector.
    "measure": Form(takes_shots=True, mid_circuit=True),
    "deferred": Form(takes_shots=True),  # A fresh wire for each postselection, and all measured at the end.
    "stepwise": Form(takes_shots=True, stepwise=True),
    "stepwise-exact": Form(stepwise=True),  # What "stepwise" is called when it reads exact probabilities.
}


@dataclass(frozen=True)
class Backend:
    """A device, and how circuits run on it. :meth:`fitted` gives the backend that suits some circuits.

    Attributes:
        device: A PennyLane device. A name is opened, and kept as ``named``.
        asked: One of ``FORMS``, or None to leave the choice open.
        shots: The shots of each circuit. None takes the device's own, or else reads exact results.
        fresh_wires: The wires that the deferred form adds to a circuit.
    """

    device: Any
    asked: str | None = None
    shots: int | None = None
    named: str | None = None
    fresh_wires: int = 0
    extra_qubits: ClassVar[int] = 0

    def __post_init__(self) -> None:
        if self.asked is not None:
            one_of("form", self.asked, FORMS)
        device, shots = open_device(self.device), self.shots
        shots = device.shots.total_shots if shots is None else whole_number("shots", shots, most=_MOST_SHOTS)
        if shots is not None and self.asked is not None and not FORMS[self.asked].takes_shots:
            choices = ", ".join(repr(name) for name, form in FORMS.items() if form.takes_shots)
            raise ValueError(
                f"form must be {choices} or None with shots={shots:,}, got {self.asked!r}, which reads exact "
                "results"
            )
        named = self.device if isinstance(self.device, str) else self.named
        vars(self).update(device=device, shots=shots, named=named)

    @property
    def form(self) -> str:
        if self.shots is None:
            return "stepwise-exact" if self.asked == "stepwise" else self.asked or "projector"
        return self.asked or "stepwise"

    @property
    def states_errors(self) -> bool:
        """Whether its readings come with an uncertainty."""
        return self.shots is not None

    def identity(self) -> tuple[object, ...]:
        """What is known of the backend that decides its results, once the form is chosen."""
        return self.device.name, type(self.device).__name__, self.form, self.shots

    def fitted(self, qubits: int, hops: int, typical: Callable[[], Sequence[AffineRun]] = tuple) -> Self:
        """Choose the form, and refuse what the device, the machine or the shots cannot do, before any work.

        Args:
            hops: The number of hops in one circuit.
            typical: Gives the runs of one typical sample, if the choice depends on them.
        """
        backend = self._widened(qubits, hops)
        forms = backend._open_forms()
        return backend._chosen(forms, [run.flagged() for run in typical()] if self._looks_ahead else [])

    def fitted_without_flag(self, qubits: int, hops: int, typical: Callable[[], ReferencedRun]) -> Self:
        """:meth:`fitted` for circuits that get a flag, as one more qubit, only if they are measured."""
        backend = self._widened(qubits, hops)
        if (forms := backend._open_forms()) == ["projector"]:
            return backend._chosen(forms, [])
        run = typical()
        if not run.can_be_cut:
            forms = [form for form in forms if not FORMS[form].stepwise] or forms
        run.parts(FORMS[forms[-1]].stepwise)  # This refuses steps that cannot be read out.
        return backend._widened(qubits + 1, hops)._chosen(forms, [run] if self._looks_ahead else [])

    def fitted_to_field(self, run: FieldRun) -> Self:
        """:meth:`fitted` for a field's circuit, which runs in the projector form, or with shots as it is."""
        if self.shots is None:
            fields.check_field_memory(run)
        qubits = len(run.at) if self.shots else fields.held_qubits(run.at, self.device)
        backend = self._widened(qubits, 0, fields.FEWER_QUBITS)
        form = "measure" if self.shots else "projector"
        forms = backend._open_forms()
        if self.shots and (self.asked == "deferred" or (self.asked is None and form not in forms)):
            with qp.QueuingManager.stop_recording():
                fresh = fresh_wires(run.operations(range(len(run.at))))
            backend, form = backend._deferring(len(run.at), fresh), "deferred"
        elif form not in forms:
            raise ValueError(
                f"a field is one circuit, so it needs the {form} form {'with' if self.shots else 'without'} "
                f"shots, which the device {self.device.name!r} with form={self.asked!r} does not give. Use "
                "lightning.qubit, shots with form unset, or export"
            )
        if self.shots and self.shots < (least := fields.shots_for_pixels(run.plan, 1.0)):
            raise ValueError(
                f"shots must be at least {least:,} for a field of shape {run.at.bands.shape}, got "
                f"{self.shots:,}: with fewer, the errors are larger than the field"
            )
        return replace(backend, asked=form)

    def batch_size(self, qubits: int, hops: int) -> int:
        """How many runs to hand over at once."""
        return state_batch_size(self.device, qubits, hops) if self.form == "projector" else 1

    @property
    def job_size(self) -> int | None:
        """How many runs to hand over at once if the device may queue its jobs, and otherwise None."""
        return _JOB_ROWS if self.form != "projector" and takes_batches(self.device) else None

    def run(self, circuit: Circuit) -> Reading:
        """Run a circuit in the projector form, and return the system's amplitudes."""
        matrices = gets_matrices(self.device, circuit.needs_gradient)
        amplitudes = (final_amplitudes if matrices else amplitudes_by_gates)(self.device, circuit)
        log_norm = torch.linalg.vector_norm(amplitudes.detach().flatten(1), dim=-1).log()
        return Reading(amplitudes, 2 * (log_norm - circuit.log_rescaling()), circuit.log_scale())

    def measure(
        self, circuit: Circuit, size: int, draws: Draws, step: int = 0, uncertainty: Uncertainty | None = None
    ) -> Reading:
        """Read the first ``size`` amplitudes of a circuit without a flag, in a form that really measures."""
        reading = self._measured(ReferencedRun.of([circuit], size), draws, step, uncertainty)
        return replace(reading, values=padded(reading.values))

    def run_affine(self, run: AffineRun, draws: Draws, step: int = 0) -> Reading:
        """Run affine steps in this backend's form, and read the values from the device's output.

        Args:
            draws: The rows of the call that this batch holds. With ``step``, they seed the shots.
            step: The place of this run among the runs of one sample.
        """
        flagged = run.flagged()
        if self.form != "projector":
            return self._measured(flagged, draws, step)
        end = self.run(flagged.circuit())
        return Reading(flagged.values_in(end.values.real), end.log_success)

    def run_fields(self, runs: Iterable[FieldRun], draws: Draws, step: int = 0) -> list[Reading]:
        """Run samples of a field, and read the pixels of each. See :meth:`run_affine` for the arguments."""
        if self.shots is None:
            return [fields.exact_pixels(self.device, run) for run in runs]
        runs = list(runs)
        found = count_all(map(fields.field_request, self._meters(draws, step), runs))
        return [
            fields.counted_pixels(run.plan, shares, self.shots)
            for run, shares in zip(runs, found, strict=True)
        ]

    def _measured(
        self, run: FlaggedRun, draws: Draws, step: int, known: Uncertainty | None = None
    ) -> Reading:
        if Circuit(run.dilation, run.ratios, run.steps).needs_gradient:
            raise ValueError(
                f"gradients need the projector form, without shots or noise, but the form is {self.form!r}: "
                "change that, or call this under torch.no_grad()"
            )
        return measure_run(self._meters(draws, step), run, FORMS[self.form].stepwise, known)

    def _meters(self, draws: Draws, step: int) -> list[Meter]:
        method = postselection_method(self.device, self.shots) if FORMS[self.form].mid_circuit else None
        if method and self.shots is None and is_transformed(self.device):
            warn(
                "without shots, the device hides how much a mid-circuit measurement discards, so log_success "
                "assumes ideal gates: set shots to have it counted"
            )
        seeds = (draws.uniform("shots", step) * 2**53).long().tolist()
        return [Meter(self.device, self.shots, method, np.random.default_rng(seed)) for seed in seeds]

    def _open_forms(self) -> list[str]:
        """The forms that the caller and the device leave open, the preferred one first."""
        device, name, asked = self.device, self.device.name, self.asked
        # A noise model may act on measurements, and the projector form has none.
        projects = asked == "projector" or (asked is None and not is_transformed(device))
        if self.shots is None and projects and applies_projectors(device):
            return ["projector"]
        if self.shots is None and not is_exact(device):
            raise ValueError(f"the device {name!r} gives no exact results, so shots must be set, got None")
        if asked == "projector":
            raise ValueError(
                f"the device {name!r} does not postselect on a state vector: use lightning.qubit or "
                "default.qubit without noise, or leave form unset"
            )
        if not takes_gates(device, self.shots):
            raise ValueError(
                f"the device {name!r} does not run gates with shots={self.shots}: use lightning.qubit"
            )
        postselects = postselection_method(device, self.shots) is not None
        if asked is None:
            return ["measure", "stepwise"] if self.shots and postselects else ["stepwise"]
        if FORMS[asked].mid_circuit and not postselects:
            raise ValueError(
                f"the device {name!r} cannot postselect mid-circuit: use form='deferred' or 'stepwise'"
            )
        return [asked]

    @property
    def _looks_ahead(self) -> bool:
        """Whether choosing the form takes a typical run."""
        return self.shots is not None or self.asked == "deferred"

    @qp.QueuingManager.stop_recording()
    def _chosen(self, forms: Sequence[str], runs: Sequence[FlaggedRun]) -> Self:
        if not runs:
            return replace(self, asked=forms[0])
        # The paper's runs are too wide for the deferred form, and pass too rarely, to get it unasked.
        optional = self.asked is None and forms == ["stepwise"] and runs[0].dilation.chain is None
        if optional or self.asked == "deferred":
            circuits = [part.circuit() for run in runs for part in run.parts(stepwise=False)]
            qubits = circuits[0].qubits
            fresh = max(fresh_wires(one.operations(one.wiring())) for one in circuits)
            if optional and fresh and qubits + fresh <= self._roomiest:
                forms = ["deferred", *forms]
        form = forms[0]
        if self.shots:
            form = affordable_form({one: shot_budget(runs, FORMS[one].stepwise) for one in forms}, self.shots)
        return self._deferring(qubits, fresh) if form == "deferred" else replace(self, asked=form)

    @property
    def _roomiest(self) -> int:
        """The most qubits with which the deferred form is chosen unasked."""
        wires = None if self.named else self.device.wires
        if wires and takes_batches(self.device) and not is_local(self.device):
            return len(wires)
        most = _DEFERRED_MIXED_QUBITS if self.device.name == "default.mixed" else _DEFERRED_QUBITS
        return min(most, len(wires)) if wires else most

    def _deferring(self, qubits: int, fresh: int) -> Self:
        try:
            return replace(self._widened(qubits + fresh, 0), asked="deferred", fresh_wires=fresh)
        except ValueError as error:
            raise ValueError(
                f"the deferred form takes a fresh wire for each postselection, so {error}"
            ) from None

    def _widened(self, qubits: int, hops: int, advice: str | None = None) -> Self:
        """Give a named device enough wires. Refuse a circuit too wide for the device or the machine."""
        reopen = self.named is not None and self.device.wires is not None
        device = open_device(self.named, qubits) if reopen else self.device
        if device.wires is not None and len(device.wires) < qubits:
            raise ValueError(
                f"the circuit needs {qubits} qubits, but the device has only {len(device.wires)} wires"
            )
        if device.name == "default.mixed":
            advice = advice or "use fewer values or a shorter chain"
            require_memory(f"a density matrix of {qubits} qubits", 4 * 16 * 4.0**qubits, advice)
        elif self.shots is None or device.name in ("lightning.qubit", "default.qubit"):
            check_state_memory(device, qubits, hops, advice)
        return replace(self, device=device)

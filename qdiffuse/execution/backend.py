"""The one door through which circuits reach a device."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from qdiffuse.base.checks import one_of, require_memory, whole_number
from qdiffuse.base.draws import Draws
from qdiffuse.circuits.affine import AffineRun
from qdiffuse.circuits.circuit import Circuit
from qdiffuse.execution.devices import (
    applies_projectors,
    is_exact,
    open_device,
    portable,
    postselection_method,
    takes_gates,
)
from qdiffuse.execution.measured import measure_affine
from qdiffuse.execution.meter import Meter
from qdiffuse.execution.reading import Reading
from qdiffuse.execution.referenced import Estimate, measure_state
from qdiffuse.execution.shot_budget import SHOT_FORMS, choose_form, shot_budget, state_budget
from qdiffuse.execution.stages import can_be_cut, check_readable
from qdiffuse.execution.state import (
    Outcome,
    check_state_memory,
    needs_gradient,
    run_state,
    state_batch_size,
)

FORMS = ("projector", "measure", "stepwise", "stepwise-exact")
_MOST_SHOTS = 10**10


class Backend:
    """A device, and the form in which circuits run on it.

    Args:
        device: A PennyLane device or its name.
        form: One of the following, or None to let :meth:`check` choose.
            ``"projector"``: postselection as matrices on a state vector, without shots.
            ``"measure"``: the whole run, with ``qp.measure`` postselection.
            ``"stepwise"``: one circuit a step, with every measurement at its end.
            ``"stepwise-exact"``: those circuits read from exact probabilities, as they are without shots.
        shots: The shots of each circuit. None takes the device's own, or else reads exact results.
    """

    def __init__(self, device: Any, form: str | None = None, shots: int | None = None) -> None:
        if form is not None:
            one_of("form", form, FORMS)
        self.device, self._name = open_device(device), device if isinstance(device, str) else None
        self.shots = (
            self.device.shots.total_shots if shots is None else whole_number("shots", shots, most=_MOST_SHOTS)
        )
        if self.shots is None and form == "stepwise":
            form = "stepwise-exact"
        if self.shots is not None and form not in (None, *SHOT_FORMS):
            raise ValueError(
                f"form must be 'measure', 'stepwise' or None with shots={self.shots:,}, got {form!r}, which "
                "reads exact results"
            )
        self._asked, self.form = form, form or ("projector" if self.shots is None else "stepwise")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"device": portable(self.device)}

    def identity(self) -> tuple[object, ...]:
        """What is known of the backend that decides its results, once the form is chosen."""
        return self.device.name, type(self.device).__name__, self.form, self.shots

    def check(self, qubits: int, hops: int, typical: Callable[[], Sequence[AffineRun]] | None = None) -> None:
        """Choose the form, and refuse what the device, the machine or the shots cannot do, before any work.

        Args:
            typical: Gives the runs of one typical sample, from which the form is chosen.
        """
        forms = self._possible_forms(qubits, hops)
        if self.shots is not None and typical is not None and (runs := typical()):
            self.form = choose_form({form: shot_budget(runs, form) for form in forms}, self.shots)

    def check_circuits(
        self, qubits: int, hops: int, size: int, typical: Callable[[], Sequence[Circuit]]
    ) -> int:
        """:meth:`check` for circuits without a flag. Return their qubits, one more if they are measured.

        Args:
            size: The number of amplitudes that are not padding.
            typical: Gives the circuits of one typical run, in turn.
        """
        self._possible_forms(qubits, hops)
        if self.form == "projector":
            return qubits
        forms, circuits = self._possible_forms(qubits + 1, hops), typical()
        if "measure" in forms and not all(map(can_be_cut, circuits)):
            forms = ["measure"]
        for circuit in circuits:
            check_readable(circuit, forms != ["measure"])
        if self.shots is not None:
            self.form = choose_form({form: state_budget(circuits, size, form) for form in forms}, self.shots)
        return qubits + 1

    def batch_size(self, qubits: int, hops: int) -> int:
        """How many runs to hand over at once."""
        return state_batch_size(self.device, qubits, hops) if self.form == "projector" else 1

    def run(self, circuit: Circuit) -> Outcome:
        """Run a circuit in the projector form, as one QNode."""
        return run_state(self.device, circuit)

    def measure(
        self, circuit: Circuit, size: int, draws: Draws, step: int = 0, covariance: Tensor | None = None
    ) -> Estimate:
        """Run a circuit in a form that really measures; see :func:`measure_state` and :meth:`run_affine`."""
        return measure_state(self._meters(circuit, draws, step), circuit, size, covariance)

    def run_affine(self, run: AffineRun, draws: Draws, step: int = 0) -> Reading:
        """Run affine steps in this backend's form, and read the values from the device's output.

        Args:
            draws: The rows of the call that this batch holds. With ``step``, they seed the shots.
            step: The place of this run among the runs of one sample.
        """
        circuit = run.circuit()
        if self.form != "projector":
            return measure_affine(self._meters(circuit, draws, step), run, circuit)
        outcome = self.run(circuit)
        values, ones = run.halves(outcome.amplitudes.real)
        return Reading(run.values(values / ones.mean(-1, keepdim=True)), outcome.log_success)

    def _meters(self, circuit: Circuit, draws: Draws, step: int) -> list[Meter]:
        if needs_gradient(circuit):
            raise ValueError(
                f"gradients need the projector form, without shots, but the form is {self.form!r}: change "
                "that, or call this under torch.no_grad()"
            )
        method = postselection_method(self.device, self.shots) if self.form == "measure" else None
        seeds = (draws.uniform("shots", step) * 2**53).long().tolist()
        return [Meter(self.device, self.shots, method, np.random.default_rng(seed)) for seed in seeds]

    def _possible_forms(self, qubits: int, hops: int) -> list[str]:
        """Settle the form of a run without shots, and return the forms that are still open."""
        self._fit(qubits, hops)
        name = self.device.name
        if self.shots is None and self._asked in (None, "projector") and applies_projectors(self.device):
            return ["projector"]
        if self.shots is None and not is_exact(self.device):
            raise ValueError(f"the device {name!r} gives no exact results, so shots must be set, got None")
        if self._asked == "projector":
            raise ValueError(
                f"the device {name!r} does not postselect on a state vector: use lightning.qubit or "
                "default.qubit, or leave form unset"
            )
        if not takes_gates(self.device, self.shots):
            raise ValueError(
                f"the device {name!r} does not run gates with shots={self.shots}: use lightning.qubit"
            )
        postselects = postselection_method(self.device, self.shots) is not None
        if self._asked == "measure" and not postselects:
            raise ValueError(f"the device {name!r} cannot postselect mid-circuit: use form='stepwise'")
        if self._asked is None and self.shots is None:
            self.form = "stepwise-exact"
        return list(SHOT_FORMS) if self._asked is None and self.shots and postselects else [self.form]

    def _fit(self, qubits: int, hops: int) -> None:
        """Refuse a circuit too wide for the device, or for the machine if that is what simulates it."""
        if self._name is not None and self.device.wires is not None:
            self.device = open_device(self._name, qubits)
        wires = self.device.wires
        if wires is not None and len(wires) < qubits:
            raise ValueError(f"the circuit needs {qubits} qubits, but the device has only {len(wires)} wires")
        if self.device.name == "default.mixed":
            require_memory(
                f"a density matrix of {qubits} qubits",
                4 * 16 * 4.0**qubits,
                "use fewer values or a shorter chain",
            )
        elif self.shots is None or self.device.name in ("lightning.qubit", "default.qubit"):
            check_state_memory(self.device, qubits, hops)

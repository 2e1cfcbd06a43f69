"""The one door through which circuits reach a device."""

from collections.abc import Callable, Sequence
from typing import Any

from qdiffuse.base.checks import one_of
from qdiffuse.base.draws import Draws
from qdiffuse.circuits.affine import AffineRun
from qdiffuse.circuits.circuit import Circuit
from qdiffuse.execution.devices import open_device
from qdiffuse.execution.measured import measure_affine
from qdiffuse.execution.reading import Reading
from qdiffuse.execution.state import (
    Outcome,
    check_state_memory,
    has_projector_form,
    run_state,
    state_batch_size,
)

FORMS = ("projector", "measure")


class Backend:
    """A device, and the form in which circuits run on it.

    Args:
        device: A PennyLane device or its name.
        form: ``"projector"``, or ``"measure"`` for real ``qp.measure`` postselection. None chooses.
        shots: None reads exact amplitudes or probabilities.
    """

    def __init__(self, device: Any, form: str | None = None, shots: int | None = None) -> None:
        if shots is not None:
            raise ValueError("shots must be None: results are read from exact amplitudes or probabilities")
        self.form = form or "projector"
        one_of("form", self.form, FORMS)
        self.device = open_device(device)

    def check(self, qubits: int, hops: int, typical: Callable[[], Sequence[AffineRun]] | None = None) -> None:
        """Refuse a run that the device or the machine cannot hold, before any work is done.

        Args:
            typical: Gives the runs of one typical sample, from which the form is chosen.
        """
        wires = self.device.wires
        if wires is not None and len(wires) < qubits:
            raise ValueError(f"the circuit needs {qubits} qubits, but the device has only {len(wires)} wires")
        check_state_memory(self.device, qubits, hops)
        if not has_projector_form(self.device):
            raise ValueError(
                f"the device {self.device.name!r} does not postselect on a state vector: "
                "use lightning.qubit or default.qubit"
            )

    def batch_size(self, qubits: int, hops: int) -> int:
        """How many runs to hand over at once."""
        return state_batch_size(self.device, qubits, hops) if self.form == "projector" else 1

    def run(self, circuit: Circuit) -> Outcome:
        """Run a circuit in the projector form, as one QNode."""
        return run_state(self.device, circuit)

    def run_affine(self, run: AffineRun, draws: Draws, step: int = 0) -> Reading:
        """Run affine steps in this backend's form, and read the values from the device's output.

        Args:
            draws: The rows of the call that this batch holds. With ``step``, they seed the shots.
            step: The place of this run among the runs of one sample.
        """
        if self.form == "measure":
            return Reading(*measure_affine(self.device, run))
        outcome = self.run(run.circuit())
        values, ones = run.halves(outcome.amplitudes.real)
        return Reading(run.values(values / ones.mean(-1, keepdim=True)), outcome.log_success)

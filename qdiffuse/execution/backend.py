"""The one door through which circuits reach a device."""

from dataclasses import dataclass
from typing import Any

import pennylane as qp
import torch
from pennylane.wires import Wires
from torch import Tensor

from qdiffuse.base.checks import one_of, require_memory
from qdiffuse.circuits.affine import AffineRun
from qdiffuse.circuits.circuit import Circuit
from qdiffuse.circuits.readout import Amplitudes
from qdiffuse.execution.devices import applies_projectors, open_device
from qdiffuse.execution.measured import measure_affine
from qdiffuse.execution.projector import packed_form

FORMS = ("projector", "measure")
_PACKED_QUBITS = 17  # Up to here a state vector stays in the cache, and Python's share shrinks as it grows.
_BATCH_BYTES = 2**26


@dataclass(frozen=True)
class Outcome:
    """What a circuit leaves when every postselection succeeds.

    Attributes:
        amplitudes: ``(batch, 2**system)`` if the circuit ends refreshed, and else
            ``(batch, 2**chain, 2**system)``. Times ``exp(log_scale)``, they have their true size.
        log_scale: ``(batch,)``.
        log_success: ``(batch,)``.
    """

    amplitudes: Tensor
    log_scale: Tensor
    log_success: Tensor


@dataclass(frozen=True)
class Reading:
    """The values that an affine run ends in, ``(batch, size)``, and its log success probability."""

    values: Tensor
    log_success: Tensor


class Backend:
    """A device, and the form in which circuits run on it.

    Args:
        device: A PennyLane device or its name.
        form: ``"projector"``, or ``"measure"`` for real ``qp.measure`` postselection.
    """

    def __init__(self, device: Any, form: str = "projector") -> None:
        one_of("form", form, FORMS)
        self.device = open_device(device)
        self.form = form

    def check(self, qubits: int, hops: int) -> None:
        """Refuse a run that the device or the machine cannot hold, before any work is done."""
        wires = self.device.wires
        if wires is not None and len(wires) < qubits:
            raise ValueError(f"the circuit needs {qubits} qubits, but the device has only {len(wires)} wires")
        held = qubits if wires is None else len(wires)
        require_memory(
            f"a circuit of {held} qubits and {hops:,} hops",
            4 * 16 * 2.0**held + _run_bytes(qubits, hops),
            "use fewer values, fewer steps or a shorter chain",
        )
        if not applies_projectors(self.device):
            raise ValueError(
                f"the device {self.device.name!r} does not postselect on a state vector: "
                "use lightning.qubit or default.qubit"
            )

    def batch_size(self, qubits: int, hops: int) -> int:
        """How many runs to hand over at once: a power of two that keeps their gates in modest memory."""
        if self.form == "measure":
            return 1
        return 2 ** (max(1, min(4096, _BATCH_BYTES // _run_bytes(qubits, hops))).bit_length() - 1)

    def run(self, circuit: Circuit) -> Outcome:
        """Run a circuit in the projector form, as one QNode."""
        fixed = self.device.wires
        layout = circuit.layout(fixed)

        def run() -> Amplitudes:
            circuit.operations(layout)
            return Amplitudes(layout.chain + layout.system, circuit.chain if circuit.ends_refreshed else None)

        packs = fixed is None and self.device.name == "lightning.qubit"
        pack = 2 ** max(0, _PACKED_QUBITS - circuit.qubits) if packs else 1
        qnode = packed_form(
            qp.QNode(run, self.device, diff_method=None), Wires(fixed or layout.wires), pack, False
        )
        amplitudes = qnode()
        log_norm = torch.linalg.vector_norm(amplitudes.detach(), dim=-1).log()
        if not circuit.ends_refreshed:
            amplitudes = amplitudes.unflatten(-1, (2**circuit.chain.qubits, -1))
        return Outcome(amplitudes, circuit.log_scale(), 2 * (log_norm - circuit.log_rescaling()))

    def run_affine(self, run: AffineRun) -> Reading:
        """Run affine steps in this backend's form, and read the values from the device's output."""
        if self.form == "measure":
            return Reading(*measure_affine(self.device, run))
        outcome = self.run(run.circuit())
        values, ones = run.halves(outcome.amplitudes.real)
        return Reading(run.values(values / ones.mean(-1, keepdim=True)), outcome.log_success)


def _run_bytes(qubits: int, hops: int) -> int:
    """The memory of one run: its first and last state, and a phase for each hop and ancilla-free state."""
    return 2**qubits * (2 * 16 + 8 * hops)

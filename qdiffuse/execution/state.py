"""Running a circuit in the projector form, and reading its amplitudes."""

from dataclasses import dataclass

import pennylane as qp
import torch
from pennylane.wires import Wires
from torch import Tensor

from qdiffuse.base.checks import require_memory
from qdiffuse.circuits.circuit import Circuit
from qdiffuse.circuits.readout import Amplitudes
from qdiffuse.execution.devices import applies_projectors
from qdiffuse.execution.projector import packed_form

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


def has_projector_form(device: qp.devices.Device) -> bool:
    return applies_projectors(device)


def check_state_memory(device: qp.devices.Device, qubits: int, hops: int) -> None:
    """Refuse a circuit whose state and gates the machine cannot hold."""
    held = qubits if device.wires is None else len(device.wires)
    require_memory(
        f"a circuit of {held} qubits and {hops:,} hops",
        4 * 16 * 2.0**held + _run_bytes(qubits, hops),
        "use fewer values, fewer steps or a shorter chain",
    )


def state_batch_size(device: qp.devices.Device, qubits: int, hops: int) -> int:
    """How many runs to hand over at once: a power of two that keeps their gates in modest memory."""
    return 2 ** (max(1, min(4096, _BATCH_BYTES // _run_bytes(qubits, hops))).bit_length() - 1)


def run_state(device: qp.devices.Device, circuit: Circuit) -> Outcome:
    """Run a circuit in the projector form, as one QNode."""
    fixed = device.wires
    layout = circuit.layout(fixed)

    def run() -> Amplitudes:
        circuit.operations(layout)
        return Amplitudes(layout.chain + layout.system, circuit.chain if circuit.ends_refreshed else None)

    packs = fixed is None and device.name == "lightning.qubit"
    pack = 2 ** max(0, _PACKED_QUBITS - circuit.qubits) if packs else 1
    qnode = packed_form(qp.QNode(run, device, diff_method=None), Wires(fixed or layout.wires), pack, False)
    amplitudes = qnode()
    log_norm = torch.linalg.vector_norm(amplitudes.detach(), dim=-1).log()
    if not circuit.ends_refreshed:
        amplitudes = amplitudes.unflatten(-1, (2**circuit.chain.qubits, -1))
    return Outcome(amplitudes, circuit.log_scale(), 2 * (log_norm - circuit.log_rescaling()))


def _run_bytes(qubits: int, hops: int) -> int:
    """The memory of one run: its first and last state, and a phase for each hop and ancilla-free state."""
    return 2**qubits * (2 * 16 + 8 * hops)

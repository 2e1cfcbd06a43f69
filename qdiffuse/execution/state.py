"""Running a circuit in the projector form, and reading its amplitudes."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass

import pennylane as qp
import torch
from pennylane.wires import Wires
from torch import Tensor

from qdiffuse.base.checks import require_memory
from qdiffuse.circuits.circuit import Circuit
from qdiffuse.circuits.readout import Amplitudes
from qdiffuse.execution.projector import packed_form
from qdiffuse.execution.torch_device import TorchDevice

_PACKED_QUBITS = 19  # Up to here a state vector stays in the cache, and Python's share shrinks as it grows.
_BATCH_BYTES = 2**28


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


def needs_gradient(circuit: Circuit) -> bool:
    tensors: list[Tensor | None] = [circuit.initial]
    for step in circuit.steps:
        tensors += [step.hop.K, step.hop.H]
        tensors += [tensor for one in step.interactions for tensor in (one.generators, one.states)]
    return torch.is_grad_enabled() and any(one is not None and one.requires_grad for one in tensors)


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
    if isinstance(device, TorchDevice):  # It holds neither the ancilla nor, for the most part, the chain.
        fitting, most = _BATCH_BYTES // 4 // _run_bytes(max(qubits - 6, 0), hops + 32), 32768
    else:
        fitting, most = _BATCH_BYTES // _run_bytes(qubits, hops), 4096
        if fitting < _pack(qubits):  # A full state vector is worth twice the memory.
            fitting = 2 * _BATCH_BYTES // _run_bytes(qubits, hops)
    return 2 ** (max(1, min(most, fitting)).bit_length() - 1)


def run_state(device: qp.devices.Device, circuit: Circuit) -> Outcome:
    """Run a circuit in the projector form, as one QNode."""
    fixed, gradients = device.wires, needs_gradient(circuit)
    layout = circuit.layout(fixed)
    if gradients and not device.supports_derivatives(qp.devices.ExecutionConfig(gradient_method="backprop")):
        raise ValueError(
            f"the device {device.name!r} cannot differentiate this circuit: use qdiffuse.torch or "
            "default.qubit, or call this under torch.no_grad()"
        )

    def run() -> Amplitudes:
        circuit.operations(layout)
        return Amplitudes(layout.chain + layout.system, circuit.chain if circuit.ends_refreshed else None)

    method = {"interface": "torch", "diff_method": "backprop"} if gradients else {"diff_method": None}
    qnode = qp.QNode(run, device, **method)
    lightning = device.name == "lightning.qubit"
    if not isinstance(device, TorchDevice):
        if gradients:
            dense = (
                len(circuit.initial) * len(circuit.steps) * 48 * 4.0 ** (circuit.qubits - circuit.ancillas)
            )
            require_memory(f"the gradient on {device.name}", dense, "use qdiffuse.torch")
        pack = _pack(circuit.qubits) if lightning and fixed is None else 1
        qnode = packed_form(qnode, Wires(fixed or layout.wires), pack, gradients, lightning)
    with _one_torch_thread() if lightning else nullcontext():
        amplitudes = qnode().reshape(len(circuit.initial), -1)
    log_norm = torch.linalg.vector_norm(amplitudes.detach(), dim=-1).log()
    if not circuit.ends_refreshed:
        amplitudes = amplitudes.unflatten(-1, (2**circuit.chain.qubits, -1))
    return Outcome(amplitudes, circuit.log_scale(), 2 * (log_norm - circuit.log_rescaling()))


@contextmanager
def _one_torch_thread() -> Iterator[None]:
    """Gates are too small to gain from threads, and on a busy machine most time goes in waiting for them."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _pack(qubits: int) -> int:
    """The runs that can share a state vector."""
    return 2 ** max(0, _PACKED_QUBITS - qubits)


def _run_bytes(qubits: int, hops: int) -> int:
    """The memory of one run: its first and last state, and a phase for each hop and ancilla-free state."""
    return 2**qubits * (2 * 16 + 5 * hops)

"""The one door through which circuits reach a device."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qp
import torch
from pennylane.wires import Wires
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
from qdiffuse.execution.projector import Amplitudes, packed_form
from qdiffuse.execution.reading import Reading
from qdiffuse.execution.referenced import Estimate, measure_state
from qdiffuse.execution.shot_budget import SHOT_FORMS, choose_form, shot_budget, state_budget
from qdiffuse.execution.stages import can_be_cut, check_readable
from qdiffuse.execution.torch_device import TorchDevice

FORMS = ("projector", "measure", "stepwise", "stepwise-exact")
_MOST_SHOTS = 10**10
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

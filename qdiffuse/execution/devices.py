"""Finding a PennyLane device, and finding out what it can do."""

import copy
import inspect
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import numpy as np
import pennylane as qp
import scipy.sparse
from pennylane.devices import ExecutionConfig, MCMConfig
from pennylane.tape import QuantumScript

_applies_projectors: dict[tuple[type, str], bool] = {}


def open_device(device: Any, qubits: int = 1) -> qp.devices.Device:
    """Return the instance that was passed, or the named device, with ``qubits`` wires if it needs some."""
    if isinstance(device, qp.devices.Device):
        return device
    if not isinstance(device, str):
        raise ValueError(f"device must be a PennyLane device or the name of one, got {device!r}")
    points = _installed()
    if device not in points:
        raise ValueError(f"unknown device {device!r}; the installed ones are {', '.join(sorted(points))}")
    try:
        takes = inspect.signature(points[device].load()).parameters
        # Left to itself, a simulator draws its seed from NumPy's global generator.
        options = {"seed": 0} if "seed" in takes else {}
        if "wires" in takes and takes["wires"].default is inspect.Parameter.empty:
            options["wires"] = qubits
        return qp.device(device, **options)
    except Exception as error:
        raise ValueError(f"the device {device!r} could not be opened: {error}") from error


@cache
def _installed() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group="pennylane.plugins")}


def applies_projectors(device: qp.devices.Device) -> bool:
    """Whether the device applies a non-unitary ``qp.QubitUnitary`` as it stands, dense or sparse.

    PennyLane does not promise this, so each kind of device is tried once before the projector form runs.
    """
    key = (type(device), device.name)
    if key not in _applies_projectors:
        shrink = np.diag([0.5, 0.0]).astype(complex)
        matrices = (shrink, scipy.sparse.csr_matrix(shrink))
        state = _state(device, [qp.QubitUnitary(matrix, _first_wire(device)) for matrix in matrices])
        _applies_projectors[key] = np.ndim(state) == 1 and abs(complex(state[0]) - 0.25) < 1e-6
    return _applies_projectors[key]


def is_exact(device: qp.devices.Device) -> bool:
    """Whether the device can give its state. One that cannot would estimate probabilities from shots."""
    return _state(device, [qp.Hadamard(_first_wire(device))]) is not None


def postselection_method(device: qp.devices.Device, shots: int | None) -> str | None:
    """Return an ``mcm_method`` with which the device can postselect mid-circuit, or None. Nothing runs."""
    wire = _first_wire(device)
    gates = [qp.ops.MidMeasure(wire, reset=True, postselect=0), qp.Hadamard(wire)]
    tape = QuantumScript(gates, [qp.probs(wire)], shots=shots)
    for method in ("tree-traversal", "one-shot") if shots else ("tree-traversal",):
        ready = _preprocessed(device, tape, MCMConfig(method, "hw-like"))
        if ready is not None and any(isinstance(op, qp.ops.MidMeasure) for op in ready.operations):
            return method
    return None


def takes_gates(device: qp.devices.Device, shots: int | None) -> bool:
    """Whether the device takes plain gates and measures them, with these shots. No circuit runs."""
    wire = _first_wire(device)
    measurement = qp.sample(wires=wire) if shots else qp.probs(wire)
    tape = QuantumScript([qp.Hadamard(wire)], [measurement], shots=shots)
    return _preprocessed(device, tape, MCMConfig()) is not None


@contextmanager
def seeded(device: qp.devices.Device, seed: int) -> Iterator[None]:
    """Seed the shots of a PennyLane or Aer simulator inside the block, then restore its random state.

    PennyLane takes a seed only when a device is made, so this sets the device's private generator.
    """
    with ExitStack() as restore:
        if isinstance(generator := getattr(device, "_rng", None), np.random.Generator):
            bits = generator.bit_generator
            restore.callback(setattr, bits, "state", bits.state)
            bits.state = type(bits)(seed).state
        elif device.name == "qiskit.aer":
            aer = device.target_device
            restore.callback(setattr, aer, "run_args", aer.run_args)
            aer.run_args = aer.run_args | {"seed_simulator": seed}
        yield


def portable(device: qp.devices.Device) -> qp.devices.Device:
    """Return a picklable device: one without the C++ state vector that Lightning keeps from its last run."""
    if getattr(device, "_statevector", None) is not None:
        device = copy.copy(device)
        device._statevector = None
    return device


def _first_wire(device: qp.devices.Device) -> Any:
    return qp.wires.Wires([device.wires[0] if device.wires else 0])


def _state(device: qp.devices.Device, gates: list[qp.operation.Operator]) -> Any:
    """The state that the gates leave, or None if the device refuses them or has no state to give."""
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        return qp.execute([QuantumScript(gates, [qp.state()])], device, diff_method=None)[0]
    return None


def _preprocessed(device: qp.devices.Device, tape: QuantumScript, mcm: MCMConfig) -> QuantumScript | None:
    """The tape as the device would run it, or None if the device refuses it."""
    with suppress(Exception):  # Each plugin refuses in its own way.
        config = device.setup_execution_config(ExecutionConfig(mcm_config=mcm), tape)
        return device.preprocess_transforms(config)([tape])[0][0]
    return None

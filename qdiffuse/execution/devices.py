"""Finding a PennyLane device, and finding out what it can do."""

from importlib.metadata import entry_points
from typing import Any

import numpy as np
import pennylane as qp
import scipy.sparse

_applies_projectors: dict[tuple[type, str], bool] = {}


def open_device(device: Any) -> qp.devices.Device:
    """Return the device with a given name, or the instance that was passed."""
    if isinstance(device, qp.devices.Device):
        return device
    if not isinstance(device, str):
        raise ValueError(f"device must be a PennyLane device or the name of one, got {device!r}")
    names = sorted({point.name for point in entry_points(group="pennylane.plugins")})
    if device not in names:
        raise ValueError(f"unknown device {device!r}; the installed ones are {', '.join(names)}")
    try:
        return qp.device(device)
    except Exception as error:
        raise ValueError(f"the device {device!r} could not be opened: {error}") from error


def applies_projectors(device: qp.devices.Device) -> bool:
    """Whether the device applies a non-unitary ``qp.QubitUnitary`` as it stands, dense or sparse.

    PennyLane does not promise this, so each kind of device is tried once before the projector form runs.
    """
    key = (type(device), device.name)
    if key not in _applies_projectors:
        wires = list(device.wires or [0])
        shrink = np.diag([0.5, 0.0]).astype(complex)
        gates = [qp.QubitUnitary(matrix, wires[0]) for matrix in (shrink, scipy.sparse.csr_matrix(shrink))]
        try:
            (state,) = qp.execute([qp.tape.QuantumScript(gates, [qp.state()])], device, diff_method=None)
            _applies_projectors[key] = np.ndim(state) == 1 and abs(complex(state[0]) - 0.25) < 1e-6
        except Exception:  # Each plugin refuses in its own way.
            _applies_projectors[key] = False
    return _applies_projectors[key]

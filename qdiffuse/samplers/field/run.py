"""Running a field's circuit on a device, and reading its pixels."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pennylane as qp
import torch
from pennylane.tape import QuantumScript
from torch import Tensor

from qdiffuse.base.checks import require_memory
from qdiffuse.execution.devices import execute, is_plain, open_device
from qdiffuse.execution.gate_by_gate import projected_gates, real_gates
from qdiffuse.execution.meter import Meter, Request
from qdiffuse.execution.projector import Amplitudes, projector_form
from qdiffuse.readout.ratios import Reading, Uncertainty, read_ratios
from qdiffuse.samplers.field.band_gates import FieldPlaces
from qdiffuse.samplers.field.operations import FieldPlan, FieldRun

_BYTES_A_MODE_AND_STEP = 160
FEWER_QUBITS = "use a smaller field. Without shots, lightning.qubit holds only the pixels' wires and one more"


def held_qubits(at: FieldPlaces, device: qp.devices.Device) -> int:
    """The wires that the projector form needs. A plain simulator holds only the pixels and the flag."""
    return at.flag + 1 if is_plain(device) else len(at)


def check_field_memory(run: FieldRun) -> None:
    """Refuse a field whose projector gates the machine cannot hold."""
    at, steps = run.at, len(run.plan.tilts)
    require_memory(
        f"simulating a field of shape {at.bands.shape} in {steps:,} steps",
        2.0**at.flag * (steps + 4) * _BYTES_A_MODE_AND_STEP,
        "use a smaller field or fewer steps. resources() counts the gates of any size",
    )


def field_wires(at: FieldPlaces, device: qp.devices.Device) -> Sequence[Any]:
    """The device's wires, or 0, 1, 2 and so on, then made-up labels for those that it will not be given."""
    labels = list(device.wires or range(len(at)))[: len(at)]
    return labels + [("unheld", place) for place in range(len(labels), len(at))]


@qp.QueuingManager.stop_recording()
def field_amplitudes(device: qp.devices.Device, run: FieldRun) -> Tensor:
    """The amplitude of each pixel where every postselection succeeds, from the projector form."""
    wires = field_wires(run.at, device)
    held = device.wires or wires[: held_qubits(run.at, device)]
    operations = run.operations(wires)
    gates = operations if is_plain(device) else projected_gates(operations)
    (tape,), _ = projector_form(QuantumScript([qp.Identity(held), *gates], [qp.state()]))
    return Amplitudes(wires[: run.at.flag]).process_state(execute(device, tape), held).to(torch.complex128)


def exact_pixels(device: qp.devices.Device, run: FieldRun) -> Reading:
    """The real part of the field, as a batch of one."""
    amplitudes = field_amplitudes(device, run)[None]
    return Reading(amplitudes.real * run.plan.scale, 2 * torch.linalg.vector_norm(amplitudes, dim=1).log())


@qp.QueuingManager.stop_recording()
def field_request(meter: Meter, run: FieldRun) -> Request:
    """The circuits that read a readable run with shots."""
    wires = field_wires(run.at, meter.device)
    return Request(meter, real_gates(run.operations(wires)), run.system(wires), run.bases)


def counted_pixels(plan: FieldPlan, shares: Tensor, shots: Any) -> Reading:
    """The real part from a readable run's counts in its three bases, as :func:`read_ratios` takes them."""
    reading = read_ratios(shares, shots, math.prod(plan.bands.shape), pooled=True)
    assert reading.uncertainty is not None
    uncertainty = Uncertainty(reading.uncertainty.own / 2, reading.uncertainty.shared.real)
    real = replace(reading, values=reading.values.real, uncertainty=uncertainty)
    return real.times(shares.new_tensor(plan.reference))


def forecast_ratios(run: FieldRun) -> Tensor:
    """The ratios of flag 0 to flag 1 that a readable run ends with on a noiseless simulator."""
    check_field_memory(run)
    return field_amplitudes(open_device("lightning.qubit"), run) * (run.plan.scale / run.plan.reference)


def shots_for_pixels(plan: FieldPlan, error: float) -> float:
    """The shots for each basis with which a readable run is forecast to give its pixels to this error."""
    pixels, accepted = plan.bands.modes.sum(), plan.mean_successes().prod()
    # A pixel's ratio is the difference of its counts of + and −, over twice its expected count of flag 1.
    return math.ceil(accepted * plan.scale**4 / (4 * plan.reference**2 * pixels * error**2))

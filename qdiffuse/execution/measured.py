"""Affine runs with real measurements: whole with mid-circuit postselection, or a stage at a time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from qdiffuse.circuits.affine import AffineRun, flagged
from qdiffuse.circuits.circuit import Circuit
from qdiffuse.execution.meter import Meter
from qdiffuse.execution.ratios import Ratios, read_ratios
from qdiffuse.execution.reading import Reading
from qdiffuse.execution.stages import stages


@torch.no_grad()
def measure_affine(meters: Sequence[Meter], run: AffineRun, circuit: Circuit) -> Reading:
    """Run each row of a run's circuit through its own meter, and read the values from what it measures."""
    meter, size = meters[0], run.start.shape[-1]
    if meter.method is None:
        rows = [_stepwise(one, circuit.select(row), size) for row, one in enumerate(meters)]
    else:
        rows = [[read_ratios(one, circuit.select(row), size)] for row, one in enumerate(meters)]

    def gathered(name: str) -> Tensor:
        """``(batch, readouts, ...)``."""
        return torch.as_tensor(np.array([[getattr(one, name) for one in row] for row in rows])).to(
            run.start.device
        )

    values, log_success = run.values(gathered("values")[:, -1]), gathered("success").log().sum(1)
    if meter.shots is None:
        if meter.method is not None:  # The device has renormalised, and hides how much it discarded.
            log_success = run.log_flag_weight(circuit) - gathered("weight")[:, 0].log()
        return Reading(values, log_success)

    # An error in one readout is prepared again, and takes the gains of all later stages.
    later = [gain for gain, _ in run.ratio_maps()[1:]] if meter.method is None else []
    carried = torch.stack([*later, torch.ones_like(values)], 1).flip(1).cumprod(1).flip(1)
    shared = carried * gathered("shared")
    errors = (carried.square() * gathered("own") + shared.square()).sum(1).sqrt()
    accepted, spent = (gathered(name).sum(1) for name in ("accepted", "spent"))
    return Reading(values, log_success, run.values(errors), accepted, spent, shared.mT / errors[..., None])


def _stepwise(meter: Meter, circuit: Circuit, size: int) -> list[Ratios]:
    """Each stage starts from the ratios that the one before was read to end in."""
    readouts = []
    for stage in stages(circuit):
        readouts.append(read_ratios(meter, replace(circuit, steps=[stage]), size))
        circuit = replace(circuit, initial=flagged(readouts[-1].values)[None])
    return readouts

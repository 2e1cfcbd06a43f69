"""Gradients for a device that has none to give: its own values, with the slopes of the exact circuit.

A value is a ratio of postselected amplitudes, which the shift rule does not cover. So each circuit runs
twice. The loss sees what the device gave, bias included, and training can remove that bias as long as the
exact circuit's slopes point the same way as the device's. This is known as physics-aware training.
"""

from dataclasses import dataclass, replace

import torch

from qdiffuse.base.draws import Draws
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.projector import TORCH_DEVICE
from qdiffuse.execution.run import Run
from qdiffuse.readout.reading import Reading


@dataclass(frozen=True)
class SurrogateBackend(Backend):
    """Reads as :class:`Backend` does. ``values`` and ``log_success`` get the gradients of qdiffuse.torch."""

    def run(self, run: Run, draws: Draws | None = None, step: int = 0) -> Reading:
        if not run.needs_gradient:
            return super().run(run, draws, step)
        exact = Backend(TORCH_DEVICE).run(run)
        with torch.no_grad():
            found = super().run(run, draws, step)
        return replace(
            found,
            values=found.values + (exact.values - exact.values.detach()),
            log_success=found.log_success + (exact.log_success - exact.log_success.detach()),
        )

"""Turning one batch of inputs into samples: the piece of work that a worker is sent."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from qdiffuse.diffusion.batch import Batch
from qdiffuse.diffusion.method import Sampler
from qdiffuse.diffusion.space import DataSpace
from qdiffuse.execution.backend import Backend


@dataclass(frozen=True)
class SampleJob:
    sampler: Sampler
    backend: Backend
    space: DataSpace
    keep_path: bool = False
    clip: bool = False
    gradients: bool = False

    def __call__(self, batch: Batch) -> dict[str, Tensor]:
        """The fields of a result that have a row for each sample, and the class indices."""
        with torch.set_grad_enabled(self.gradients), _evaluating(self.sampler.score):
            states = list(self.sampler.states(batch, self.backend, self.keep_path))
            last, decode = states[-1], self.space.decode
            samples = decode(last.values)
            columns = {
                "samples": samples.clamp(*self.space.bounds) if self.clip and self.space.bounds else samples,
                "classes": batch.classes,
                "log_success": last.log_success,
                "path": decode(torch.stack([state.values for state in states], 1))
                if self.keep_path
                else None,
                "standard_errors": None
                if last.errors is None
                else (self.space.scale * last.errors).reshape(samples.shape),
                "accepted_shots": last.accepted,
                "spent_shots": last.spent,
            }
        return {name: column for name, column in columns.items() if column is not None}


@contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    """Switch dropout and batch statistics off for a while. Both would tie a sample to more than its seed."""
    training = [part for part in module.modules() if part.training]
    for part in training:
        part.training = False
    try:
        yield
    finally:
        for part in training:
            part.training = True

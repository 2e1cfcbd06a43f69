"""Exact inpainting with a mixture, in which each sample may have an image and a mask of its own.

Draw the component from its posterior, and let the circuit draw a whole item x from that Gaussian. Then move
x by Σ·Mᵀ(M·Σ·Mᵀ)⁻¹(y − M·x), where M picks the known values y. The result has the posterior's law, which is
known as Matheron's rule. The move is classical, like the last rotation, so all samples share one plan.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from qdiffuse.base.warnings import warn
from qdiffuse.execution.backend import Backend
from qdiffuse.models.model import DiffusionModel
from qdiffuse.readout.reading import Reading
from qdiffuse.samplers.inputs import SampleBatch, known_values
from qdiffuse.samplers.mixture.known import MOST_DEVIATIONS, VALUES_AT_ONCE
from qdiffuse.samplers.mixture.sampler import CoherentSampler, MixtureState
from qdiffuse.samplers.mixture.score import MixtureScore
from qdiffuse.samplers.options import SampleOptions


class InpaintingSampler(CoherentSampler):
    """The coherent sampler for batches that have an image and a mask of zeros and ones."""

    def __init__(self, model: DiffusionModel, options: SampleOptions) -> None:
        assert isinstance(model.score, MixtureScore)
        super().__init__(model.score, model.schedule, options.steps, options.dilation, model.tuning)
        self.gaussians, self.scale = model.score.factored(), model.space.scale

    def batch_size(self, backend: Backend) -> int:
        return min(super().batch_size(backend), math.ceil(VALUES_AT_ONCE / self.gaussians.axes[0].numel()))

    @torch.no_grad()
    def log_weights(self, batch: SampleBatch) -> Tensor:
        log_evidence, squares = self.gaussians.fit(self._known(batch))
        log_prior = super().log_weights(batch).masked_fill(~self.score.possible, -torch.inf)
        if not (squares.masked_fill(log_prior.isinf(), torch.inf).amin(1) < MOST_DEVIATIONS**2).all():
            warn(
                f"the model finds an image's known values impossible: they lie over {MOST_DEVIATIONS:,} "
                "standard deviations from every Gaussian, so the samples mean little. Check their units"
            )
        return (log_prior + log_evidence).log_softmax(1)

    def results(self, batch: SampleBatch, states: list[MixtureState]) -> list[Reading]:
        """The states of a path move too, each by its level's α, which makes it a path of the posterior."""
        assert batch.image is not None and batch.mask is not None
        readings, end, y = super().results(batch, states), states[-1], self._known(batch)
        x, known = readings[-1].values, ~y.isnan()
        split = self.gaussians.split(end.components, known)
        along = split.known.mT @ (y - x).where(known, 0)[..., None]
        painted = (x + (split.free @ split.solved(along))[..., 0]).where(batch.mask == 1, batch.image)
        uncertainty = end.reading.uncertainty
        if uncertainty:  # The rotation and the move together are again I − WYᵀ, of twice the rank.
            (W, Y), pull = (factor[end.components] for factor in self.basis), split.solved(split.known.mT).mT
            both = torch.cat([W, split.free], 2), torch.cat([Y, pull - Y @ (W.mT @ pull)], 2)
            uncertainty = uncertainty.turned(*both)
            uncertainty = replace(uncertainty, own=uncertainty.own.clamp(min=0) * batch.mask)
        path = [
            replace(reading, values=reading.values + self.alphas[state.level] * (painted - x))
            for reading, state in zip(readings[:-1], states, strict=False)
        ]
        return [*path, replace(readings[-1], values=painted, uncertainty=uncertainty)]

    def _known(self, batch: SampleBatch) -> Tensor:
        assert batch.image is not None and batch.mask is not None
        return known_values(batch.image, batch.mask, self.scale)

"""The arrays that a caller gives to :func:`sample`, checked, and cut into batches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qdiffuse.base.checks import finite_array
from qdiffuse.base.draws import Draws
from qdiffuse.base.warnings import warn
from qdiffuse.models.model import DiffusionModel
from qdiffuse.models.space import label_indices

TYPICAL_SEED = 0
"""The first sample of this seed chooses the form and the fewest shots, so that no other seed changes them."""


@dataclass(frozen=True)
class SampleBatch:
    """Samples ``draws.start`` to ``draws.stop`` of a call. The caller's own noise replaces the draws.

    Attributes:
        size: The number of values in one sample, or in its code if the model is a latent one.
        classes: The class index of each sample.
        own_latents: ``(batch, size)`` or None.
        own_noise: ``(steps, batch, size)`` or None.
        image: ``(batch, size)``, encoded, to start from or to paint into; or None.
        mask: ``(batch, size)``, 1 where a value is to be drawn and 0 where the image stays; or None.
    """

    draws: Draws
    size: int
    classes: Tensor
    own_latents: Tensor | None = None
    own_noise: Tensor | None = None
    image: Tensor | None = None
    mask: Tensor | None = None

    def latents(self) -> Tensor:
        """The standard normal values that the samples start from, ``(batch, size)``."""
        own = self.own_latents
        return (self.draws.normal("latents", 0, (self.size,)) if own is None else own).to(self.classes.device)

    def noise(self, step: int) -> Tensor:
        """The standard normal values of one step, ``(batch, size)``."""
        own = self.own_noise
        drawn = self.draws.normal("noise", step, (self.size,)) if own is None else own[step]
        return drawn.to(self.classes.device)


@dataclass(frozen=True)
class SampleInputs:
    """Each array has a row for every sample, or is None; ``noise`` is ``(steps, n, size)``."""

    classes: Tensor | None = None
    latents: Tensor | None = None
    noise: Tensor | None = None
    image: Tensor | None = None
    mask: Tensor | None = None

    @classmethod
    def checked(
        cls,
        model: DiffusionModel,
        n: int,
        steps: int,
        labels: Any,
        latents: Any,
        noise: Any,
        image: Any,
        mask: Any,
    ) -> "SampleInputs":
        space = model.space
        if latents is not None:
            latents = finite_array("latents", latents, (n, *space.coder.shape)).reshape(n, -1)
        if noise is not None:
            noise = finite_array("noise", noise, (steps, n, *space.coder.shape)).reshape(steps, n, -1)
        if image is not None:
            image = _one_or_each("image", image, n, space.shape)
            _warn_of_other_units(image.detach(), space.bounds)
            image = space.encode(image).expand(n, -1)
        if mask is not None:
            if image is None:
                raise ValueError("mask needs an image, whose values stay where the mask is 0")
            if not space.coder.keeps_values:
                raise ValueError(
                    "mask does not apply to a latent model, since each value of its code shapes the whole "
                    "item: give image alone for a variation of it, or use a model fitted without latent"
                )
            mask = finite_array("mask", mask)
            if len(space.shape) == 3 and mask.shape == space.shape[1:]:
                mask = mask.expand(space.shape)
            if mask.min() < 0 or mask.max() > 1:
                raise ValueError(
                    f"mask must lie between 0 (keep) and 1 (draw), got {mask.min():g} to {mask.max():g}"
                )
            mask = _one_or_each("mask", mask, n, space.shape).to(image.device).expand(n, -1)
        return cls(
            None if labels is None else label_indices(labels, space.classes, n), latents, noise, image, mask
        )

    @property
    def need_gradients(self) -> bool:
        return any(array is not None and array.requires_grad for array in vars(self).values())

    def strength(self, given: float | None) -> float:
        """The share of the steps to run."""
        if given is not None and self.image is None:
            raise ValueError("strength needs an image to start from")
        default = 0.5 if self.image is not None and self.mask is None else 1.0
        return default if given is None else given

    def batch(self, model: DiffusionModel, draws: Draws) -> SampleBatch:
        """The rows that ``draws`` names. They are copies, so that a worker is sent no more than those."""
        weights, rows = model.score.class_weights, slice(draws.start, draws.stop)
        classes = draws.choice("class", weights) if self.classes is None else self.classes[rows].clone()
        latents, noise, image, mask = (
            None if array is None else array[..., rows, :].clone(memory_format=torch.contiguous_format)
            for array in (self.latents, self.noise, self.image, self.mask)
        )
        return SampleBatch(
            draws, model.space.code_size, classes.to(weights.device), latents, noise, image, mask
        )


def first_sample(model: DiffusionModel, seed: int = TYPICAL_SEED) -> SampleBatch:
    """Sample 0 of a seed, as a batch of one."""
    return SampleInputs().batch(model, Draws(seed, 0, 1))


def _warn_of_other_units(image: Tensor, bounds: Sequence[float] | None) -> None:
    if bounds is not None and (image - image.clamp(*bounds)).abs().max() > 2 * (bounds[1] - bounds[0]):
        warn(
            f"image runs from {image.min():g} to {image.max():g}, but the model's pixels run from "
            f"{bounds[0]:g} to {bounds[1]:g}: give it in those units"
        )


def _one_or_each(name: str, value: Any, n: int, shape: tuple[int, ...]) -> Tensor:
    """One item or n of them, as ``(1 or n, size)``."""
    array = finite_array(name, value)
    if array.shape not in (shape, (1, *shape), (n, *shape)):
        raise ValueError(f"{name} must have shape {shape} or {(n, *shape)}, got {tuple(array.shape)}")
    return array.reshape(1 if array.shape == shape else len(array), -1)

"""The denoiser as a sampler sees it: with labels, guidance and a mask applied."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qdiffuse.diffusion.plan import Leg
from qdiffuse.diffusion.scores.base import Score


@dataclass(frozen=True)
class SteeredDenoiser:
    """The estimate of x₀ for the rows of one batch, from a single call of the network.

    Attributes:
        guidance: w in D_all + w·(D_label − D_all). 1 is the labelled model as it stands.
        image: Replaces the estimate where ``mask`` is 0.
    """

    score: Score
    classes: Tensor
    guidance: float
    image: Tensor | None
    mask: Tensor | None

    def __call__(self, x: Tensor, leg: Leg) -> Tensor:
        classes = self.classes
        if self.guidance != 1:
            x = torch.cat([x, x])
            classes = torch.cat([classes, torch.full_like(classes, len(self.score.class_weights))])
        alpha, sigma, time = (x.new_full((len(x),), value) for value in (leg.alpha, leg.sigma, leg.time))
        denoised = self.score.denoise(x, alpha, sigma, classes, time).double()
        if self.guidance != 1:
            labelled, together = denoised.chunk(2)
            denoised = together + self.guidance * (labelled - together)
        if self.image is None or self.mask is None:
            return denoised
        return torch.lerp(self.image, denoised, self.mask)

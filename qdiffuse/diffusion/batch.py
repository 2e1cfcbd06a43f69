"""The inputs of a batch of samples."""

from dataclasses import dataclass

from torch import Tensor

from qdiffuse.base.draws import Draws


@dataclass(frozen=True)
class Batch:
    """Samples ``draws.start`` to ``draws.stop`` of a call. The caller's own noise replaces the draws.

    Attributes:
        size: The number of values in one sample.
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
        drawn = (
            self.draws.normal("latents", 0, (self.size,)) if self.own_latents is None else self.own_latents
        )
        return drawn.to(self.classes.device)

    def noise(self, step: int) -> Tensor:
        """The standard normal values of one step, ``(batch, size)``."""
        drawn = (
            self.draws.normal("noise", step, (self.size,)) if self.own_noise is None else self.own_noise[step]
        )
        return drawn.to(self.classes.device)

"""Sampling as a layer of a torch model."""

import inspect
import secrets
from typing import Any

from torch import Tensor, nn

from qdiffuse.diffusion.sample import sample
from qdiffuse.models.model import DiffusionModel, check_model


class SamplerLayer(nn.Module):
    """Draw samples through the circuit, with gradients to the model's weights and its tuning.

    Which component of a mixture is drawn is a discrete choice, so the mixture's weights get no gradient.

    Args:
        model: The model. Its parameters are this layer's.
        device: ``"qdiffuse.torch"`` or ``"default.qubit"``.
        settings: Further arguments of :func:`sample`, such as ``steps`` or ``chain``.

    >>> import qdiffuse as qd
    >>> layer = SamplerLayer(qd.from_moments([1.0], [[0.0]], [[[1.0]]]), steps=4)
    >>> layer(8).mean().backward()
    >>> layer.model.score.means.grad.item()
    1.0
    """

    def __init__(self, model: DiffusionModel, device: Any = "qdiffuse.torch", **settings: Any) -> None:
        super().__init__()
        inspect.signature(sample).bind(model, 1, **settings)
        self.model = check_model(model)
        self.settings = {"device": device, "differentiable": True, **settings}

    def forward(self, n: int, seed: int | None = None, **inputs: Any) -> Tensor:
        """Return ``(n, *shape)`` samples.

        Args:
            seed: Fixes the noise. None draws fresh noise at each call.
            inputs: Arguments of :func:`sample` for this call, such as ``labels`` or ``latents``.
        """
        seed = secrets.randbits(63) if seed is None else seed
        return sample(self.model, n, **{"seed": seed, **self.settings, **inputs}).samples

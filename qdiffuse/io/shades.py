"""How an image model's values correspond to a picture's black and white."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qdiffuse.diffusion.space import DataSpace, has_colours_last

_LUMA = np.array([0.299, 0.587, 0.114])


@dataclass(frozen=True)
class Shades:
    """The values that stand for black and for white."""

    black: float
    white: float

    @classmethod
    def of(cls, space: DataSpace) -> "Shades":
        """Data of whole numbers keeps its values in a picture, and so its brightness. Other data fills it."""
        low, high = space.bounds or (0.0, 1.0)
        if low >= 0 and high <= 1:
            return cls(0, 1)
        most = 255 if _is_colour(space.shape) else 65535
        if low >= 0 and high <= most and low.is_integer() and high.is_integer():
            return cls(0, 255 if high <= 255 else 65535)
        return cls(low, high if high > low else low + 1)

    def to_pixels(self, values: NDArray) -> NDArray:
        dtype = np.uint16 if (self.black, self.white) == (0, 65535) else np.uint8
        shares = ((values - self.black) / (self.white - self.black)).clip(0, 1)
        return (shares * np.iinfo(dtype).max).round().astype(dtype)

    def to_values(self, pixels: NDArray) -> NDArray:
        return self.black + pixels * ((self.white - self.black) / np.iinfo(pixels.dtype).max)


def _is_colour(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[2 if has_colours_last(shape) else 0] == 3


def for_display(images: NDArray) -> NDArray:
    """Images ``(n, *shape)`` as ``(n, height, width)``, or with three colours last."""
    if images.ndim == 4 and not has_colours_last(images.shape[1:]):
        images = np.moveaxis(images, 1, -1)
    return images[..., 0] if images.shape[3:] == (1,) else images


def with_colours(images: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Images ``(n, 1 or 3, height, width)`` as ``(n, *shape)``, turned grey or colour as that needs."""
    if _is_colour(shape):
        ordered = np.moveaxis(images, 1, -1) if has_colours_last(shape) else images
        return np.broadcast_to(ordered, (len(images), *shape)).copy()
    grey = images if images.shape[1] == 1 else np.einsum("nchw,c->nhw", images, _LUMA).round()
    return grey.astype(images.dtype).reshape(len(images), *shape)

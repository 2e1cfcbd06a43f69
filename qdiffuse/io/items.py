"""Reading one item, such as an image to start from or a mask."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from qdiffuse.diffusion.space import is_image
from qdiffuse.io.arrays import read_arrays


def read_item(source: str, shape: tuple[int, ...], bounds: tuple[float, float]) -> NDArray:
    """Read an array as it stands, or a picture of the model's size with black and white at ``bounds``."""
    path = Path(source).expanduser()
    if path.suffix.lower() in (".npy", ".npz"):
        return read_arrays(path).data
    if not is_image(shape):
        raise ValueError(f"cannot use {path}: this model's items are not pictures, so give an .npy file")
    with Image.open(path) as picture:
        upright = ImageOps.exif_transpose(picture).convert("RGB" if shape[:-2] == (3,) else "L")
    if upright.size != (shape[-1], shape[-2]):
        raise ValueError(
            f"{path} must be {shape[-1]}×{shape[-2]} pixels, but is {upright.width}×{upright.height}"
        )
    values = np.moveaxis(np.atleast_3d(upright), -1, 0).reshape(shape) / 255
    return bounds[0] + (bounds[1] - bounds[0]) * values

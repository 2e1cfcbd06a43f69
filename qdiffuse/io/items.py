"""Reading one item, such as an image to start from or a mask."""

import warnings
from pathlib import Path

from numpy.typing import NDArray

from qdiffuse.diffusion.space import is_image
from qdiffuse.io.arrays import read_arrays
from qdiffuse.io.content import read_content
from qdiffuse.io.pictures import read_picture
from qdiffuse.io.shades import Shades, with_colours


def read_item(source: str, shape: tuple[int, ...], shades: Shades) -> NDArray:
    """Read an array as it stands, or a picture of the model's size."""
    path = Path(source).expanduser()
    if path.suffix.lower() in (".npy", ".npz"):
        return read_arrays(path, read_content(path)).data
    if not is_image(shape):
        raise ValueError(f"cannot use {path}: this model's items are not pictures, so give an .npy file")
    picture = read_picture(path, background="black")
    _, height, width = picture.pixels.shape
    if (height, width) != shape[-2:]:
        raise ValueError(f"{path} must be {shape[-1]}×{shape[-2]} pixels, but is {width}×{height}")
    for loss in picture.losses:
        warnings.warn(f"{path}: {loss}", stacklevel=2)
    return shades.to_values(with_colours(picture.pixels[None], shape)[0])

"""Reading one item, such as an image to start from or a mask."""

import warnings

from numpy.typing import NDArray

from qdiffuse.base.files import expanded
from qdiffuse.diffusion.space import picture_shape
from qdiffuse.io.arrays import read_arrays
from qdiffuse.io.content import read_content
from qdiffuse.io.pictures import read_picture
from qdiffuse.io.shades import Shades, with_colours


def read_item(source: str, shape: tuple[int, ...], shades: Shades) -> NDArray:
    """Read an array as it stands, or a picture of the model's size."""
    path = expanded(source)
    if path.suffix.lower() in (".npy", ".npz"):
        return read_arrays(path, read_content(path)).data
    if (wanted := picture_shape(shape)) is None:
        raise ValueError(f"cannot use {path}: this model's items are not pictures, so give an .npy file")
    picture = read_picture(path, background="black")
    _, height, width = picture.pixels.shape
    if (height, width) != wanted[1:]:
        raise ValueError(f"{path} must be {wanted[2]}×{wanted[1]} pixels, but is {width}×{height}")
    for loss in picture.losses:
        warnings.warn(f"{path}: {loss}", stacklevel=2)
    return shades.to_values(with_colours(picture.pixels[None], shape)[0])

"""Opening one picture as pixel values, and how a model's values correspond to black and white."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from qdiffuse.base.checks import MOST_FILE_BYTES, MOST_PICTURE_PIXELS, within_limit
from qdiffuse.models.space import DataSpace, has_colours_last

FORMATS = ("PNG", "JPEG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
SUFFIXES = {
    ".png",
    ".jpg",
    ".jpeg",
    ".jfif",
    ".bmp",
    ".gif",
    ".tif",
    ".tiff",
    ".webp",
    ".pbm",
    ".pgm",
    ".ppm",
}
UNREAD = {f".{kind.lower()}": kind for kind in ("HEIC", "HEIF", "AVIF", "SVG", "PSD", "EXR", "TGA", "ICO")}
"""The names of formats that are not read, by their suffixes."""
UNREAD |= dict.fromkeys((".cr2", ".cr3", ".nef", ".arw", ".dng", ".raf", ".orf"), "camera RAW")
UNREAD |= {".hif": "HEIF", ".jxl": "JPEG XL", ".jp2": "JPEG 2000", ".dcm": "DICOM", ".fits": "FITS"}
_BRANDS = {b"heic": "HEIC", b"heix": "HEIC", b"mif1": "HEIF", b"avif": "AVIF", b"avis": "AVIF"}
BACKGROUNDS = ("white", "black")
_RAW_YCBCR = {259: 1, 262: 6, 530: (1, 1)}  # The tags of compression, colour space and subsampling.
_LUMA = np.array([0.299, 0.587, 0.114])


@dataclass(frozen=True)
class Picture:
    """Upright pixels, ``(1 or 3, height, width)``, of 8 or 16 bits, and notes on what reading them lost."""

    pixels: NDArray
    losses: list[str]


def read_picture(path: Path, size: tuple[int, int] | None = None, background: str | None = None) -> Picture:
    """Read a picture, stretched to ``size`` (width, height), with ``background`` behind transparent parts."""
    losses = []
    with _opened(path) as image:
        if getattr(image, "n_frames", 1) > 1:
            losses.append("only the first frame is read")
        if image.mode[0] != "I" and any(";16" in str(tile[3]) for tile in getattr(image, "tile", ())):
            losses.append("colours of 16 bits are read as 8 bits")
        image = _upright(image)
        if image.mode[0] in "IF":
            pixels = _deep(image, size)
        else:
            layers = (image.convert("RGB") if image.mode == "LAB" else image).convert("RGBA")
            if layers.getchannel("A").getextrema() != (255, 255):
                layers = Image.alpha_composite(Image.new("RGBA", layers.size, background or "white"), layers)
                losses += [] if background else ["clear parts are read as white (see --background)"]
            is_grey = image.mode in ("1", "L", "LA") or (
                image.mode[0] == "P" and not np.ptp(np.array(layers)[..., :3], -1).any()
            )
            image = layers.convert("L" if is_grey else "RGB")
            pixels = np.array(image if size is None else image.resize(size, Image.Resampling.LANCZOS))
    return Picture(np.moveaxis(np.atleast_3d(pixels), -1, 0), losses)


def _upright(image: Any) -> Image.Image:
    """Before its release 13, Pillow takes the pixels of an uncompressed YCbCr TIFF for four bytes of RGB."""
    tags = getattr(image, "tag_v2", {})
    if image.mode != "RGB" or [tags.get(tag) for tag in _RAW_YCBCR] != list(_RAW_YCBCR.values()):
        return ImageOps.exif_transpose(image)
    image.tile = [getattr(tile, "_make", tuple)((*tile[:3], ("RGB", *tile[3][1:]))) for tile in image.tile]
    return Image.merge("YCbCr", ImageOps.exif_transpose(image).split())


def _deep(image: Image.Image, size: tuple[int, int] | None) -> NDArray:
    values = np.array(image)
    if image.mode == "F" or values.min() < 0 or values.max() > 65535:
        raise ValueError(
            "its pixels are not whole numbers of 8 or 16 bits: save the pictures as one .npy file"
        )
    if size is not None:
        values = np.array(Image.fromarray(values.astype(np.float32)).resize(size, Image.Resampling.LANCZOS))
    return values.round().clip(0, 65535).astype(np.uint16)


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    within_limit(str(path), path.stat().st_size, MOST_FILE_BYTES, "bytes")
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=FORMATS) as image:
            within_limit("it", image.width * image.height, MOST_PICTURE_PIXELS, "pixels", "shrink it first")
            yield image
    except Image.DecompressionBombError as error:
        raise ValueError(
            f"cannot read {path}: it is over the limit of {MOST_PICTURE_PIXELS:,} pixels"
        ) from error
    except Image.UnidentifiedImageError as error:
        with path.open("rb") as file:  # A phone or a web site may have given it the name of a JPEG.
            kind = _BRANDS.get(file.read(12).partition(b"ftyp")[2]) or UNREAD.get(path.suffix.lower())
        cause = (
            f"in {kind} format: convert it to PNG or JPEG"
            if kind
            else f"corrupt, or none of {', '.join(FORMATS)}"
        )
        raise ValueError(f"cannot read {path}: it is {cause}") from error
    except (OSError, ValueError, SyntaxError, EOFError, TypeError) as error:
        raise ValueError(f"cannot read {path}: {error}") from error


@dataclass(frozen=True)
class Shades:
    """The values, in a model's units, that stand for black and for white in a picture file."""

    black: float
    white: float

    @classmethod
    def of(cls, space: DataSpace) -> "Shades":
        """Use [0, 1] or the 8- or 16-bit range if the data's bounds suggest one, and else those bounds."""
        low, high = space.bounds or (0.0, 1.0)
        if low >= 0 and high <= 1:
            return cls(0, 1)
        most = 255 if _is_colour(space.shape) else 65535
        if low >= 0 and high <= most and low.is_integer() and high.is_integer():
            return cls(0, 255 if high <= 255 else 65535)
        return cls(low, high if high > low else low + 1)

    def to_pixels(self, values: NDArray) -> NDArray:
        """One picture, with any colours last. Pillow writes 16 bits for grey alone."""
        dtype = np.uint16 if (self.black, self.white) == (0, 65535) and values.ndim == 2 else np.uint8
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

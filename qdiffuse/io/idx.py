"""Reading IDX files, the format of MNIST."""

import math
import struct
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


def is_idx(content: bytes) -> bool:
    return len(content) >= 4 and content[:2] == b"\0\0" and content[2] in _TYPES and 0 < content[3] <= 32


def read_idx(path: Path, content: bytes) -> NDArray:
    dtype, start = np.dtype(_TYPES[content[2]]), 4 + 4 * content[3]
    if len(content) < start:
        raise ValueError(f"{path} is cut short: it ends inside its IDX header")
    shape = struct.unpack(f">{content[3]}I", content[4:start])
    if len(content) - start != math.prod(shape) * dtype.itemsize:
        raise ValueError(
            f"{path} is cut short or corrupt: its shape, {shape}, needs "
            f"{math.prod(shape) * dtype.itemsize:,} bytes, and it has {len(content) - start:,}"
        )
    return np.frombuffer(content, dtype, offset=start).reshape(shape).astype(dtype.newbyteorder("="))


def labels_beside(path: Path) -> Path | None:
    """The labels file that goes with an images file by MNIST's way of naming, gzipped or not."""
    name = path.name.lower().removesuffix(".gz")
    wanted = name.replace("images", "labels").replace("idx3", "idx1")
    if wanted == name:
        return None
    for other in sorted(path.parent.iterdir()):
        if other.name.lower().removesuffix(".gz") == wanted and other.is_file():
            return other
    warnings.warn(f"{path} is read without labels: {wanted} is not beside it (see --labels)", stacklevel=2)
    return None

"""Reading files of arrays: NumPy's ``.npy`` and ``.npz`` without pickle, and IDX, the format of MNIST."""

import io
import math
import struct
import tokenize
import warnings
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from qdiffuse.diffusion.training.dataset import Dataset
from qdiffuse.io.content import UNPACKING_ERRORS, ZIP_MARK

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


def read_arrays(path: Path, content: bytes) -> Dataset:
    """An ``.npy`` file is the data. An ``.npz`` holds ``data``, and perhaps ``labels`` and ``columns``."""
    try:
        if not content.startswith(ZIP_MARK):
            return Dataset(_read_array("data", io.BytesIO(content), len(content)))
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
            if "data" not in members or members.keys() - {"data", "labels", "columns"}:
                raise ValueError(
                    "it must hold the array 'data' and, optionally, 'labels' and 'columns'; "
                    f"it holds {sorted(members)[:20]}"
                )
            arrays = {
                name: _read_array(name, archive.open(one), one.file_size) for name, one in members.items()
            }
    except (ValueError, RuntimeError, tokenize.TokenError, SyntaxError, *UNPACKING_ERRORS) as error:
        raise ValueError(f"cannot read {path}: {error}") from error
    columns = tuple(map(str, arrays["columns"].reshape(-1))) if "columns" in arrays else None
    return Dataset(arrays["data"], arrays.get("labels"), columns)


def _read_array(name: str, stream: IO[bytes], size: int) -> NDArray:
    if stream.read(len(npy.MAGIC_PREFIX)) != npy.MAGIC_PREFIX:
        raise ValueError(f"{name!r} is not an array that np.save wrote")
    stream.seek(0)
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise ValueError(
            f"{name!r} has dtype object, which is stored by pickle and never opened: "
            f"save np.asarray({name}, dtype={'float' if name == 'data' else 'str'}) instead"
        )
    if math.prod(shape) * max(dtype.itemsize, 1) > size - stream.tell():
        raise ValueError(f"{name!r} is cut short: it has too few bytes for its shape, {shape}")
    stream.seek(0)
    array = npy.read_array(stream, allow_pickle=False)
    return np.strings.decode(array, "utf-8") if dtype.kind == "S" else array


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

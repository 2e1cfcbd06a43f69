"""Reading NumPy's ``.npy`` and ``.npz`` files, without pickle."""

import io
import math
import tokenize
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from qdiffuse.diffusion.dataset import Dataset
from qdiffuse.io.content import UNPACKING_ERRORS, ZIP_MARK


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

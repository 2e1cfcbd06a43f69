"""Reading NumPy's ``.npy`` and ``.npz`` files, without pickle."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from qdiffuse.io.datasets import Dataset


def read_arrays(path: Path) -> Dataset:
    """An ``.npy`` file is the data. An ``.npz`` file holds ``data`` and, optionally, ``labels``."""
    try:
        with path.open("rb") as file:
            content = np.load(file, allow_pickle=False)
            arrays = {"data": content} if isinstance(content, np.ndarray) else dict(content)
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        cause = "it is not a NumPy array of numbers or text" if "pickle" in str(error) else error
        raise ValueError(f"cannot read {path}: {cause}") from error
    if "data" not in arrays or arrays.keys() - {"data", "labels"}:
        raise ValueError(
            f"{path} must hold the array 'data' and, optionally, 'labels'; it holds {sorted(arrays)}"
        )
    return Dataset(arrays["data"], arrays.get("labels"))

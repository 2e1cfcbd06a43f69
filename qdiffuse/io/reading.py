"""Finding the reader for a data source."""

from pathlib import Path

from qdiffuse.io.arrays import read_arrays
from qdiffuse.io.datasets import NAMED, Dataset


def read_data(source: str, held_out: bool = False) -> Dataset:
    """Read a file, or the training or held-out part of a data set that is known by name."""
    if source in NAMED:
        return NAMED[source]()[held_out]
    path = Path(source).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{source!r} is neither a file nor a known data set ({', '.join(NAMED)})")
    if path.suffix.lower() not in (".npy", ".npz"):
        raise ValueError(f"cannot read {path}: the known kinds of file are .npy and .npz")
    return read_arrays(path)

"""Writing samples."""

from pathlib import Path

import numpy as np

from qdiffuse.base.files import StrPath, check_writable, replacing
from qdiffuse.diffusion.result import SampleResult


def check_output(path: StrPath) -> Path:
    """Refuse a destination for samples before they are drawn."""
    if Path(path).suffix.lower() not in (".npy", ".npz"):
        raise ValueError(f"cannot write samples to {path}: the name must end in .npy or .npz")
    return check_writable(path)


def write_samples(result: SampleResult, path: Path) -> None:
    """Write ``.npy``, or ``.npz`` with the labels beside the data."""
    data = result.samples.numpy()
    with replacing(path) as scratch, scratch.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, data)
        elif result.label_names is None:
            np.savez(file, data=data)
        else:
            np.savez(file, data=data, labels=np.array(result.label_names))

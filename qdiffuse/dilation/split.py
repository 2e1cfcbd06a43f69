"""The split of a drift into a Hamiltonian H and a growth matrix K."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qdiffuse.base.checks import finite_array


def split_drift(A: Any, B: Sequence[Any] = ()) -> tuple[Tensor, Tensor]:
    """Return the Hermitian H and K with −iH + K = A + ½ Σ B_j†B_j, for dX = AX dt + Σ B_j X dW_j.

    >>> H, K = split_drift([[-1.0]], [[[1.0]]])
    >>> K.item()
    -0.5
    """
    drift = finite_array("A", A, real=False)
    if drift.ndim != 2 or drift.shape[0] != drift.shape[1]:
        raise ValueError(f"A must be a square matrix, got shape {tuple(drift.shape)}")
    for j, channel in enumerate(B):
        noise = finite_array(f"B[{j}]", channel, tuple(drift.shape), real=False)
        drift = drift + noise.mH @ noise / 2
    return 0.5j * (drift - drift.mH), (drift + drift.mH) / 2


def centre(K: Tensor, diagonal: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Centre the spectrum of K, or of each in a batch. A scalar shift only rescales the state.

    Returns:
        K − shift, the shift, and the norm of K − shift.
    """
    spectrum = K if diagonal else torch.linalg.eigvalsh(K)
    low, high = spectrum.amin(-1), spectrum.amax(-1)
    shift = (low + high) / 2
    offset = shift[..., None].expand_as(spectrum)
    return K - (offset if diagonal else torch.diag_embed(offset)), shift, (high - low) / 2

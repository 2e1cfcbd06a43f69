"""The unitaries of a step, as tensors that may carry a batch axis and gradients."""

import torch
from torch import Tensor

from qdiffuse.dilation.chain import Chain


def hop_blocks(chain: Chain, K: Tensor, H: Tensor | None, diagonal: bool) -> Tensor:
    """Return exp(−i(H + λ_k K)) for each mode k of the chain.

    The result is ``(..., modes, d, d)``, or ``(..., modes, d)`` when K and H are given as diagonals.
    """
    values = torch.as_tensor(chain.modes[0], device=K.device)
    if diagonal and H is None and not K.requires_grad:
        distinct, places = K.unique_consecutive(return_inverse=True)
        if 4 * len(distinct) < K.numel():  # A low-rank covariance and the flag repeat a few values.
            table = hop_blocks(chain, distinct, None, True).expand(*K.shape[:-1], -1, -1)
            return table.gather(-1, places.unsqueeze(-2).expand(*table.shape[:-1], -1))
    if diagonal:
        angle = -values[:, None] * K.unsqueeze(-2)
        if H is not None:
            angle = angle - H.unsqueeze(-2)
        return torch.complex(angle.cos(), angle.sin())
    generator = values[:, None, None] * K.unsqueeze(-3)
    if H is not None:
        generator = generator + H.unsqueeze(-3)
    return torch.linalg.matrix_exp((-1j * generator).contiguous())


def interaction_unitary(generators: Tensor) -> Tensor:
    """Return U = exp(Σ_a |a⟩⟨0| ⊗ G_a − |0⟩⟨a| ⊗ G_a†), for generators ``(..., levels − 1, d, d)``."""
    size = generators.shape[-1]
    column = generators.flatten(-3, -2)
    lower = torch.nn.functional.pad(column, (0, column.shape[-2], size, 0))
    return torch.linalg.matrix_exp((lower - lower.mH).contiguous())


def basis_from(vector: Tensor) -> Tensor:
    """Return a unitary whose first column is ``vector`` normalised, or one for each in a batch."""
    unit = vector / torch.linalg.vector_norm(vector, dim=-1, keepdim=True)
    head = unit[..., :1]
    phase = torch.where(head == 0, torch.ones_like(head), head.sgn())
    mirror = torch.cat([head + phase, unit[..., 1:]], -1)
    outer = mirror[..., :, None] * mirror[..., None, :].conj() / (1 + head.abs())[..., None]
    return phase[..., None] * (outer - torch.eye(unit.shape[-1], dtype=unit.dtype, device=unit.device))

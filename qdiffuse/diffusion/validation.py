"""Encoded data, its split, and the loss on the part that is kept back."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qdiffuse.base.draws import torch_generator
from qdiffuse.diffusion.model import DiffusionModel

_MOST_DRAWS, _LEAST_DRAWS = 4096, 512
_VALUES = 2**19  # Large items average over many values each, and need fewer draws.


@dataclass(frozen=True)
class Rows:
    """Encoded items, ``(n, size)``, and the index of each one's class."""

    x: Tensor
    classes: Tensor

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Tensor) -> "Rows":
        return Rows(self.x[rows], self.classes[rows])


def hold_out(rows: Rows, share: float, seed: int) -> tuple[Rows, Rows]:
    """Split off a share of each class for validation. If that leaves none, the training rows stand in."""
    rows = rows[torch.randperm(len(rows), generator=torch_generator(seed))]
    held = torch.zeros(len(rows), dtype=torch.bool)
    for c in rows.classes.unique():
        members = (rows.classes == c).nonzero()[:, 0]
        held[members[: int(share * len(members))]] = True
    return rows[~held], rows[held] if held.any() else rows


@torch.no_grad()
def validation_loss(model: DiffusionModel, rows: Rows, seed: int) -> float:
    """The loss on times and noise that the seed fixes, so that two models can be compared."""
    generator = torch_generator(seed)
    draws = min(max(_VALUES // model.space.size, _LEAST_DRAWS), _MOST_DRAWS) // 128 * 128
    batches = [rows[part] for part in (torch.arange(draws) % len(rows)).split(128)]
    return sum(float(model.encoded_loss(batch.x, batch.classes, generator)) for batch in batches) / len(
        batches
    )

"""The training loop: denoising score matching, watched by a validation loss."""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm.auto import tqdm

from qdiffuse.base.draws import torch_generator
from qdiffuse.diffusion.model import DiffusionModel

_VALIDATION_DRAWS = 4096
_VALIDATIONS = 20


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
    batches = (torch.arange(_VALIDATION_DRAWS) % len(rows)).split(256)
    return sum(
        float(model.encoded_loss(rows.x[part], rows.classes[part], generator)) for part in batches
    ) / len(batches)


def train(
    model: DiffusionModel,
    training: Rows,
    validation: Rows,
    *,
    iterations: int,
    batch_size: int,
    learning_rate: float,
    seed: int,
    progress: bool,
) -> None:
    """Run Adam with a cosine decay, and leave the model at the weights of its best validation loss."""
    generator = torch_generator(seed)
    optimizer = torch.optim.Adam(model.parameters(), learning_rate)
    best = validation_loss(model, validation, seed)
    kept = copy.deepcopy(model.state_dict())
    model.history = [{"iteration": 0, "validation_loss": best}]
    recent: list[float] = []
    with tqdm(range(1, iterations + 1), "training", disable=not progress) as bar, torch.enable_grad():
        for iteration in bar:
            optimizer.param_groups[0]["lr"] = (
                learning_rate * math.cos(math.pi / 2 * (iteration - 1) / iterations) ** 2
            )
            batch = training[torch.randint(len(training), (batch_size,), generator=generator)]
            loss = model.encoded_loss(batch.x, batch.classes, generator)
            if not loss.isfinite():
                raise ValueError(f"training diverged at iteration {iteration}: lower the learning rate")
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            recent.append(loss.item())
            if iteration % math.ceil(iterations / _VALIDATIONS) == 0 or iteration == iterations:
                current = validation_loss(model, validation, seed)
                model.history.append(
                    {"iteration": iteration, "loss": sum(recent) / len(recent), "validation_loss": current}
                )
                bar.set_postfix(validation=f"{current:.4f}")
                recent.clear()
                if current < best:
                    best, kept = current, copy.deepcopy(model.state_dict())
    optimizer.zero_grad()
    model.load_state_dict(kept)

"""Fitting a model to data."""

import warnings
from typing import Any

import torch

from qdiffuse.base.checks import one_of, positive_number, whole_number
from qdiffuse.diffusion.labels import find_classes, label_indices
from qdiffuse.diffusion.model import DiffusionModel
from qdiffuse.diffusion.schedules import Schedule, make_schedule
from qdiffuse.diffusion.scores.kmeans import kmeans_start
from qdiffuse.diffusion.space import DataSpace, data_array
from qdiffuse.diffusion.training import Rows, hold_out, train, validation_loss

_COMPONENT_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_LEAST_ROWS_EACH = 10


def fit(
    data: Any,
    labels: Any = None,
    score: str = "mixture",
    seed: int = 0,
    *,
    schedule: str | Schedule = "ve",
    components: int | None = None,
    rank: int | None = None,
    iterations: int = 1000,
    batch_size: int = 256,
    learning_rate: float = 3e-3,
    validation: float = 0.1,
    progress: bool = False,
) -> DiffusionModel:
    """Train a diffusion model by denoising score matching.

    Args:
        data: ``(n, *shape)``, in any units.
        labels: A whole number or a text for each item, or None.
        score: ``"mixture"``.
        seed: Fixes the start, the validation split and all noise.
        schedule: ``"ve"``, ``"linear"``, ``"cosine"`` or an instance.
        components: Gaussians for each class. None picks the count whose k-means start validates best.
        rank: Principal axes of each Gaussian. None takes 16, or all if the data has fewer values.
        iterations: Adam steps. 0 returns the start, ready for a loop of your own on ``model.loss``.
        batch_size: Items in each step.
        learning_rate: Adam's first step size. It decays to zero.
        validation: The share of items kept back for the validation loss.
        progress: Show a progress bar.

    Returns:
        The model at its best validation loss. ``model.history`` holds the losses.
    """
    one_of("score", score, ("mixture",))
    whole_number("iterations", iterations, least=0)
    whole_number("batch_size", batch_size)
    positive_number("learning_rate", learning_rate)
    if validation != 0 and positive_number("validation", validation) >= 1:
        raise ValueError(f"validation must be a share below 1, got {validation!r}")
    items = data_array("data", data)
    space = DataSpace.of(items, None if labels is None else find_classes(labels))
    n = len(items)
    classes = torch.zeros(n, dtype=torch.long) if labels is None else label_indices(labels, space.classes, n)
    training, held = hold_out(Rows(space.encode(items), classes), validation, seed)
    model = _start_mixture(space, make_schedule(schedule), training, held, components, rank, seed)
    train(
        model,
        training,
        held,
        iterations=iterations,
        batch_size=batch_size,
        learning_rate=learning_rate,
        seed=seed,
        progress=progress,
    )
    return model.eval()


def _start_mixture(
    space: DataSpace,
    schedule: Schedule,
    training: Rows,
    held: Rows,
    components: int | None,
    rank: int | None,
    seed: int,
) -> DiffusionModel:
    axes = min(16, space.size) if rank is None else whole_number("rank", rank, most=space.size)
    sizes = training.classes.bincount()

    def start(count: int) -> DiffusionModel:
        return DiffusionModel(kmeans_start(training.x, training.classes, count, axes, seed), schedule, space)

    if components is not None:
        model = start(whole_number("components", components))
        made = model.score.config()["components"]
        if made < components * len(sizes):
            warnings.warn(
                f"too few distinct rows for {components * len(sizes)} components: using {made}", stacklevel=3
            )
        return model
    tried: list[tuple[float, DiffusionModel]] = []
    for count in _COMPONENT_COUNTS:
        stalled = len(tried) > 2 and min(loss for loss, _ in tried[-2:]) >= min(
            loss for loss, _ in tried[:-2]
        )
        if stalled or (tried and count * _LEAST_ROWS_EACH > sizes.max()):
            break
        model = start(count)
        tried.append((validation_loss(model, held, seed), model))
    return min(tried, key=lambda pair: pair[0])[1]

"""How close samples are to real data, and whether they copy it."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sklearn.neighbors import NearestNeighbors
from sklearn.svm import SVC
from torch import Tensor

from qdiffuse.diffusion.labels import find_classes, label_indices
from qdiffuse.diffusion.space import DataSpace, data_array, is_image

_MOST_CLASSIFIER_ROWS = 10_000


@dataclass(frozen=True)
class Evaluation:
    """The figures of :func:`evaluate`. One is None if its inputs were not given.

    Attributes:
        frechet: The Fréchet distance (squared, as in FID) between Gaussians fitted to samples and real data.
        frechet_real: The same for as many training items: what perfect samples would give.
        two_sample_accuracy: How often an item's nearest neighbour is of its own set. 0.5 is ideal.
        label_agreement: How often a support-vector classifier of real data agrees with a sample's label.
        copy_ratio: The median distance to the nearest training item, of samples over that of real data.
            Copies give 0, and new items about 1.
    """

    frechet: float
    frechet_real: float | None
    two_sample_accuracy: float
    label_agreement: float | None
    copy_ratio: float | None


def evaluate(
    samples: Any,
    real: Any,
    *,
    labels: Any = None,
    real_labels: Any = None,
    train: Any = None,
    train_labels: Any = None,
) -> Evaluation:
    """Compare samples with real data that the model has not seen.

    The Fréchet distance is in the data's own units. For the other figures, columns that are not pixels are
    first brought to one scale.

    Args:
        samples: ``(n, *shape)``.
        real: Held-out items, ``(m, *shape)``.
        labels: The labels that the samples were drawn for.
        real_labels: The labels of ``real``. The classifier learns from them if ``train_labels`` is None.
        train: The items that the model was trained on.
        train_labels: Their labels.
    """
    real = data_array("real", real)
    space = DataSpace(real.shape[1:]) if is_image(real.shape[1:]) else DataSpace.of(real, None)
    samples, train = space.items("samples", samples), None if train is None else space.items("train", train)
    if min(len(samples), len(real)) < 2:
        raise ValueError(
            f"evaluation needs at least 2 samples and 2 real items, got {len(samples)} and {len(real)}"
        )
    made, held, seen = (
        space.encode(samples),
        space.encode(real),
        None if train is None else space.encode(train),
    )
    known, known_labels = (
        (held, real_labels) if seen is None or train_labels is None else (seen, train_labels)
    )
    return Evaluation(
        frechet=float(frechet_distance(samples, real)),
        frechet_real=None
        if train is None
        else float(frechet_distance(_spread_over(train, len(samples)), real)),
        two_sample_accuracy=_two_sample_accuracy(made, held),
        label_agreement=None
        if labels is None or known_labels is None
        else _agreement(made, labels, known, known_labels),
        copy_ratio=None if seen is None else _copy_ratio(made, held, seen),
    )


def frechet_distance(first: Tensor, second: Tensor) -> Tensor:
    """|μ₁ − μ₂|² + tr(Σ₁ + Σ₂ − 2(Σ₁Σ₂)^½) for two sets of items."""
    a, b = (items.reshape(len(items), -1) for items in (first, second))
    # With Σ = RᵀR, the trace of the root is the nuclear norm of R₁R₂ᵀ, which is exact for singular Σ too.
    Ra, Rb = (torch.linalg.qr((x - x.mean(0)) / (len(x) - 1) ** 0.5, mode="r").R for x in (a, b))
    spread = Ra.square().sum() + Rb.square().sum() - 2 * torch.linalg.svdvals(Ra @ Rb.T).sum()
    return ((a.mean(0) - b.mean(0)).square().sum() + spread).clamp(min=0)


def _spread_over(items: Tensor, count: int) -> Tensor:
    """At most ``count`` items, taken evenly, since data is often sorted by class."""
    return items[torch.linspace(0, len(items) - 1, min(count, len(items))).round().long()]


def _two_sample_accuracy(made: Tensor, held: Tensor) -> float:
    count = min(len(made), len(held))
    both = torch.cat([_spread_over(made, count), _spread_over(held, count)]).numpy()
    nearest = NearestNeighbors(n_neighbors=1).fit(both).kneighbors(return_distance=False)[:, 0]
    return float(np.mean((nearest < count) == (np.arange(2 * count) < count)))


def _agreement(made: Tensor, labels: Any, known: Tensor, known_labels: Any) -> float | None:
    classes = find_classes([*find_classes(known_labels), *find_classes(labels)])
    answers = _spread_over(label_indices(known_labels, classes, len(known)), _MOST_CLASSIFIER_ROWS)
    if len(answers.unique()) < 2:
        return None
    classifier = SVC(C=10).fit(_spread_over(known, _MOST_CLASSIFIER_ROWS).numpy(), answers.numpy())
    return float(
        np.mean(classifier.predict(made.numpy()) == label_indices(labels, classes, len(made)).numpy())
    )


def _copy_ratio(made: Tensor, held: Tensor, seen: Tensor) -> float | None:
    index = NearestNeighbors(n_neighbors=1).fit(seen.numpy())
    of_samples, of_real = (np.median(index.kneighbors(items.numpy())[0]) for items in (made, held))
    if of_real < 1e-6:
        warnings.warn("no copy ratio: most of the real items are in the training data", stacklevel=3)
        return None
    return float(of_samples / of_real)

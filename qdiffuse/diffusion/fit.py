"""Fitting a model to data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from qdiffuse.base.checks import (
    MOST_ITEM_VALUES,
    MOST_LABELS,
    one_of,
    require_memory,
    share_below_one,
    whole_number,
    within_limit,
)
from qdiffuse.base.draws import seeded_weights
from qdiffuse.base.files import StrPath, check_writable
from qdiffuse.base.warnings import warn
from qdiffuse.diffusion.loading import check_sizes
from qdiffuse.models.model import DiffusionModel
from qdiffuse.models.schedules import FewStepSchedule, Schedule, VESchedule, make_schedule
from qdiffuse.models.space import (
    DataSpace,
    data_array,
    find_classes,
    has_colours_last,
    is_image,
    label_indices,
    picture_shape,
)
from qdiffuse.models.training.autoencoding import fit_autoencoder
from qdiffuse.models.training.calibration import calibrate
from qdiffuse.models.training.copies import originals
from qdiffuse.models.training.dataset import Dataset, as_dataset
from qdiffuse.models.training.kinds import MOST_COLUMNS, find_rules, is_table
from qdiffuse.models.training.trainer import (
    REVISION,
    EncodedRows,
    Trainer,
    TrainingSettings,
    hold_out,
    saved_revision,
    validation_loss,
)
from qdiffuse.models.training.warps import warn_of_outliers
from qdiffuse.samplers.field.training import fit_field
from qdiffuse.samplers.mixture.kmeans import kmeans_start
from qdiffuse.samplers.network.scores import MLPScore, UNetScore

_RECIPES = {
    "mixture": TrainingSettings(iterations=1000, batch_size=256, learning_rate=3e-3, ema=0.0),
    "mlp": TrainingSettings(iterations=3000, batch_size=256, learning_rate=2e-3, ema=0.999),
    "unet": TrainingSettings(iterations=2000, batch_size=64, learning_rate=2e-3, ema=0.999),
    "field": TrainingSettings(iterations=100, batch_size=256, learning_rate=1e-3, ema=0.0),
}
_AUTOENCODER_RECIPE = TrainingSettings(iterations=3000, batch_size=64, learning_rate=3e-3, ema=0.99)
_NETWORK_STEPS = 20
# A mixture's steps are exact however long they are, so a latent model takes few, for a short circuit.
_LATENT_STEPS = 4
_COMPONENT_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_LEAST_ROWS_EACH = 10


@torch.inference_mode(False)
def fit(
    data: Any,
    labels: Any = None,
    score: str = "mixture",
    seed: int = 0,
    *,
    schedule: str | Schedule = "ve",
    kinds: str | Mapping[str | int, str] | None = None,
    ranges: bool | Sequence[str | int] | Mapping[str | int, Any] = False,
    latent: int | None = None,
    components: int | None = None,
    rank: int | None = None,
    width: int | None = None,
    depth: int | None = None,
    iterations: int | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    ema: float | None = None,
    validation: float = 0.1,
    resume: StrPath | None = None,
    progress: bool = False,
) -> DiffusionModel:
    """Train a diffusion model on data, classically: it learns to remove added noise (score matching).

    Args:
        data: ``(n, *shape)``, in any units: an array, a DataFrame, whose column names are kept, a torch
            ``Dataset`` of items or of (item, label) pairs, or what :func:`read_data` returns.
        labels: A whole number or a text for each item, the name of a DataFrame's column, or None.
        score: The kind of model: a Gaussian ``"mixture"``, an ``"mlp"`` network, a ``"unet"`` for images, or
            a stationary Gaussian ``"field"``, whose sides are powers of two.
        seed: Fixes the initial weights, the validation split and all noise.
        schedule: How noise grows with time: ``"ve"``, ``"linear"``, ``"cosine"`` or a schedule instance.
        kinds: The kind of a table's columns: one for all, or a dict by name or by place from 0. ``"whole"``
            gives whole numbers, ``"coded"`` only values that the data has, and ``"real"`` any number,
            even where many rows share one value.
            ``"raw"`` is real, but not kept from turning negative, and with one scale for all its values.
            A column that is not named gets the kind that its values suggest.
        ranges: The columns whose samples stay within the range of their data: True for all, or a list. A
            dict gives each a range of your own, ``(low, high)``, where None leaves that end open.
        latent: Makes a latent model: an autoencoder squeezes each item into a code of this many values, and
            the mixture is fitted to the codes. ``width`` and the four settings of Adam below are then the
            autoencoder's: 16, and 3,000 steps of 64 items at 0.003 with an ``ema`` of 0.99.
        components: A mixture's number of Gaussians for each class. None tries several counts, and takes the
            one whose k-means initialisation has the lowest validation loss.
        rank: The number of principal axes of each Gaussian. None takes 16, or all if there are fewer.
        width: An MLP's hidden units (128), or a U-Net's channels at full resolution (16).
        depth: An MLP's residual blocks (4), or a U-Net's at its lowest resolution (3).
        iterations: Adam steps: 1,000 for a mixture, 3,000 for an MLP, 2,000 for a U-Net and 100 for a
            field. 0 returns the initial model, ready for a training loop of your own on ``model.loss``.
        batch_size: Items in each step: 256, or 64 for a U-Net.
        learning_rate: Adam's largest step size: 0.003, 0.002 for a network, or 0.001 for a field. It
            decays to zero.
        ema: The decay of the weights' moving average: 0 for a mixture or a field, and 0.999 for a network.
        validation: The share of items kept back for the validation loss. Copies of an item go with it.
        resume: A folder for the training state, which is saved every half minute and on Ctrl-C. The same
            call goes on from there, and ends with the model that an unbroken run gives.
        progress: Show a progress bar.

    Returns:
        The model at its best validation loss. ``model.history`` holds the losses.
    """
    one_of("score", score, _RECIPES)
    foreign = {"components": components, "rank": rank, "latent": latent}
    if score == "mixture":
        foreign = {"width": width if latent is None else None, "depth": depth}
    if score == "field":
        foreign |= {"width": width, "depth": depth}
    for name in _given(**foreign):
        raise ValueError(f"{name} does not apply to score={score!r}")
    recipe = replace(
        _RECIPES[score] if latent is None else _AUTOENCODER_RECIPE,
        **_given(iterations=iterations, batch_size=batch_size, learning_rate=learning_rate, ema=ema),
    )
    folder = None if resume is None else check_writable(resume, folder=True)
    dataset = as_dataset(data, labels)
    items, labels = _checked_items(dataset, score), dataset.labels
    if score == "field":
        for name in _given(labels=labels, kinds=kinds, ranges=ranges or None):
            advice = ": leave them out (--no-labels), or fit a model for each" * (name == "labels")
            raise ValueError(f"{name} do not apply to score='field'{advice}")
        return fit_field(items, schedule, recipe, validation, seed, folder, progress)
    # Unfinished work goes on with the rows that it began with.
    revision = saved_revision(folder) if kinds is None and not ranges else REVISION
    shared = score == "unet" or (latent is not None and picture_shape(items.shape[1:]) is not None)
    space = _space_of(dataset, items, shared, kinds, ranges, revision)
    n = len(items)
    classes = torch.zeros(n, dtype=torch.long) if labels is None else label_indices(labels, space.classes, n)
    discrete = sum(rule.rounds for rule in space.rules.values()) >= (space.scale > 0).sum()
    training, held = hold_out(
        EncodedRows(space.standardise(items), classes),
        share_below_one("validation", validation),
        seed,
        partial(originals, discrete=bool(discrete)) if revision > 1 else None,
    )
    if latent is not None:
        sizes = _given(latent=latent, width=width)
        _check_latent(sizes, schedule, components, rank)
        space.coder = fit_autoencoder(space, sizes, training, held, recipe, seed, folder, progress)
        training, held = (replace(rows, x=space.coder.encode(rows.x)) for rows in (training, held))
        recipe = replace(_RECIPES[score], iterations=min(recipe.iterations, _RECIPES[score].iterations))
        folder = folder and folder / "mixture"
        schedule = FewStepSchedule() if schedule == "ve" else schedule
    if score == "mixture":
        model = _start_mixture(space, make_schedule(schedule), training, held, components, rank, seed)
    else:
        model = _start_network(
            score, space, schedule, classes.bincount(), _given(width=width, depth=depth), seed
        )
    described = (model.schedule, model.score.kind, model.score.config(), space.config())
    Trainer(model, training, held, recipe, seed, described, revision).run(folder, progress)
    if score == "mixture" or recipe.iterations:
        calibrate(model, items, seed)
    if latent is not None:
        model.steps, model.dilation = _LATENT_STEPS, "compact"
    return model.eval()


def _given(**settings: Any) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None}


def _check_latent(
    sizes: dict[str, int], schedule: str | Schedule, components: int | None, rank: int | None
) -> None:
    """Refuse bad settings of the mixture before the autoencoder's long training."""
    check_sizes({**sizes, "components": components})
    make_schedule(schedule)
    whole_number("rank", 1 if rank is None else rank, most=whole_number("latent", sizes["latent"]))


def _checked_items(dataset: Dataset, kind: str) -> torch.Tensor:
    values = math.prod(getattr(dataset.data, "shape", ()))
    require_memory(f"training on {values:,} values", 40 * values, "use fewer items, or smaller ones")
    items = data_array("data", dataset.data)
    shape = tuple(items.shape[1:])
    within_limit("an item of data", math.prod(shape), MOST_ITEM_VALUES, "values", "use smaller items")
    if kind == "unet" and not is_image(shape):
        hint = ": use np.moveaxis(data, -1, 1)" if has_colours_last(shape) else ""
        raise ValueError(
            "score='unet' needs images of shape (height, width) or (1 or 3, height, width), "
            f"at least 4 pixels a side; got items of shape {shape}{hint}"
        )
    return items


def _space_of(
    dataset: Dataset, items: torch.Tensor, shared: bool, kinds: Any, ranges: Any, revision: int
) -> DataSpace:
    classes = None if dataset.labels is None else find_classes(dataset.labels)
    within_limit("data", len(classes or ()), MOST_LABELS, "distinct labels", "leave the labels out")
    shape, rules = items.shape[1:], {}
    if shared or not is_table(shape):
        if ranges or kinds not in (None, "raw"):
            raise ValueError(
                f"kinds and ranges are for tables of up to {MOST_COLUMNS:,} columns, and not for items of "
                f"shape {tuple(shape)}: to keep pictures to their range, sample with clip"
            )
        warn_of_outliers(items.reshape(-1).numpy())
    elif revision > 1:
        names = DataSpace(shape, columns=dataset.columns).header[0]
        rules = find_rules(items, names, kinds, ranges, dataset.categories)
    return DataSpace.of(
        items, classes, shared, columns=dataset.columns, label_column=dataset.label_column, rules=rules
    )


def _start_network(
    kind: str,
    space: DataSpace,
    schedule: str | Schedule,
    counts: torch.Tensor,
    sizes: dict[str, int],
    seed: int,
) -> DiffusionModel:
    check_sizes(sizes)
    build = partial(UNetScore, space.shape) if kind == "unet" else partial(MLPScore, space.size)
    with torch.device("meta"):
        weights = sum(part.numel() for part in build(len(counts), **sizes).parameters())
    require_memory(f"a network of {weights:,} weights", 32 * weights, "lower its width or depth")
    with seeded_weights(seed):
        score = build(len(counts), **sizes)
    score.class_weights[:] = counts.double() / counts.sum()
    if kind == "unet" and schedule == "ve":
        schedule = VESchedule(sigma_max=80.0)  # It takes more noise to hide an outline.
    return DiffusionModel(score, make_schedule(schedule), space, _NETWORK_STEPS)


def _start_mixture(
    space: DataSpace,
    schedule: Schedule,
    training: EncodedRows,
    held: EncodedRows,
    components: int | None,
    rank: int | None,
    seed: int,
) -> DiffusionModel:
    axes = min(16, space.code_size) if rank is None else whole_number("rank", rank, most=space.code_size)
    sizes = training.classes.bincount()
    # A group in a warped column weighs as much as a whole other column, so that clusters keep groups apart.
    emphasis = torch.ones(space.code_size, dtype=torch.float64)
    if space.coder.keeps_values:
        warped = [place for place, rule in space.rules.items() if rule.knots and not rule.levels]
        emphasis[warped] = space.scale[warped].clamp(min=1)

    def start(count: int) -> DiffusionModel:
        score = kmeans_start(training.x, training.classes, count, axes, seed, emphasis)
        return DiffusionModel(score, schedule, space)

    if components is not None:
        model = start(whole_number("components", components))
        made = model.score.config()["components"]
        if made < components * len(sizes):
            warn(f"too few distinct rows for {components * len(sizes)} components: using {made}")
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

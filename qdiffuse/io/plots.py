"""Pictures of samples. They are drawn without pyplot, so they need no screen and change no global state."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from numpy.typing import NDArray

from qdiffuse.base.files import StrPath, check_writable, replacing
from qdiffuse.diffusion.labels import Label
from qdiffuse.diffusion.model import DiffusionModel
from qdiffuse.diffusion.result import SampleResult
from qdiffuse.diffusion.space import is_image

MOST_IMAGES = 100


def check_picture(path: StrPath) -> Path:
    """Refuse a destination for a picture before it is drawn."""
    if Path(path).suffix.lower().lstrip(".") not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(
            f"cannot draw to {path}: the name must end in a picture's suffix, such as .png, .svg or .pdf"
        )
    return check_writable(path)


def save_figure(figure: Figure, path: StrPath) -> None:
    with replacing(check_picture(path)) as scratch:
        figure.savefig(scratch, dpi=100)


def plot_samples(model: DiffusionModel, result: SampleResult, path: StrPath) -> None:
    """Draw an image model's first 100 samples as a grid, and other samples as a scatter plot or histogram."""
    samples = result.samples.detach().cpu().numpy()
    if is_image(model.shape):
        images, pitch = samples[:MOST_IMAGES], 1.1 if result.label_names is None else 1.35
        figure = _image_grid(
            images, result.label_names, model.space.bounds, math.ceil(len(images) ** 0.5), pitch
        )
    else:
        figure = Figure(figsize=(6, 5), layout="constrained")
        axes = figure.subplots()
        _scatter(axes, samples.reshape(len(samples), -1), result.label_names)
        axes.set(xlabel="value 0", ylabel="samples" if model.space.size == 1 else "value 1")
        if result.label_names is not None:
            axes.legend(title="label")
    shown = f"{MOST_IMAGES} of " if is_image(model.shape) and len(samples) > MOST_IMAGES else ""
    figure.suptitle(f"{shown}{len(samples):,} from {result.device}, {result.qubits} qubits", fontsize=10)
    save_figure(figure, path)


def plot_path(model: DiffusionModel, result: SampleResult, path: StrPath) -> None:
    """Draw the way from noise to data, for a result that was drawn with ``keep_path=True``.

    Images get a row for each of the first 8 samples, and other data a panel for each level. A noisy state
    is drawn on its own scale.
    """
    if result.path is None:
        raise ValueError("this result has no path: draw it with keep_path=True")
    steps = np.unique(np.linspace(0, result.steps, 11 if is_image(model.shape) else 6).round().astype(int))
    states = result.path[steps].detach().cpu().numpy()
    if is_image(model.shape):
        frames = [_within(frame, model.space.bounds) for row in states[:, :8].swapaxes(0, 1) for frame in row]
        captions: list[Label] = [""] * (len(frames) - len(steps)) + [f"step {step}" for step in steps]
        figure = _image_grid(np.array(frames), captions, (0, 1), len(steps), pitch=1.1)
    else:
        figure = Figure(figsize=(2.4 * len(steps), 2.8), layout="constrained")
        for axes, step, values in zip(figure.subplots(1, len(steps)), steps, states, strict=True):
            _scatter(axes, values.reshape(len(values), -1), result.label_names)
            axes.set_title(f"step {step}", fontsize=9)
    figure.suptitle(f"From noise to data on {result.device}", fontsize=10)
    save_figure(figure, path)


def _within(image: NDArray, bounds: tuple[float, float] | None) -> NDArray:
    """An image in [0, 1], on a scale that holds both the data's range and nearly all of its own."""
    low, high = np.quantile(image, [0.02, 0.98])
    if bounds is not None:
        low, high = min(low, bounds[0]), max(high, bounds[1])
    return (image - low) / ((high - low) or 1)


def pixels(images: NDArray, bounds: tuple[float, float] | None) -> NDArray:
    """Images ``(n, *shape)`` in [0, 1], as ``(n, height, width)`` or with three colours last."""
    low, high = bounds or (images.min(), images.max())
    scaled = ((images - low) / ((high - low) or 1)).clip(0, 1)
    if scaled.ndim == 4:
        return scaled[:, 0] if scaled.shape[1] == 1 else np.moveaxis(scaled, 1, -1)
    return scaled


def _image_grid(
    images: NDArray,
    labels: Sequence[Label] | None,
    bounds: tuple[float, float] | None,
    columns: int,
    pitch: float,
) -> Figure:
    rows = math.ceil(len(images) / columns)
    figure = Figure(figsize=(max(3.2, 0.7 * columns), 0.64 * pitch * rows + 0.4), layout="constrained")
    axes = figure.subplots()
    height, width = images.shape[-2:]
    for place, image in enumerate(pixels(images, bounds)):
        left, top = 1.1 * (place % columns), pitch * (place // columns)
        axes.imshow(
            image, cmap="gray", vmin=0, vmax=1, extent=(left, left + 1, top + 1, top), interpolation="nearest"
        )
        if labels is not None:
            axes.text(
                left + 0.5, top + 1.04, str(labels[place]), ha="center", va="top", size=7, parse_math=False
            )
    axes.set(xlim=(0, 1.1 * columns - 0.1), ylim=(pitch * rows, 0), aspect=height / width)
    axes.axis("off")
    return figure


def _scatter(axes: Axes, values: NDArray, labels: Sequence[Label] | None) -> None:
    groups = (
        {None: values}
        if labels is None
        else {one: values[np.array(labels) == one] for one in sorted(set(labels))}
    )
    bins = np.histogram_bin_edges(values[:, 0], "sqrt").tolist()
    for label, rows in groups.items():
        if values.shape[1] == 1:
            axes.hist(rows[:, 0], bins, alpha=0.7, label=str(label))
        else:
            axes.scatter(rows[:, 0], rows[:, 1], s=10, alpha=0.7, linewidths=0, label=str(label))

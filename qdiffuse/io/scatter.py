"""Scatter plots and histograms of flat values, with a colour for each label."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray

from qdiffuse.diffusion.labels import Label
from qdiffuse.diffusion.space import DataSpace

Colours = dict[Label, str]

_LEGEND_ROWS, _MOST_IN_LEGEND = 20, 40


def shortened(text: object, most: int) -> str:
    line = " ".join(str(text).split())
    return line if len(line) <= most else f"{line[: most - 1]}…"


def draw_panels(
    figure: Figure, states: Sequence[NDArray], labels: Sequence[Label] | None, space: DataSpace
) -> list[Axes]:
    """A panel for each state ``(n, *shape)`` with its first two values, and one key to the labels."""
    (names, label_name), present = space.header, set(labels or ())
    shown = [label for label in space.classes or () if label in present]
    colours = dict(zip(shown, map(to_hex, _colours(len(shown))), strict=True))
    panels = list(figure.subplots(1, len(states), squeeze=False)[0])
    for axes, state in zip(panels, states, strict=True):
        _draw(axes, state.reshape(len(state), -1), labels, colours)
        axes.set_xlabel(shortened(names[0], 60), parse_math=False)
    panels[0].set_ylabel(shortened(names[1], 60) if space.size > 1 else "samples", parse_math=False)
    if colours:
        _add_key(figure, panels[-1], colours, shortened(label_name, 24))
    return panels


def _colours(count: int) -> NDArray:
    if count <= _MOST_IN_LEGEND:  # Ten strong colours, their pale shades, then twenty darker ones.
        return np.r_[colormaps["tab20"](np.r_[0:20:2, 1:20:2]), colormaps["tab20b"](np.arange(20))][:count]
    ramp = colormaps["turbo"](np.arange(256))
    return np.stack([np.interp(np.linspace(0, 255, count), np.arange(256), part) for part in ramp.T], 1)


def _draw(axes: Axes, values: NDArray, labels: Sequence[Label] | None, colours: Colours) -> None:
    if values.shape[1] > 1:
        each = None if labels is None else [colours[label] for label in labels]
        axes.scatter(values[:, 0], values[:, 1], s=12, c=each, alpha=0.8, linewidths=0)
        return
    low, high = axes.xaxis.get_major_locator().nonsingular(values.min(), values.max())
    edges = np.linspace(low, high, math.ceil(len(values) ** 0.5) + 1).tolist()
    if labels is None:
        axes.hist(values[:, 0], edges)
    else:
        groups = [values[[one == label for one in labels], 0] for label in colours]
        axes.hist(groups, edges, histtype="stepfilled", stacked=True, color=list(colours.values()))


def _add_key(figure: Figure, axes: Axes, colours: Colours, title: str) -> None:
    """A legend, or for very many labels a colour bar that names some of them."""
    names = [shortened(label, 24) for label in colours]
    if len(names) > _MOST_IN_LEGEND:
        shades = ScalarMappable(Normalize(-0.5, len(names) - 0.5), ListedColormap(list(colours.values())))
        bar, ticks = figure.colorbar(shades, ax=axes), np.linspace(0, len(names) - 1, 12).round().astype(int)
        bar.set_ticks(ticks.tolist(), labels=[names[tick] for tick in ticks], size=8, parse_math=False)
        bar.set_label(f"{title} ({len(names):,} in all)", parse_math=False)
        return
    rows = min(_LEGEND_ROWS, int(4 * figure.get_figheight()))
    columns = math.ceil(len(names) / rows)
    # A legend leaves out names that start with an underscore, so they are put in afterwards.
    legend = figure.legend(
        [Patch(color=colour) for colour in colours.values()],
        ["label"] * len(names),
        loc="outside right center",
        ncols=columns,
        fontsize=8,
    )
    legend.set_title(title)
    for text, name in zip([legend.get_title(), *legend.get_texts()], [title, *names], strict=True):
        text.set(text=name, parse_math=False)
    figure.set_figwidth(figure.get_figwidth() + columns * (0.5 + 0.07 * max(map(len, names))))

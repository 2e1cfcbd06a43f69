"""Pictures of fields: curves in one dimension, maps in two, and a slice through the middle in three."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

MOST_FIELDS = 16
_INCHES, _LEAST_INCHES = 8.0, 1.2  # The width that the panels share, and the least that each gets.


def field_grid(fields: NDArray, columns: int, titles: Sequence[str] = (), shared: bool = True) -> Figure:
    """A panel for each field of ``(n, *shape)``.

    Args:
        titles: For the first panels.
        shared: Draw all on one scale, and show it. If not, each is scaled to fit.
    """
    fields = fields.reshape(len(fields), *(side for side in fields.shape[1:] if side > 1))
    curves, volumes = fields.ndim == 2, fields.ndim == 4
    if volumes:  # The slice keeps the two longest axes.
        axis = int(np.argmin(fields.shape[1:]))
        fields = fields.take(fields.shape[axis + 1] // 2, axis + 1)
    rows, width = math.ceil(len(fields) / columns), max(_INCHES / max(columns, 2), _LEAST_INCHES)
    tall = 0.6 if curves else min(max(fields.shape[1] / fields.shape[2], 0.25), 2)
    figure = Figure(figsize=(width * columns + 1, width * tall * rows + 0.8), layout="constrained")
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(len(fields))]
    common = _colour_range(fields)
    for axes, field in zip(panels, fields, strict=True):
        if curves:
            axes.plot(field, linewidth=0.8)
            axes.tick_params(labelsize=7)
            axes.sharey(panels[0] if shared else axes)
        else:
            picture = axes.imshow(field, cmap="RdBu_r", clim=common if shared else _colour_range(field))
            axes.set(xticks=[], yticks=[])
    for axes, title in zip(panels, titles, strict=False):
        axes.set_title(title, fontsize=9)
    if shared and not curves:
        figure.colorbar(picture, ax=panels, shrink=0.7)
    if volumes:
        figure.supxlabel(f"slices through the middle of axis {axis}", fontsize=9)
    return figure


def _colour_range(values: NDArray) -> tuple[float, float]:
    """A range with the mean in its middle, where the colours are white."""
    mean = float(values.mean())
    reach = float(np.quantile(abs(values - mean), 0.998))
    return mean - reach, mean + reach

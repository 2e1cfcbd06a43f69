"""Fitting a grid model: check the call, choose the sizes and cells, and train a circuit for each class."""

import math
from collections.abc import Mapping
from dataclasses import replace

from torch import Tensor

from qdiffuse.base.checks import one_of, whole_number, within_limit
from qdiffuse.models.columns import ColumnRule
from qdiffuse.models.model import DiffusionModel
from qdiffuse.models.schedules import make_schedule
from qdiffuse.models.training.fitting import Fitting, Rows
from qdiffuse.samplers.grid.binning import SPACINGS, Column, choose_cells, without_spikes
from qdiffuse.samplers.grid.cells import Cells
from qdiffuse.samplers.grid.layout import MOST_BITS
from qdiffuse.samplers.grid.rounds import Rounds
from qdiffuse.samplers.grid.sizes import Sizes, choose_sizes

_ITERATIONS = 8


def fit_grid(fitting: Fitting) -> DiffusionModel:
    _check(fitting)
    iterations = fitting.adam.get("iterations", _ITERATIONS)
    if "latent" in fitting.sizes:  # The caller sets the autoencoder's iterations, and may cut these.
        (rows, sizes, cells), iterations = _of_codes(fitting), min(iterations, _ITERATIONS)
    else:
        rows, sizes, cells = _of_values(fitting)
    rounds = Rounds(sizes.grid, cells, rows, sizes.gates, iterations)
    done = rounds.exact() if sizes.exact else rounds.run(fitting.progress)
    done.best.requires_grad_().class_weights[:] = rows.counts / rows.counts.sum().double()
    model = DiffusionModel(done.best, make_schedule("ve"), rows.space, sizes.grid.levels)
    model.history = done.history
    return model


def _check(fitting: Fitting) -> None:
    latent, flat = fitting.sizes.get("latent"), fitting.items.reshape(len(fitting.items), -1)
    unused = [name for name in fitting.adam if name != "iterations" and latent is None]
    for name in unused + ["schedule"] * (fitting.schedule != "ve"):
        raise ValueError(
            f"{name} does not apply to score='grid', which has a noise of its own, and is trained on all "
            "rows at once: leave it out"
        )
    one_of("spacing", fitting.sizes.get("spacing", SPACINGS[0]), SPACINGS)
    varied = int((flat != flat[0]).any(0).sum()) if latent is None else whole_number("latent", latent)
    if not varied:
        raise ValueError("a grid model needs data that varies, but all items are the same")
    advice = "use fewer columns, or a code of a few values, such as latent=8"
    within_limit("this grid", varied, MOST_BITS, "values, each of which takes a qubit or more", advice)


def _of_values(fitting: Fitting) -> tuple[Rows, Sizes, Cells]:
    """A grid in the data's own units."""
    rows = fitting.rows("grid", plain=True)
    space, rules = rows.space, rows.space.rules
    # A spike gets a cell of its own instead, and a row beyond a column's range counts as one at its end.
    bare = {place: without_spikes(rule) for place, rule in rules.items()}
    space.rules = {place: rule for place, rule in bare.items() if rule != ColumnRule()}
    training, held = (replace(part, x=space.settle(part.x).flatten(1)) for part in (rows.training, rows.held))
    columns = _columns(space.settle(fitting.items).reshape(-1, space.size), rules)
    texts = {place: space.header[0][place] for place, rule in rules.items() if rule.texts}
    sizes = choose_sizes(fitting, [column.needed for column in columns], texts)
    cells = choose_cells(sizes.grid.shape, [columns], fitting.sizes.get("spacing"))
    return replace(rows, training=training, held=held), sizes, cells


def _of_codes(fitting: Fitting) -> tuple[Rows, Sizes, Cells]:
    """A grid over an autoencoder's codes. The classes' codes lie apart, so each has cells of its own."""
    sizes = choose_sizes(fitting, [math.inf] * fitting.sizes["latent"], {})
    rows = fitting.rows("grid")
    x, classes = rows.training.x, rows.training.classes
    sets = [_columns(x[classes == label], {}) for label in range(len(rows.counts))]
    return rows, sizes, choose_cells(sizes.grid.shape, sets, fitting.sizes.get("spacing", "quantile"))


def _columns(x: Tensor, rules: Mapping[int, ColumnRule]) -> list[Column]:
    return [Column.of(values, rules.get(place, ColumnRule())) for place, values in enumerate(x.T)]

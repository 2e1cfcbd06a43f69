"""Fitting a grid model: splits that load the training rows' histogram."""

import numpy as np
import torch

from qdiffuse.circuits.multiplexer import walsh_turns
from qdiffuse.models.model import DiffusionModel
from qdiffuse.models.schedules import make_schedule
from qdiffuse.models.space import DataSpace
from qdiffuse.models.training.fitting import Fitting
from qdiffuse.samplers.grid.cells import Cells
from qdiffuse.samplers.grid.law import Series
from qdiffuse.samplers.grid.layout import Grid, Turn
from qdiffuse.samplers.grid.score import GridScore


def fit_grid(fitting: Fitting) -> DiffusionModel:
    rows = fitting.rows("grid")
    space = DataSpace(rows.space.shape, rows.space.classes, columns=rows.space.columns)
    x, classes = rows.space.decode(rows.training.x).flatten(1), rows.training.classes
    grid = Grid((fitting.sizes.get("bits", 3),) * x.shape[1], (0,) * x.shape[1])
    cells = Cells(grid.shape)
    for column, (lows, highs, values) in zip(x.T, cells.axes(), strict=True):
        edges = torch.linspace(column.min(), column.max(), len(lows) + 1, dtype=torch.float64)
        lows[:], highs[:], values[:] = edges[:-1], edges[1:], (edges[:-1] + edges[1:]) / 2
    found = cells.find(x)[0]
    circuits = [
        [_exact(grid, turn, found[classes == k]) for turn in grid.turns] for k in range(len(rows.counts))
    ]
    score = GridScore.of(grid, cells, circuits)
    score.class_weights[:] = rows.counts / rows.counts.sum().double()
    model = DiffusionModel(score, make_schedule(fitting.schedule), space, grid.levels)
    model.history = [{"iteration": 0, "validation_loss": float("nan")}]
    return model


def _exact(grid: Grid, turn: Turn, cells: torch.Tensor) -> Series:
    controls, index = grid.controls(turn), torch.zeros(len(cells), dtype=torch.long)
    for axis, count in enumerate(turn.known):
        index = index << count | cells[:, axis] >> grid.bits[axis] - count
    target = cells[:, turn.axis] >> grid.bits[turn.axis] - turn.level & 1
    zero, one = (
        torch.bincount(2 * index + target, minlength=2 << len(controls)).reshape(-1, 2).double().sqrt().T
    )
    words = np.arange(len(zero)) ^ np.arange(len(zero)) >> 1
    sets = tuple(
        sum((int(word) >> k & 1) << place for k, place in enumerate(controls[::-1])) for word in words
    )
    return sets, torch.from_numpy(walsh_turns(2 * torch.atan2(one, zero).numpy())[words])

"""A grid model's posterior: the same circuits, of whose shots only those in the observed cells are kept."""

import copy

import torch

from qdiffuse.base.checks import listed
from qdiffuse.models.model import DiffusionModel
from qdiffuse.samplers.grid.score import GridScore
from qdiffuse.samplers.measurement import ROUNDING, Measurement, rules_given

_LEAST_CHANCE = 1e-24  # Rounding in the angles can leave this much in a cell that has no probability.


def condition_grid(model: DiffusionModel, measurement: Measurement) -> DiffusionModel:
    """A density is even within a cell, so to fix a value is to fix its cell. Its axis becomes one point."""
    if measurement.matrix is not None:
        raise ValueError(
            "a grid model is conditioned by keeping the shots that fall in the observed cells, so it takes "
            "no matrix or noise: give exact values, or fit a mixture"
        )
    posterior, observed, prior = copy.deepcopy(model), measurement.observed, model.score
    score, known = posterior.score, (~observed.isnan()).nonzero().flatten().tolist()
    assert isinstance(score, GridScore) and isinstance(prior, GridScore)
    if score.allowed is None:
        score.allowed = torch.ones_like(score.cells.lows, dtype=torch.bool)
    widths = score.cells.lows.new_ones(len(score.allowed))
    for own, allowed in enumerate(score.allowed):
        axes, found = score.cells.axes(own), prior.cells.find(observed.nan_to_num()[None], own)[0][0]
        for axis in known:
            (lows, highs, values), value, cell = axes[axis], observed[axis], found[axis]
            slack = ROUNDING * value.abs()
            inside = lows[cell] - slack <= value <= highs[cell] + slack
            allowed.split(score.grid.shape)[axis].logical_and_(
                (lows == lows[cell]) & (highs == highs[cell]) & inside
            )
            widths[own] *= float(highs[cell] - lows[cell]) or 1
            lows[:], highs[:], values[:] = value, value, value

    labels = range(len(score.class_weights))
    chances = torch.stack([(prior.law(label) * score.kept(label)).sum() for label in labels])
    weights = prior.class_weights * chances.where(chances > _LEAST_CHANCE, 0) / widths
    if not weights.sum() > 0:
        names = [model.space.header[0][axis] for axis in known]
        raise ValueError(
            f"the model finds {listed(observed[known].tolist())} impossible in {listed(names)}: that lies "
            "outside its grid, or in cells that its circuit never gives"
        )
    score.class_weights[:] = weights / weights.sum()
    posterior.space.rules, posterior.history = rules_given(model.space, observed), []
    return posterior

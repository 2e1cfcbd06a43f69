"""The circuits of one typical sample, for drawing, costing and choosing a form."""

import torch

from qdiffuse.base.draws import Draws
from qdiffuse.circuits.affine import AffineRun
from qdiffuse.diffusion.batch import Batch
from qdiffuse.diffusion.coherent import CoherentSampler
from qdiffuse.diffusion.model import DiffusionModel
from qdiffuse.diffusion.scores.mixture import MixtureScore
from qdiffuse.dilation.chain import Chain


@torch.no_grad()
def trace_runs(model: DiffusionModel, steps: int, chain: Chain, seed: int = 0) -> list[AffineRun]:
    """The runs that sample 0 takes, each a batch of one: one for a mixture, and one a step for a network."""
    assert isinstance(model.score, MixtureScore)
    sampler, draws = CoherentSampler(model.score, model.schedule, steps, chain), Draws(seed, 0, 1)
    batch = Batch(draws, model.space.size, draws.choice("class", model.score.class_weights))
    return [sampler.describe(batch, sampler.components(batch))]

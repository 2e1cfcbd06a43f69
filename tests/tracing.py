"""The circuits behind a sample, for tests of the parts that read them."""

import torch

from qdiffuse.samplers.inputs import first_sample
from qdiffuse.samplers.kinds import sampler_for
from qdiffuse.samplers.options import SampleOptions


@torch.no_grad()
def trace_runs(model, steps, chain=None, **options):
    """The runs of sample 0, each a batch of one: one for a mixture, and one a step for a network."""
    sampler = sampler_for(model, SampleOptions.of(model, steps, chain, **options))
    return [run.affine for run in sampler.trace(first_sample(model))]

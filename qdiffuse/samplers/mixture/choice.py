"""Which sampler a mixture takes."""

from qdiffuse.models.model import DiffusionModel
from qdiffuse.samplers.mixture.inpainting import InpaintingSampler
from qdiffuse.samplers.mixture.sampler import CoherentSampler
from qdiffuse.samplers.mixture.score import MixtureScore
from qdiffuse.samplers.network.sampler import NetworkSampler
from qdiffuse.samplers.options import SampleOptions
from qdiffuse.samplers.sampler import Sampler


def mixture_sampler(model: DiffusionModel, options: SampleOptions) -> Sampler:
    """The coherent sampler. Options that need the denoiser at every step make the score act as a network."""
    assert isinstance(model.score, MixtureScore)
    if options.chosen(model, linear=True) != "coherent":
        return NetworkSampler.of(model, options, linear=True)
    if options.exact_mask:
        return InpaintingSampler(model, options)
    correlated = not model.space.coder.keeps_values
    return CoherentSampler(
        model.score, model.schedule, options.steps, options.dilation, model.tuning, correlated
    )

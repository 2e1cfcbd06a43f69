"""The circuits of one typical sample, for drawing, costing and choosing a form."""

import torch

from qdiffuse.base.draws import Draws
from qdiffuse.circuits.affine import AffineRun
from qdiffuse.diffusion.coherent import CoherentSampler
from qdiffuse.diffusion.inputs import Inputs
from qdiffuse.diffusion.job import SampleJob
from qdiffuse.diffusion.method import Method, Sampler
from qdiffuse.diffusion.model import DiffusionModel
from qdiffuse.dilation.chain import Chain
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.reading import Reading

# Its first sample chooses the form and the fewest shots, so that no other seed changes them.
TYPICAL_SEED = 0


class _Recorder(Backend):
    """A network's next circuit depends on the last one's result, so the circuits are run to be known."""

    def __init__(self) -> None:
        super().__init__("lightning.qubit")
        self.runs: list[AffineRun] = []

    def run_affine(self, run: AffineRun, draws: Draws, step: int = 0) -> Reading:
        self.runs.append(run)
        return super().run_affine(run, draws, step)


@torch.no_grad()
def trace_runs(model: DiffusionModel, steps: int, chain: Chain, seed: int = 0) -> list[AffineRun]:
    """The runs that sample 0 takes, each a batch of one: one for a mixture, and one a step for a network."""
    return trace_sampler(model, Method(steps, chain).sampler(model), Inputs(), seed)


@torch.no_grad()
def trace_sampler(model: DiffusionModel, sampler: Sampler, inputs: Inputs, seed: int) -> list[AffineRun]:
    """:func:`trace_runs` for a sampler with options of its own."""
    batch = inputs.batch(model, Draws(seed, 0, 1))
    if isinstance(sampler, CoherentSampler):
        return [sampler.describe(batch, sampler.components(batch))]
    recorder = _Recorder()
    SampleJob(sampler, recorder, model.space)(batch)
    return recorder.runs

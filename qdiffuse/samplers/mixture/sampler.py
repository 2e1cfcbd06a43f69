"""The coherent sampler: a mixture's sample is one circuit from noise to data.

Draw a component. Centred and in its eigenbasis, a value with variance λ has the variance v = α²λ + σ² at
each noise level, and its reverse SDE from level t to level s is exactly x' = a·x + c·ξ, with
a = (α_t/α_s)·v_s/v_t and c² = (σ_t² − (α_t/α_s)²σ_s²)·v_s/v_t.
"""

from dataclasses import dataclass, replace
from itertools import islice

import torch
from torch import Tensor

from qdiffuse.base.checks import require_memory
from qdiffuse.base.draws import Draws
from qdiffuse.circuits.circuit import Dilation
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.flagged import AffineRun, FlaggedRun
from qdiffuse.models.model import DiffusionModel, Tuning
from qdiffuse.models.schedules import Schedule
from qdiffuse.readout.reading import Reading
from qdiffuse.samplers.inputs import SampleBatch
from qdiffuse.samplers.mixture.score import MixtureScore
from qdiffuse.samplers.network.sampler import NetworkSampler
from qdiffuse.samplers.options import SampleOptions
from qdiffuse.samplers.sampler import Sampler, SteppedSampler


@dataclass(frozen=True)
class MixtureState:
    """Samples after ``level`` steps, each centred and in the eigenbasis of its component."""

    reading: Reading
    components: Tensor
    level: int
    draws: Draws


class CoherentSampler(SteppedSampler[MixtureState]):
    """The steps of every component, built once and shared by all batches.

    Args:
        correlated: Keep the correlations between the errors of a sample's values, which a decoder needs. They
            take a matrix of size × size.
    """

    name = "coherent"

    def __init__(
        self,
        score: MixtureScore,
        schedule: Schedule,
        steps: int,
        dilation: Dilation,
        tuning: Tuning | None = None,
        correlated: bool = False,
    ) -> None:
        require_memory(
            f"a plan of {steps:,} steps", steps * (100 * score.means.numel() + 4096), "use fewer steps"
        )
        dilation = dilation.for_steps(steps)
        self.score, self.dilation, self.steps = score, dilation, range(steps)
        self.correlated = correlated
        self.basis, spectrum = score.basis(), score.spectrum()
        alpha, sigma = (level.to(spectrum.device)[:, None, None] for level in schedule.levels(steps))
        variance = alpha**2 * spectrum + sigma**2
        decay, shrink = alpha[:-1] / alpha[1:], variance[1:] / variance[:-1]
        self.alphas, sizes = alpha.flatten(), variance.sqrt()
        log_gains = (decay * shrink).log()
        kicks = ((sigma[:-1] ** 2 - (decay * sigma[1:]) ** 2) * shrink).sqrt()
        self.first_spread, self.kick_spreads = sizes[0], kicks
        if tuning is not None:
            log_gains, self.kick_spreads = log_gains + tuning.log_gain, kicks * tuning.log_spread.exp()
        self.planned = {
            k: dilation.affine_step(log_gains[k], kicks[k], sizes[k], sizes[k + 1]) for k in self.steps
        }
        self.qubits = dilation.qubits(2 * spectrum.shape[-1])
        self.refreshes = sum(step.refreshes for step in self.planned.values())

    def run(self, batch: SampleBatch, backend: Backend, path: bool = False) -> list[Reading]:
        """One circuit. A readout would end it, so a path takes circuits of its own, on the same noise."""
        components = self.components(batch)
        end = backend.run(self.describe(batch, components).flagged(), batch.draws)
        states = list(islice(self.walk(batch, backend), len(self.steps))) if path else []
        if states:
            end = replace(end.after(states[-1].reading), log_success=end.log_success)
        states.append(MixtureState(end, components, len(self.steps), batch.draws))
        return [self.read(state) for state in states]

    def components(self, batch: SampleBatch) -> Tensor:
        """The component that each sample is drawn from."""
        weights = self.score.log_weights(batch.classes).exp()
        return batch.draws.choice("component", weights).to(batch.classes.device)

    def describe(self, batch: SampleBatch, components: Tensor) -> AffineRun:
        """The batch's circuit. Noise is drawn in the data's axes, so no choice of eigenvectors shows."""
        rows = _shared(components)
        latents, *noise = self._in_eigenbasis([batch.latents(), *map(batch.noise, self.steps)], components)
        return AffineRun(
            self.dilation,
            self.first_spread[rows] * latents,
            [step.select(rows) for step in self.planned.values()],
            [spread[rows] * xi for spread, xi in zip(self.kick_spreads, noise, strict=True)],
        )

    def start(self, batch: SampleBatch) -> MixtureState:
        components = self.components(batch)
        x = self.first_spread[components] * self._in_eigenbasis([batch.latents()], components)[0]
        return MixtureState(Reading(x, x.new_zeros(len(x))), components, 0, batch.draws)

    def step(self, k: int, state: MixtureState, noise: Tensor, backend: Backend) -> MixtureState:
        rows = _shared(state.components)
        kick = self.kick_spreads[k, rows] * self._in_eigenbasis([noise], state.components)[0]
        run = AffineRun(self.dilation, state.reading.values, [self.planned[k].select(rows)], [kick])
        reading = backend.run(run.flagged(), state.draws, k + 1).after(state.reading)
        return replace(state, reading=reading, level=k + 1)

    def read(self, state: MixtureState) -> Reading:
        """Turn the device's output back to the data's axes, and add the mean at its noise level."""
        reading, (W, Y) = state.reading, (factor[_shared(state.components)] for factor in self.basis)
        along = (reading.values[:, :, None] * Y).sum(1)
        values = reading.values - (W * along[:, None, :]).sum(2)
        means = self.alphas[state.level] * self.score.means[state.components]
        uncertainty = reading.uncertainty
        if uncertainty and self.correlated:
            uncertainty = uncertainty.carried(torch.eye(values.shape[1]).to(W)[None] - W @ Y.mT)
        elif uncertainty:
            uncertainty = uncertainty.turned(W, Y)
        return replace(reading, values=means + values, uncertainty=uncertainty)

    def trace(self, batch: SampleBatch) -> list[FlaggedRun]:
        return [self.describe(batch, self.components(batch)).flagged()]

    def finished(self, batch: SampleBatch, reading: Reading) -> Reading:
        return self.read(MixtureState(reading, self.components(batch), len(self.steps), batch.draws))

    def batch_size(self, backend: Backend) -> int:
        most = self.dilation.most_runs(self.first_spread.shape[-1], len(self.steps))
        return min(most, backend.batch_size(self.qubits, self.refreshes))

    def spreads(self, batch: SampleBatch) -> AffineRun | None:
        if not self.dilation.even_reference:  # What a step keeps of each value then depends on its noise.
            return None
        rows = self.components(batch)
        run = self.describe(batch, rows)
        return replace(run, start=self.first_spread[rows], kicks=list(self.kick_spreads[:, rows]))

    def _in_eigenbasis(self, vectors: list[Tensor], components: Tensor) -> tuple[Tensor, ...]:
        W, Y = (factor[_shared(components)].expand(len(components), -1, -1) for factor in self.basis)
        stacked = torch.stack(vectors, 1)
        return (stacked - torch.bmm(torch.bmm(stacked, W), Y.mT)).unbind(1)


def mixture_sampler(model: DiffusionModel, options: SampleOptions) -> Sampler:
    """The coherent sampler. Options that need the denoiser at every step make the score act as a network."""
    assert isinstance(model.score, MixtureScore)
    if options.chosen(model, linear=True) != "coherent":
        return NetworkSampler.of(model, options, linear=True)
    correlated = not model.space.coder.keeps_values
    return CoherentSampler(
        model.score, model.schedule, options.steps, options.dilation, model.tuning, correlated
    )


def _shared(components: Tensor) -> Tensor | int:
    """One index if the whole batch has the same component, so that its hops are built once."""
    return int(components[0]) if bool((components == components[0]).all()) else components

"""The coherent sampler: a mixture's sample is one circuit from noise to data.

Draw a component. Centred and in its eigenbasis, a value with variance λ has the variance v = α²λ + σ² at
each noise level, and its reverse SDE from level t to level s is exactly x' = a·x + c·ξ, with
a = (α_t/α_s)·v_s/v_t and c² = (σ_t² − (α_t/α_s)²σ_s²)·v_s/v_t.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from qdiffuse.base.checks import require_memory
from qdiffuse.circuits.affine import AffineRun, AffineStep
from qdiffuse.circuits.circuit import Hop
from qdiffuse.diffusion.model import Tuning
from qdiffuse.diffusion.sampling.inputs import SampleBatch
from qdiffuse.diffusion.schedules import Schedule
from qdiffuse.diffusion.scores.mixture import MixtureScore
from qdiffuse.dilation.chain import Chain
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.reading import Reading


class CoherentSampler:
    """The steps of every component, built once and shared by all batches."""

    def __init__(
        self, score: MixtureScore, schedule: Schedule, steps: int, chain: Chain, tuning: Tuning | None = None
    ) -> None:
        require_memory(
            f"a plan of {steps:,} steps", steps * (100 * score.means.numel() + 4096), "use fewer steps"
        )
        self.score, self.chain = score, chain
        self.basis = tuple(factor.double() for factor in score.basis())
        spectrum = score.spectrum().double()
        alpha, sigma = (level.to(spectrum.device)[:, None, None] for level in schedule.levels(steps))
        variance = alpha**2 * spectrum + sigma**2
        decay, shrink = alpha[:-1] / alpha[1:], variance[1:] / variance[:-1]
        self.alphas, self.first_spread = alpha.flatten(), variance[0].sqrt()
        self.spreads = ((sigma[:-1] ** 2 - (decay * sigma[1:]) ** 2) * shrink).sqrt()
        self.units = variance.mean(-1).sqrt()
        angles = (self.spreads.amax(-1) / self.units[1:]).mean(-1).atan()
        log_gains = (decay * shrink).log()
        if tuning is not None:
            log_gains, self.spreads = log_gains + tuning.log_gain, self.spreads * tuning.log_spread.exp()
        self.steps = [
            AffineStep.build(chain, log_gains[k], self.units[k], self.units[k + 1], angles[k])
            for k in range(steps)
        ]

    @property
    def hops(self) -> list[Hop]:
        return [step.hop for step in self.steps]

    def components(self, batch: SampleBatch) -> Tensor:
        """The component that each sample is drawn from."""
        weights = self.score.log_weights(batch.classes).exp()
        return batch.draws.choice("component", weights).to(batch.classes.device)

    def describe(self, batch: SampleBatch, components: Tensor) -> AffineRun:
        """The batch's circuit. Noise is drawn in the data's axes, so no choice of eigenvectors shows."""
        rows = _shared(components)
        W, Y = (factor[rows].expand(len(components), -1, -1) for factor in self.basis)
        normal = torch.stack([batch.latents(), *(batch.noise(k) for k in range(len(self.steps)))], 1)
        latents, *noise = (normal - torch.bmm(torch.bmm(normal, W), Y.mT)).unbind(1)
        return AffineRun(
            self.chain,
            self.first_spread[rows] * latents,
            self.units[0, rows],
            [step.select(rows) for step in self.steps],
            [spread[rows] * xi for spread, xi in zip(self.spreads, noise, strict=True)],
        )

    def states(self, batch: SampleBatch, backend: Backend, path: bool) -> Iterator[Reading]:
        """Yield the samples, and before them, for a ``path``, the state that each step starts from.

        A readout ends a coherent run. So the path takes circuits of its own, one a step, on the same noise.
        """
        components = self.components(batch)
        run = self.describe(batch, components)
        end = backend.run_affine(run, batch.draws)
        if path:
            state, unit = Reading(run.start, torch.zeros_like(end.log_success)), run.unit
            for k, (step, kick) in enumerate(zip(run.steps[:-1], run.kicks, strict=False)):
                yield self._turned(state, components, k)
                part = AffineRun(self.chain, state.values, unit, [step], [kick])
                state, unit = backend.run_affine(part, batch.draws, k + 1).after(state), step.unit
            yield self._turned(state, components, -2)
            end = replace(end.after(state), log_success=end.log_success)
        yield self._turned(end, components, -1)

    def _turned(self, reading: Reading, components: Tensor, level: int) -> Reading:
        """Turn the device's output back to the data's axes, and add the mean at a noise level."""
        W, Y = (factor[_shared(components)] for factor in self.basis)
        along = (reading.values[:, :, None] * Y).sum(1)
        values = reading.values - (W * along[:, None, :]).sum(2)
        means = self.alphas[level] * self.score.means[components]
        turned = replace(reading, values=means + values, correlation=None)
        if reading.errors is None or reading.correlation is None:
            return turned
        return replace(turned, errors=_turned_errors(reading.errors, reading.correlation, W, Y))


def _turned_errors(errors: Tensor, correlation: Tensor, W: Tensor, Y: Tensor) -> Tensor:
    """The standard errors of (I − WYᵀ)x, without forming a matrix of size × size."""
    shared = errors[..., None] * correlation
    own = errors.square() - shared.square().sum(-1)
    variance = own * (1 - 2 * (W * Y).sum(-1)) + (W @ (Y.mT @ (own[..., None] * Y)) * W).sum(-1)
    return (variance + (shared - W @ (Y.mT @ shared)).square().sum(-1)).sqrt()


def _shared(components: Tensor) -> Tensor | int:
    """One index if the whole batch has the same component, so that its hops are built once."""
    return int(components[0]) if bool((components == components[0]).all()) else components

"""The relinearised sampler: evaluate the network, run one step as a circuit, read x out, and repeat."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from qdiffuse.base.draws import Draws
from qdiffuse.circuits.affine import AffineRun, AffineStep, affine_qubits
from qdiffuse.circuits.circuit import Hop
from qdiffuse.diffusion.model import Tuning
from qdiffuse.diffusion.sampling.inputs import SampleBatch
from qdiffuse.diffusion.sampling.linearisations import FrozenRule, LinearisedStep, SteeredDenoiser
from qdiffuse.diffusion.scores.base import Score
from qdiffuse.dilation.chain import Chain
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.reading import Reading

_LEAST_KICK = 0.01  # Keeps the weak step's angle above zero when a timestep repeats.
_SHADOWS = 16


class NetworkSampler:
    """Steps ``first`` and later of a rule's plan.

    Args:
        guidance: See :class:`SteeredDenoiser`.
        errors: Follow shot noise through the network, by means of shadow copies of each sample. They take
            each step's linear map classically, and serve the error bars alone.
    """

    def __init__(
        self,
        score: Score,
        size: int,
        rule: FrozenRule,
        chain: Chain,
        first: int,
        guidance: float,
        tuning: Tuning | None,
        errors: bool,
    ) -> None:
        self.score, self.size, self.rule, self.chain = score, size, rule, chain
        self.first, self.guidance, self.tuning = first, guidance, tuning
        self.copies = 1 + _SHADOWS * errors
        self.device = score.class_weights.device
        ran = [k for k in range(first, len(rule.plan.legs)) if rule.gains(k)[0] > 0]
        self.steps = {k: self._step(k, self._widest(k)).select(0) for k in ran}

    @property
    def hops(self) -> list[Hop]:
        """The longest hop that each step can have."""
        return [step.hop for step in self.steps.values()]

    def states(self, batch: SampleBatch, backend: Backend, path: bool) -> Iterator[Reading]:
        """Yield the samples, and before them, for a ``path``, the state that each step starts from."""
        n, leg = len(batch.classes), self.rule.plan.legs[self.first]
        x = batch.latents() * math.hypot(leg.alpha, leg.sigma)
        if self.first and batch.image is not None:
            x = leg.alpha * batch.image + leg.sigma * batch.latents()
        image, mask = (None if part is None else self._copied(part) for part in (batch.image, batch.mask))
        denoiser = SteeredDenoiser(self.score, self._copied(batch.classes), self.guidance, image, mask)
        so_far, x, before = Reading(x, x.new_zeros(n)), self._copied(x), None
        for k in range(self.first, len(self.rule.plan.legs)):
            if path:
                yield replace(so_far, values=x[:n])
            linear = self.rule(k, x, denoiser, self._copied(batch.noise(k)), before)
            if not (linear.denoised.isfinite().all() and linear.drift.isfinite().all()):
                steps = len(self.rule.plan.legs)
                raise ValueError(f"the network returned NaN or an infinite value at step {k + 1} of {steps}")
            before, kick = linear.denoised, self._kick(k, linear)
            if k in self.steps:
                x, reading = self._advance(k, x, kick, linear, batch.draws, backend)
                so_far = reading.after(so_far)
            else:
                x = kick
        errors = None if self.copies == 1 else (x[n:].unflatten(0, (-1, n)) - x[:n]).square().mean(0).sqrt()
        yield replace(so_far, values=x[:n], errors=errors)

    def _copied(self, rows: Tensor) -> Tensor:
        return rows if self.copies == 1 else torch.cat([rows] * self.copies)

    def _kick(self, k: int, linear: LinearisedStep) -> Tensor:
        if self.tuning is None:
            return linear.drift + linear.noise
        return linear.drift * self.tuning.log_drift[k].exp() + linear.noise * self.tuning.log_spread[k].exp()

    def _widest(self, k: int) -> Tensor:
        """Two rows of log gains that span all that step k can have, and so fix the number of its hops."""
        least, most = map(math.log, self.rule.gains(k))
        row = torch.linspace(least, most, self.size, dtype=torch.float64, device=self.device)
        rows = torch.stack([row, least + most - row])
        return rows if self.tuning is None else rows + self.tuning.log_gain[k]

    def _step(self, k: int, log_gain: Tensor) -> AffineStep:
        leg, ones = self.rule.plan.legs[k], log_gain.new_ones(len(log_gain))
        before, after = math.hypot(leg.alpha, leg.sigma), math.hypot(leg.next_alpha, leg.next_sigma)
        kick = max(math.hypot(*self.rule.coefficients(k)[1:]) / after, _LEAST_KICK)
        return AffineStep.build(self.chain, log_gain, before * ones, after * ones, (kick * ones[0]).atan())

    def _advance(
        self, k: int, x: Tensor, kick: Tensor, linear: LinearisedStep, draws: Draws, backend: Backend
    ) -> tuple[Tensor, Reading]:
        """Run step k of the samples on the device, and move their shadows along."""
        n, basis = draws.stop - draws.start, linear.basis
        if basis is not None:
            x, kick = (torch.einsum("nia,ni->na", basis, vectors) for vectors in (x, kick))
        reading = self._circuits(
            k, x[:n], kick[:n], None if linear.log_gain is None else linear.log_gain[:n], draws, backend
        )
        after = reading.values
        if self.copies > 1:
            mapped = (self._widest(k)[0] if linear.log_gain is None else linear.log_gain).exp() * x + kick
            assert reading.errors is not None
            shaken = draws.normal("shadows", k, (_SHADOWS, self.size)).transpose(0, 1) * reading.errors
            after = torch.cat([after, mapped[n:] + (after - mapped[:n] + shaken).flatten(0, 1)])
        return after if basis is None else torch.einsum("nia,na->ni", basis, after), reading

    def _circuits(
        self, k: int, x: Tensor, kick: Tensor, log_gain: Tensor | None, draws: Draws, backend: Backend
    ) -> Reading:
        leg, shared = self.rule.plan.legs[k], self.steps[k]
        unit = x.new_tensor(math.hypot(leg.alpha, leg.sigma))
        # The units suit data of unit size. Other data is scaled to them, which leaves the hop as it is.
        sizes = [
            part.detach().square().mean(1, keepdim=True).sqrt() for part in (x / unit, kick / shared.unit)
        ]
        scale = torch.maximum(*sizes).clamp(min=1e-100)
        own = None if log_gain is None else self._step(k, torch.cat([log_gain, self._widest(k)]))
        most = backend.batch_size(affine_qubits(self.chain, self.size), shared.hop.pieces)
        parts = []
        for rows in torch.arange(len(x), device=x.device).split(most):
            step = shared if own is None else own.select(rows)
            run = AffineRun(self.chain, x[rows] / scale[rows], unit, [step], [kick[rows] / scale[rows]])
            first = draws.start + int(rows[0])
            parts.append(vars(backend.run_affine(run, Draws(draws.seed, first, first + len(rows)), k)))
        whole = {
            name: torch.cat([part[name] for part in parts])
            for name, value in parts[0].items()
            if value is not None
        }
        return Reading(
            **{
                name: value * scale if name in ("values", "errors") else value
                for name, value in whole.items()
            }
        )

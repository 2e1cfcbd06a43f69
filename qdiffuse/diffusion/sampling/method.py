"""Choosing a model's steps, chain and sampler from a caller's options."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor, nn

from qdiffuse.base.checks import one_of, positive_number, whole_number
from qdiffuse.base.draws import Draws
from qdiffuse.circuits.affine import AffineRun
from qdiffuse.diffusion.model import DiffusionModel
from qdiffuse.diffusion.sampling.coherent import CoherentSampler
from qdiffuse.diffusion.sampling.inputs import SampleBatch, SampleInputs
from qdiffuse.diffusion.sampling.linearisations import FrozenRule, JacobianRule
from qdiffuse.diffusion.sampling.network import NetworkSampler
from qdiffuse.diffusion.scores.mixture import MixtureScore
from qdiffuse.diffusion.space import DataSpace
from qdiffuse.dilation.chain import Chain, choose_chain
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.reading import Reading

LINEARISATIONS = ("coherent", "frozen", "jacobian")
MOST_STEPS = 100_000
MOST_JACOBIAN_VALUES = 256
_UNTUNED = "use the model without its tuning (in Python, model.tuning = None)"

Sampler = CoherentSampler | NetworkSampler
# Its first sample chooses the form and the fewest shots, so that no other seed changes them.
TYPICAL_SEED = 0


def choose_circuit(
    model: DiffusionModel, steps: int | None, chain: Chain | None, tolerance: float | None
) -> tuple[int, Chain]:
    """The caller's steps and chain, or else the model's. A tuned model runs only as it was tuned."""
    tuning = model.tuning
    steps = whole_number("steps", (tuning or model).steps if steps is None else steps, most=MOST_STEPS)
    if tuning is None:
        return steps, choose_chain(chain, tolerance)
    if steps != tuning.steps or chain not in (None, tuning.chain) or tolerance is not None:
        raise ValueError(
            f"this model is tuned to {tuning.steps} steps on its own chain of {tuning.chain.sites} sites: "
            f"leave steps, chain and tolerance out, or {_UNTUNED}"
        )
    return steps, tuning.chain


@dataclass(frozen=True)
class SampleOptions:
    """How the reverse SDE becomes linear steps; see :func:`sample` for the options."""

    steps: int
    chain: Chain
    linearisation: str | None = None
    eta: float | None = None
    guidance: float = 1.0
    strength: float = 1.0
    masked: bool = False

    def __post_init__(self) -> None:
        one_of("linearisation", self.linearisation, (None, *LINEARISATIONS))
        if self.eta is not None and not (isinstance(self.eta, Real) and 0 <= float(self.eta) <= 1):
            raise ValueError(f"eta must lie between 0 (the ODE) and 1 (the SDE), got {self.eta!r}")
        if not (isinstance(self.guidance, Real) and math.isfinite(self.guidance)):
            raise ValueError(f"guidance must be a finite number, got {self.guidance!r}")
        if positive_number("strength", self.strength) > 1:
            raise ValueError(f"strength must be at most 1, got {self.strength!r}")

    @property
    def first(self) -> int:
        """The step at which a run from an image joins."""
        return self.steps - max(1, round(self.strength * self.steps))

    def chosen(self, model: DiffusionModel) -> str:
        """The linearisation: coherent where that is possible, and else the frozen denoiser."""
        obstacles = {
            "a score network": not isinstance(model.score, MixtureScore),
            "eta below 1": self.eta not in (None, 1),
            "guidance": self.guidance != 1,
            "an image": self.masked or self.first > 0,
        }
        obstacle = next((name for name, present in obstacles.items() if present), None)
        if self.linearisation == "coherent" and obstacle:
            raise ValueError(f"linearisation='coherent' cannot take {obstacle}: use 'frozen' or 'jacobian'")
        return self.linearisation or ("frozen" if obstacle else "coherent")

    def sampler(self, model: DiffusionModel, errors: bool = False) -> Sampler:
        """Build the sampler. ``errors`` is for runs with shots."""
        score, size, chosen = model.score, model.space.size, self.chosen(model)
        tuned_for = "coherent" if isinstance(score, MixtureScore) else "frozen"
        if model.tuning is not None and chosen != tuned_for:
            raise ValueError(
                f"this model is tuned for the {tuned_for} sampler, but these options need the {chosen} one: "
                f"{_UNTUNED}"
            )
        if isinstance(score, MixtureScore) and chosen == "coherent":
            return CoherentSampler(score, model.schedule, self.steps, self.chain, model.tuning)
        if self.guidance != 1 and (model.classes is None or not score.knows_all_classes_together):
            lacks = "labels" if model.classes is None else "null_label to stand for no label"
            raise ValueError(f"guidance compares a label with none, but this model has no {lacks}")
        plan = model.schedule.plan(self.steps)
        if model.tuning is not None and self.eta not in (None, plan.eta):
            raise ValueError(f"this model is tuned to eta={plan.eta:g}: leave eta out, or {_UNTUNED}")
        if chosen == "jacobian" and size > MOST_JACOBIAN_VALUES:
            raise ValueError(
                f"linearisation='jacobian' takes at most {MOST_JACOBIAN_VALUES} values a sample, "
                f"but this model has {size:,}: use 'frozen'"
            )
        rule = (JacobianRule if chosen == "jacobian" else FrozenRule)(
            plan, plan.eta if self.eta is None else self.eta
        )
        return NetworkSampler(score, size, rule, self.chain, self.first, self.guidance, model.tuning, errors)


@dataclass(frozen=True)
class SampleJob:
    sampler: Sampler
    backend: Backend
    space: DataSpace
    keep_path: bool = False
    clip: bool = False
    gradients: bool = False

    def __call__(self, batch: SampleBatch) -> dict[str, Tensor]:
        """The fields of a result that have a row for each sample, and the class indices."""
        with torch.set_grad_enabled(self.gradients), _evaluating(self.sampler.score):
            states = list(self.sampler.states(batch, self.backend, self.keep_path))
            last, decode = states[-1], self.space.decode
            samples = decode(last.values)
            columns = {
                "samples": samples.clamp(*self.space.bounds) if self.clip and self.space.bounds else samples,
                "classes": batch.classes,
                "log_success": last.log_success,
                "path": decode(torch.stack([state.values for state in states], 1))
                if self.keep_path
                else None,
                "standard_errors": None
                if last.errors is None
                else (self.space.scale * last.errors).reshape(samples.shape),
                "accepted_shots": last.accepted,
                "spent_shots": last.spent,
            }
        return {name: column for name, column in columns.items() if column is not None}


@contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    """Switch dropout and batch statistics off for a while. Both would tie a sample to more than its seed."""
    training = [part for part in module.modules() if part.training]
    for part in training:
        part.training = False
    try:
        yield
    finally:
        for part in training:
            part.training = True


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
    return trace_sampler(model, SampleOptions(steps, chain).sampler(model), SampleInputs(), seed)


@torch.no_grad()
def trace_sampler(
    model: DiffusionModel, sampler: Sampler, inputs: SampleInputs, seed: int
) -> list[AffineRun]:
    """:func:`trace_runs` for a sampler with options of its own."""
    batch = inputs.batch(model, Draws(seed, 0, 1))
    if isinstance(sampler, CoherentSampler):
        return [sampler.describe(batch, sampler.components(batch))]
    recorder = _Recorder()
    SampleJob(sampler, recorder, model.space)(batch)
    return recorder.runs

"""From a caller's options to a sampler: its steps, its dilation, and how it makes each step linear."""

import math
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

from qdiffuse.base.checks import one_of, positive_number, whole_number
from qdiffuse.base.files import spelt
from qdiffuse.circuits.circuit import Dilation, choose_dilation
from qdiffuse.dilations.paper.chain import Chain
from qdiffuse.dilations.paper.steps import PaperDilation
from qdiffuse.models.model import DiffusionModel
from qdiffuse.models.score import Score
from qdiffuse.samplers.field.sampler import FieldSampler
from qdiffuse.samplers.field.score import FieldScore
from qdiffuse.samplers.inputs import SampleBatch
from qdiffuse.samplers.mixture.sampler import CoherentSampler
from qdiffuse.samplers.mixture.score import MixtureScore
from qdiffuse.samplers.network.linearisations import FrozenRule, JacobianRule, SteeredDenoiser
from qdiffuse.samplers.network.sampler import NetworkSampler
from qdiffuse.samplers.sampler import Sampler

LINEARISATIONS = ("coherent", "frozen", "jacobian")
MOST_STEPS = 100_000
MOST_JACOBIAN_VALUES = 256
_UNTUNED = "use the model without its tuning (in Python, model.tuning = None)"


@dataclass(frozen=True)
class SampleOptions:
    """How the reverse SDE becomes linear steps; see :func:`sample` for the options."""

    steps: int
    dilation: Dilation
    linearisation: str | None = None
    eta: float | None = None
    guidance: float = 1.0
    strength: float = 1.0
    masked: bool = False

    @classmethod
    def of(
        cls,
        model: DiffusionModel,
        steps: int | None = None,
        chain: Chain | None = None,
        tolerance: float | None = None,
        dilation: str | None = None,
        unit: float | None = None,
        **others: Any,
    ) -> "SampleOptions":
        """The caller's steps and dilation, or else the model's. A tuned model runs only as it was tuned."""
        tuning = model.tuning
        steps = whole_number("steps", (tuning or model).steps if steps is None else steps, most=MOST_STEPS)
        name = (model.dilation if tuning is None else "paper") if dilation is None else dilation
        chosen = choose_dilation(name, chain, tolerance, unit)
        if tuning is None:
            return cls(steps, chosen, **others)
        if (steps, name, tolerance) != (tuning.steps, "paper", None) or chain not in (None, tuning.chain):
            raise ValueError(
                f"this model is tuned to {tuning.steps} steps on its own chain of {tuning.chain.sites} "
                f"sites: leave steps, dilation, chain and tolerance out, or {_UNTUNED}"
            )
        return cls(steps, PaperDilation(tuning.chain), **others)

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
            "a score network": not isinstance(model.score, MixtureScore | FieldScore),
            "eta below 1": self.eta not in (None, 1),
            "guidance": self.guidance != 1,
            "an image": self.masked or self.strength < 1,
        }
        obstacle = next((name for name, present in obstacles.items() if present), None)
        if isinstance(model.score, FieldScore):
            if self.linearisation not in (None, "coherent") or self.dilation.name != "compact":
                obstacle = "another linearisation or dilation"
            if obstacle:
                raise ValueError(
                    f"a field model runs as one coherent circuit in the compact dilation, so it cannot take "
                    f"{obstacle}"
                )
        if self.linearisation == "coherent" and obstacle:
            raise ValueError(f"linearisation='coherent' cannot take {obstacle}: use 'frozen' or 'jacobian'")
        return self.linearisation or ("frozen" if obstacle else "coherent")

    def sampler(self, model: DiffusionModel) -> Sampler[Any] | FieldSampler:
        score, size, chosen = model.score, model.space.code_size, self.chosen(model)
        if isinstance(score, FieldScore):
            return FieldSampler(score, model.schedule, self.steps, self.dilation)
        tuned_for = "coherent" if isinstance(score, MixtureScore) else "frozen"
        if model.tuning is not None and chosen != tuned_for:
            raise ValueError(
                f"this model is tuned for the {tuned_for} sampler, but these options need the {chosen} one: "
                f"{_UNTUNED}"
            )
        if isinstance(score, MixtureScore) and chosen == "coherent":
            correlated = not model.space.coder.keeps_values
            return CoherentSampler(score, model.schedule, self.steps, self.dilation, model.tuning, correlated)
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
        first = self.first if self.strength < 1 else None
        denoiser, device = partial(_steered, score, self.guidance), score.class_weights.device
        return NetworkSampler(denoiser, size, rule, self.dilation, first, model.tuning, device)

    def identity(self) -> str:
        """These options, for the fingerprint by which a stream's folder is known again."""
        fields = {"steps": self.steps, "chain": self.dilation.identity()} | vars(self)
        return spelt("Method", **{name: value for name, value in fields.items() if name != "dilation"})


def _steered(score: Score, guidance: float, batch: SampleBatch) -> SteeredDenoiser:
    return SteeredDenoiser(score, batch.classes, guidance, batch.image, batch.mask)

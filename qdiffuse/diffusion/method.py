"""Choosing a model's steps, chain and sampler from a caller's options."""

import math
from dataclasses import dataclass
from numbers import Real

from qdiffuse.base.checks import one_of, positive_number, whole_number
from qdiffuse.diffusion.coherent import CoherentSampler
from qdiffuse.diffusion.linearisations import Frozen, Jacobian
from qdiffuse.diffusion.model import DiffusionModel
from qdiffuse.diffusion.relinearised import RelinearisedSampler
from qdiffuse.diffusion.scores.mixture import MixtureScore
from qdiffuse.dilation.chain import Chain
from qdiffuse.dilation.design import choose_chain

LINEARISATIONS = ("coherent", "frozen", "jacobian")
MOST_STEPS = 100_000
MOST_JACOBIAN_VALUES = 256
_UNTUNED = "use the model without its tuning (in Python, model.tuning = None)"

Sampler = CoherentSampler | RelinearisedSampler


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
class Method:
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
        rule = (Jacobian if chosen == "jacobian" else Frozen)(
            plan, plan.eta if self.eta is None else self.eta
        )
        return RelinearisedSampler(
            score, size, rule, self.chain, self.first, self.guidance, model.tuning, errors
        )

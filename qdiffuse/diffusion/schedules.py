"""Noise schedules: x_t = α(t)·x₀ + σ(t)·ε for t from 0 (data) to 1 (noise), and the steps down them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from qdiffuse.base.checks import finite_array, one_of, positive_number

MOST_RATIO = 2.0**12  # Stands in for the infinite σ/α of a level without any signal.
_LEAST_LOG_SIGNAL = -150.0  # Of α². Below this, σ/α nears the end of single precision.


@dataclass(frozen=True)
class LevelStep:
    """One step, from the level (α, σ) to a quieter one.

    Attributes:
        time: What the network is told about the first level.
        order: 2 extrapolates the denoiser from the step before, and 1 does not.
        spread: The size of the step's noise, if the schedule sets its own.
    """

    alpha: float
    sigma: float
    next_alpha: float
    next_sigma: float
    time: float
    order: int = 2
    spread: float | None = None

    @property
    def shrink(self) -> float:
        """The factor by which σ/α falls."""
        return min(1.0, self.next_sigma * self.alpha / (self.next_alpha * self.sigma))


@dataclass(frozen=True)
class StepPlan:
    """The steps of a run.

    Attributes:
        eta: How much noise the steps renew unless told otherwise: 0 is the ODE, and 1 the SDE.
        heun: Extrapolate to the step's weighted mean level, and not to its midpoint.
        limit: Clips or thresholds the estimate of x₀, ``(n, size)``.
        ddim: Follow DDIM: η is a factor on the SDE's noise, and ``limit`` leaves the estimate of ε alone.
    """

    legs: Sequence[LevelStep]
    eta: float = 1.0
    heun: bool = False
    limit: Callable[[Tensor], Tensor] | None = None
    ddim: bool = False


def legs_through(alpha: Tensor, sigma: Tensor, times: Tensor) -> list[LevelStep]:
    """The legs between consecutive levels. ``times`` names all levels but the last."""
    columns = (alpha[:-1], sigma[:-1], alpha[1:], sigma[1:], times)
    return [LevelStep(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


@dataclass(frozen=True)
class Schedule(ABC):
    """A schedule is its noise-to-signal ratio σ/α over time, and whether α² + σ² = 1 or α = 1."""

    kind: ClassVar[str]
    preserves_variance: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            positive_number(name, value)
        least, most = self.ratio(torch.tensor([0.0, 1.0], dtype=torch.float64)).tolist()
        if not 0 < least < most < math.inf:
            raise ValueError(
                f"the noise of a schedule must grow with time, but {self} goes from {least:g} to {most:g}"
            )

    @abstractmethod
    def ratio(self, t: Tensor) -> Tensor:
        """σ/α at time t. It is small at t = 0, but not zero."""

    @abstractmethod
    def time(self, ratio: Tensor) -> Tensor:
        """What a network is told about a level: the t at which σ/α is ``ratio``, or a table's timestep."""

    @property
    def ends_without_signal(self) -> bool:
        """Whether the noisiest level has a signal-to-noise ratio of zero."""
        return False

    def marginal(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """α and σ at time t."""
        return self.split(self.ratio(t))

    def split(self, ratio: Tensor) -> tuple[Tensor, Tensor]:
        """α and σ at a given σ/α."""
        alpha = (1 + ratio**2).rsqrt() if self.preserves_variance else torch.ones_like(ratio)
        return alpha, alpha * ratio

    def levels(self, steps: int) -> tuple[Tensor, Tensor]:
        """α and σ at the ``steps + 1`` ends of the sampler's steps: even in log σ/α, then no noise."""
        least, most = self.ratio(torch.tensor([0.0, 1.0], dtype=torch.float64)).log().tolist()
        ratios = torch.linspace(most, least, steps, dtype=torch.float64).exp()
        return self.split(torch.cat([ratios, ratios.new_zeros(1)]))

    def plan(self, steps: int) -> StepPlan:
        """The steps that a score network takes."""
        alpha, sigma = self.levels(steps)
        return StepPlan(legs_through(alpha, sigma, self.time(sigma[:-1] / alpha[:-1])))

    def config(self) -> dict[str, Any]:
        return {"kind": self.kind, **asdict(self)}


@dataclass(frozen=True)
class VESchedule(Schedule):
    """Variance exploding: α = 1, and σ grows geometrically."""

    kind = "ve"
    preserves_variance = False
    sigma_min: float = 0.02
    sigma_max: float = 20.0

    def ratio(self, t: Tensor) -> Tensor:
        return self.sigma_min * (self.sigma_max / self.sigma_min) ** t

    def time(self, ratio: Tensor) -> Tensor:
        return (ratio / self.sigma_min).log() / math.log(self.sigma_max / self.sigma_min)


@dataclass(frozen=True)
class LinearSchedule(Schedule):
    """Variance preserving, with β(s) linear in s. Time t covers s from ``start`` to 1."""

    kind = "linear"
    beta_min: float = 0.1
    beta_max: float = 20.0
    start: float = 1e-3

    def ratio(self, t: Tensor) -> Tensor:
        s = self.start + (1 - self.start) * t
        return (self.beta_min * s + (self.beta_max - self.beta_min) * s**2 / 2).expm1().sqrt()

    def time(self, ratio: Tensor) -> Tensor:
        area = ratio.square().log1p()
        s = (
            2
            * area
            / (self.beta_min + (self.beta_min**2 + 2 * (self.beta_max - self.beta_min) * area).sqrt())
        )
        return (s - self.start) / (1 - self.start)


@dataclass(frozen=True)
class CosineSchedule(Schedule):
    """Variance preserving, with α = cos θ and θ linear in t, between two values of σ/α."""

    kind = "cosine"
    ratio_min: float = 0.01
    ratio_max: float = 100.0

    def ratio(self, t: Tensor) -> Tensor:
        first, last = math.atan(self.ratio_min), math.atan(self.ratio_max)
        return (first + (last - first) * t).tan()

    def time(self, ratio: Tensor) -> Tensor:
        first, last = math.atan(self.ratio_min), math.atan(self.ratio_max)
        return (ratio.atan() - first) / (last - first)


@dataclass(frozen=True)
class DiscreteSchedule(Schedule):
    """Variance preserving, from a table of β for each timestep. The default is DDPM's: 1,000 linear ones.

    The sampler visits evenly spaced timesteps, from the last one down.
    """

    kind = "ddpm"
    betas: Sequence[float] = field(default=tuple(1e-4 + k * 0.0199 / 999 for k in range(1000)), repr=False)

    def __post_init__(self) -> None:
        betas = finite_array("betas", self.betas)
        if betas.ndim != 1 or len(betas) < 2 or betas.min() <= 0 or betas.max() > 1:
            raise ValueError("betas must be a flat list of two or more numbers above 0 and at most 1")
        if (-betas[:-1]).log1p().sum() < _LEAST_LOG_SIGNAL:
            raise ValueError(
                "these betas leave no signal long before the last timestep: give the β of each step, "
                "and not 1 − β or its running product"
            )
        object.__setattr__(self, "betas", tuple(betas.tolist()))

    @cached_property
    def ratios(self) -> Tensor:
        """σ/α at each timestep."""
        ratios = (-(-torch.tensor(self.betas, dtype=torch.float64)).log1p().cumsum(0)).expm1().sqrt()
        return torch.where(ratios.isfinite(), ratios, MOST_RATIO)

    @property
    def ends_without_signal(self) -> bool:
        return 1 in self.betas

    def ratio(self, t: Tensor) -> Tensor:
        return self.ratios.to(t.device)[(t * (len(self.ratios) - 1)).round().long()]

    def time(self, ratio: Tensor) -> Tensor:
        return (ratio[..., None] / self.ratios.to(ratio.device)).log().abs().argmin(-1)

    def levels(self, steps: int) -> tuple[Tensor, Tensor]:
        ratios = self.ratio(torch.linspace(1, 0, steps + 1, dtype=torch.float64))
        return self.split(torch.cat([ratios[:-1], ratios.new_zeros(1)]))


SCHEDULES: dict[str, type[Schedule]] = {
    schedule.kind: schedule for schedule in (VESchedule, LinearSchedule, CosineSchedule, DiscreteSchedule)
}


def make_schedule(schedule: str | Schedule, **settings: Any) -> Schedule:
    """Return a schedule from its name and settings, or the instance that was passed."""
    if isinstance(schedule, Schedule):
        return schedule
    if not isinstance(schedule, str):
        raise ValueError(
            f"schedule must be a name or a schedule, such as DiscreteSchedule(betas); "
            f"got {type(schedule).__name__}"
        )
    one_of("schedule", schedule, SCHEDULES)
    return SCHEDULES[schedule](**settings)

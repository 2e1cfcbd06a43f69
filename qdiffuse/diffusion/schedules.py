"""Noise schedules: x_t = α(t)·x₀ + σ(t)·ε for t from 0 (data) to 1 (noise)."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from qdiffuse.base.checks import one_of, positive_number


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


@dataclass(frozen=True)
class CosineSchedule(Schedule):
    """Variance preserving, with α = cos θ and θ linear in t, between two values of σ/α."""

    kind = "cosine"
    ratio_min: float = 0.01
    ratio_max: float = 100.0

    def ratio(self, t: Tensor) -> Tensor:
        first, last = math.atan(self.ratio_min), math.atan(self.ratio_max)
        return (first + (last - first) * t).tan()


SCHEDULES: dict[str, type[Schedule]] = {"ve": VESchedule, "linear": LinearSchedule, "cosine": CosineSchedule}


def make_schedule(schedule: str | Schedule, **settings: Any) -> Schedule:
    """Return a schedule from its name and settings, or the instance that was passed."""
    if isinstance(schedule, Schedule):
        return schedule
    one_of("schedule", schedule, SCHEDULES)
    return SCHEDULES[schedule](**settings)

"""What a schedule tells the relinearised sampler: the levels of each step, and how to take it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Leg:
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
class Plan:
    """The steps of a run.

    Attributes:
        eta: How much noise the steps renew unless told otherwise: 0 is the ODE, and 1 the SDE.
        heun: Extrapolate to the step's weighted mean level, and not to its midpoint.
        limit: Clips or thresholds the estimate of x₀, ``(n, size)``.
        ddim: Follow DDIM: η is a factor on the SDE's noise, and ``limit`` leaves the estimate of ε alone.
    """

    legs: Sequence[Leg]
    eta: float = 1.0
    heun: bool = False
    limit: Callable[[Tensor], Tensor] | None = None
    ddim: bool = False


def legs_through(alpha: Tensor, sigma: Tensor, times: Tensor) -> list[Leg]:
    """The legs between consecutive levels. ``times`` names all levels but the last."""
    columns = (alpha[:-1], sigma[:-1], alpha[1:], sigma[1:], times)
    return [Leg(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]

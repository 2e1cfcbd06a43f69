"""What a linear amplification aims for."""

from dataclasses import dataclass
from typing import Any

from qdiffuse.amplification.polynomial import Ramp
from qdiffuse.base.checks import positive_number


@dataclass(frozen=True)
class Settings:
    """The trade between success probability, accuracy and gates in linear amplification.

    Args:
        peak: What the largest singular value of each stage is raised to, from 0.5 to 0.98. A stage then
            succeeds with at most peak², and its queries grow as the peak nears 1.
        tolerance: The relative error allowed in the gain of each singular value, from 1e-5 to 0.1.
        unit: For a sample, the factor, 1 or more, by which the unit u is enlarged. A larger unit makes
            success likelier and each accepted shot less precise. None takes the fewest queries for a given
            shot error.

    >>> Settings(peak=0.9).ramp(0.3).gain
    3.0
    """

    peak: float = 0.95
    tolerance: float = 1e-3
    unit: float | None = None

    def __post_init__(self) -> None:
        for name, least, most in (("peak", 0.5, 0.98), ("tolerance", 1e-5, 0.1)):
            if not least <= positive_number(name, getattr(self, name)) <= most:
                raise ValueError(f"{name} must be from {least:g} to {most:g}, got {getattr(self, name)!r}")
        if self.unit is not None and positive_number("unit", self.unit) < 1:
            raise ValueError(f"unit must be at least 1, got {self.unit!r}")

    def ramp(self, norm: float) -> Ramp:
        """The polynomial for a block whose singular values are at most ``norm``."""
        return Ramp(norm, self.peak, self.tolerance)


def checked_settings(name: str, settings: Any) -> Settings:
    """Return the settings that were passed, or the defaults for None."""
    if settings is not None and not isinstance(settings, Settings):
        raise ValueError(f"{name} must be a qdiffuse.amplification.Settings, got {settings!r}")
    return settings or Settings()

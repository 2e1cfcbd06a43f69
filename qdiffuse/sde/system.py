"""What the plan of a run and its paths ask of an equation, be it given as matrices or as operators."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from qdiffuse.sde.variation import Floats


class System(ABC):
    """An SDE as a circuit holds it: dY = AY dt + Σ B_j Y dW_j, with A + ½ Σ B_j†B_j = −iH + K.

    Attributes:
        values: N, the length of X.
        size: The length of Y.
        unit: The constant entry that Y has beside X, or None.
        wires: The labels of the wires that index X, if the coefficients name them.
        requires_grad: Whether a coefficient requires a gradient.
    """

    values: int
    size: int
    channels: int
    dtype: torch.dtype
    device: torch.device
    is_constant: bool
    has_constant_noise: bool
    requires_grad: bool
    unit: float | None = None
    wires: list[Any] | None = None

    @abstractmethod
    def spectrum(self, t: float) -> tuple[float, float]:
        """The centre of K's spectrum at time ``t``, and ‖K‖ once that is taken out, or a bound on it."""

    @abstractmethod
    def identity(self, times: Floats) -> Iterator[object]:
        """What a fingerprint needs to know the equation at these times again."""

    def encode(self, x: Tensor) -> Tensor:
        """Convert X, ``(..., N)``, to Y."""
        return x.to(self.device, self.dtype)

    def decode(self, y: Tensor) -> Tensor:
        """Convert Y to X, ignoring any padding at its end."""
        return y

    @property
    def qubits(self) -> int:
        return max(1, (self.size - 1).bit_length())

    def padded(self, array: Tensor, axes: int) -> Tensor:
        """Pad the last ``axes`` axes with zeros, to fill the system's qubits."""
        return pad(array, (0, 2**self.qubits - self.size) * axes)

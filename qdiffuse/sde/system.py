"""What the plan of a run and its paths ask of an equation, be it given as matrices or as operators."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from qdiffuse.sde.equation import LinearSDE
from qdiffuse.sde.grid import Floats

Terms = TypeVar("Terms")


class System(ABC, Generic[Terms]):
    """An SDE as a circuit holds it: dY = AY dt + Σ B_j Y dW_j, with A + ½ Σ B_j†B_j = −iH + K.

    Args:
        first: The first time of the run.
        last: Its last time.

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
    requires_grad: bool
    unit: float | None = None
    wires: list[Any] | None = None

    def __init__(self, sde: LinearSDE, first: float, last: float) -> None:
        self.sde, self.first, self.last = sde, first, last
        self.is_constant, self.has_constant_noise = sde.is_constant, sde.has_constant_noise
        self._kept: dict[int, Terms] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def at(self, t: float) -> Terms:
        """The equation at time ``t``. Recent results are reused for a time that is equal up to rounding."""
        key = 0 if self.is_constant else round((t - self.first) / (self.last - self.first) * 2**44)
        if key not in self._kept:
            terms = self._terms(min(t, self.last))  # Rounding must not carry t past the last time.
            if len(self._kept) >= self._most_kept(terms):
                del self._kept[next(iter(self._kept))]
            self._kept[key] = terms
        return self._kept[key]

    @cached_property
    def landmarks(self) -> Floats:
        """Times that lie close together wherever a coefficient changes quickly; see :func:`landmarks`."""
        return np.array([self.first, self.last]) if self.is_constant else self._find_landmarks()

    @abstractmethod
    def _terms(self, t: float) -> Terms:
        """What :meth:`at` returns."""

    def _most_kept(self, terms: Terms) -> int:
        """How many results like this one :meth:`at` may keep."""
        return 20

    @abstractmethod
    def _find_landmarks(self) -> Floats:
        """:attr:`landmarks` of an SDE that depends on time."""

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

"""An SDE in the homogeneous form that the dilation needs."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from qdiffuse.dilation.split import centre, split_drift
from qdiffuse.sde.equation import LinearSDE

_PROBES = 17
_MOST_KEPT = 20


class Terms(NamedTuple):
    """A homogeneous equation at one time. B is ``(channels, size, size)``, and the others are square."""

    A: Tensor
    B: Tensor
    H: Tensor
    K: Tensor


class Lifted:
    """dY = AY dt + Σ B_j Y dW_j, where Y is X/scale, followed by a constant u if D or C needs one.

    u is a power of two as large as the start and as what D and C can add. The columns D/u and C/u then
    add little to K, and a small change of the coefficients leaves u alone, as gradients need.

    Args:
        sde: The equation.
        starts: ``(rows, N)``, values of the size that X starts with. A circuit cannot hold a state of
            zero, so a row of zeros brings in the constant too.
        first: The first time.
        last: The last time.

    Attributes:
        values: N.
        size: The length of Y.
        unit: u, or None.
        requires_grad: Whether a coefficient or a start does.
    """

    def __init__(self, sde: LinearSDE, starts: Tensor, first: float, last: float) -> None:
        times = torch.linspace(first, last, 1 if sde.is_constant else _PROBES, dtype=torch.float64)
        probes = [sde.at(t) for t in times.tolist()]
        terms = [starts, *(term for probe in probes for term in probe if term is not None)]
        A, _, D, C = probes[0]
        self.sde, self.values = sde, len(A)
        self.channels = probes[0].channels
        self.requires_grad = any(term.requires_grad for term in terms)
        self.dtype = torch.complex128 if any(term.is_complex() for term in terms) else torch.float64
        self.device = next((term.device for term in terms if not term.is_cpu), starts.device)
        self.scale = (torch.ones(len(A)) if sde.scale is None else sde.scale).to(self.device, torch.float64)

        self.unit: float | None = None
        if D is not None or C is not None or not starts.any(-1).all():
            sizes = [self._largest(starts)]
            sizes += [self._largest(one.D) * (last - first) for one in probes if one.D is not None]
            sizes += [
                self._largest(one.C) * math.sqrt(len(one.C) * (last - first))
                for one in probes
                if one.C is not None
            ]
            self.unit = 2.0 ** math.ceil(math.log2(max(sizes) or 1.0) - 0.25)
        self.size = self.values + (self.unit is not None)
        self._kept: dict[int, Terms] = {}
        self._first, self._last = first, last

    def _largest(self, vectors: Tensor) -> float:
        return torch.linalg.vector_norm(vectors.to(self.device) / self.scale, dim=-1).max().item()

    def at(self, t: float) -> Terms:
        """The equation at time ``t``. The last few times are remembered, up to rounding."""
        key = 0 if self.sde.is_constant else round((t - self._first) / (self._last - self._first) * 2**44)
        if key not in self._kept:
            if len(self._kept) == _MOST_KEPT:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = self._terms(min(t, self._last))  # Rounding must not carry t past ts[-1].
        return self._kept[key]

    def _terms(self, t: float) -> Terms:
        A, B, D, C = coefficients = self.sde.at(t)
        if (len(A), coefficients.channels) != (self.values, self.channels):
            raise ValueError(
                f"A, B and C must keep their shapes, but (N, channels) changes from "
                f"{self.values, self.channels} to {len(A), coefficients.channels} at t={t:g}"
            )
        drift, noise = self._joined(A, D, ()), self._joined(B, C, (self.channels,))
        stacked = noise.flatten(0, 1)
        return Terms(drift, noise, *split_drift(drift + stacked.mH @ stacked / 2))

    def _joined(self, matrix: Tensor | None, column: Tensor | None, lead: tuple[int, ...]) -> Tensor:
        whole = torch.zeros(*lead, self.size, self.size, dtype=self.dtype, device=self.device)
        if not whole.is_complex() and any(one is not None and one.is_complex() for one in (matrix, column)):
            raise ValueError("a coefficient that is complex at some times must be complex at all times")
        if matrix is not None:
            ratios = self.scale / self.scale[:, None]
            whole[..., : self.values, : self.values] = matrix.to(self.device) * ratios
        if column is not None and self.unit is not None:
            whole[..., : self.values, -1] = column.to(self.device) / (self.scale * self.unit)
        return whole

    def spectrum(self, t: float) -> tuple[float, float]:
        """The centre of K's spectrum at time ``t``, and ‖K‖ once that is taken out."""
        _, shift, norm = centre(self.at(t).K, diagonal=False)
        return shift.item(), norm.item()

    def encode(self, x: Tensor) -> Tensor:
        """X, ``(..., N)``, to Y."""
        y = x.to(self.device, self.dtype) / self.scale
        return y if self.unit is None else pad(y, (0, 1), value=self.unit)

    def decode(self, y: Tensor) -> Tensor:
        """Y, with any padding after it, to X."""
        x = y[..., : self.values] * self.scale
        return x if self.dtype.is_complex else x.real

    @property
    def qubits(self) -> int:
        return max(1, (self.size - 1).bit_length())

    def padded(self, array: Tensor, axes: int) -> Tensor:
        """Pad the last ``axes`` axes with zeros, to fill the system's qubits."""
        return pad(array, (0, 2**self.qubits - self.size) * axes)

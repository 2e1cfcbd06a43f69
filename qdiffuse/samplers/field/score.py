"""The score of a stationary Gaussian field, and the choice of its bands' levels."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from qdiffuse.base.checks import require_memory
from qdiffuse.circuits.recipes import Array
from qdiffuse.models.score import Score
from qdiffuse.samplers.field.bands import Bands

_LEAST_LEVEL = 1e-200  # Stands for no power, whose log could not be trained.
_SWEEPS = 100


class FieldScore(Score):
    """The exact score of a periodic Gaussian field whose Fourier modes are independent, and centred.

    The modes fall into bands, which are rings of |k|. All modes of a band have one variance, its level.

    Args:
        shape: The shape of one field. Each side is a power of two.
    """

    kind = "field"
    stationary = True

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(1)
        self.bands, self.shape = Bands.of(shape), tuple(map(int, shape))
        self.log_levels = nn.Parameter(torch.zeros(len(self.bands), dtype=torch.float64))

    def config(self) -> dict[str, Any]:
        return {"shape": self.shape}

    @torch.no_grad()
    def set_levels(self, levels: Array) -> None:
        self.log_levels[:] = torch.from_numpy(levels).clamp(min=_LEAST_LEVEL).log()

    def levels(self) -> Tensor:
        """The variance of a mode in each band."""
        return self.log_levels.double().exp()

    def spectrum(self) -> Tensor:
        """The mean of ``abs(fftn(x, norm="ortho"))**2``, as large as the field.

        A real field has one power at k and −k. Where those lie in two bands, it is the mean of their levels.
        """
        require_memory(
            f"the spectrum of a field of shape {self.shape}",
            40.0 * math.prod(self.shape),
            "levels() has one number for each band",
        )
        levels = self.levels()[torch.from_numpy(self.bands.of_every_wave())]
        axes = list(range(levels.ndim))
        return ((levels + levels.flip(axes).roll([1] * len(axes), axes)) / 2).reshape(self.shape)

    def forward(self, x: Tensor, alpha: Tensor, sigma: Tensor, classes: Tensor | None = None) -> Tensor:
        axes = list(range(1, len(self.shape) + 1))
        variances = alpha[:, None] ** 2 * self.spectrum().flatten() + sigma[:, None] ** 2
        modes = torch.fft.fftn(x.double().unflatten(1, self.shape), dim=axes)
        return -torch.fft.ifftn(modes / variances.unflatten(1, self.shape), dim=axes).real.flatten(1)


def octaves_of(k: Array) -> Array:
    """0 for k = 0, and j + 1 where 2**j ≤ |k| < 2**(j + 1)."""
    return np.frexp(k)[1]


def matched_levels(bands: Bands, k: Array, band: Array, modes: Array, power: Array) -> Array:
    """A level for each band, so that each octave of |k| has the power that is asked for.

    Each band starts at the mean of ``power`` over it. That leaves an error where a band lies across the edge
    of an octave, which is large if the power falls steeply there. So the octaves take turns to rescale their
    bands, each band as far as it belongs to the octave.

    Args:
        k: |k| at some points. The other arrays have each point's band, number of modes and power.
    """
    octave = octaves_of(k)
    shared = np.zeros((octave.max() + 1, len(bands)))
    np.add.at(shared, (octave, band), modes)
    asked, sizes = np.bincount(octave, modes * power), shared.sum(0).clip(min=1)
    # No band starts at 0 in an octave that has power, or there might be none that could take it.
    least = 1e-12 * (asked / shared.sum(1).clip(min=1))[octave]
    levels = np.bincount(band, modes * np.maximum(power, least), len(bands)) / sizes
    for row, wanted in [*zip(shared, asked, strict=True)] * _SWEEPS:
        if (found := row @ levels) > 0:
            levels *= (wanted / found) ** (row / sizes / (row / sizes).max())
    return levels

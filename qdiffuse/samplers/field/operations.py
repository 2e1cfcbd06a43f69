"""The compact dilation for a stationary field, in gates that grow as the square of the qubits.

The values are the field's Fourier modes, and a step is r' = ρ·r + s·ξ as in any compact step. Two things make
it cheap. ρ and s depend only on a mode's band, whose number lies on a few wires throughout. And the noise is
ξ = exp(i·q), where q is a random quadratic form in the bits of the mode, which takes one CNOT for each pair.

All that a step keeps of a mode is then known beforehand, so the start is divided by it, and flag 0 ends with
the modes themselves. Flag 1 is not needed as a reference, so the last step spends all of it on noise. An
inverse QFT then turns the modes into pixels.

The projector gates of these operations act on the pixels' wires and the flag alone, so that a simulator never
holds the other wires. Only those gates are as large as the field.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np
import pennylane as qp
import torch
from pennylane.wires import Wires
from scipy.special import logsumexp

from qdiffuse.circuits.operation import BlockGate, StepOperation, counted_wires
from qdiffuse.circuits.recipes import Array, Recipe, add_rule, array, constant, join, rotation
from qdiffuse.dilations.compact.gates import damping, turn_into_flag
from qdiffuse.samplers.field.band_gates import (
    FieldPlaces,
    band_erasure,
    banded_state,
    form_values,
    fourier_gates,
    quadratic_phase,
    to_pixels,
)
from qdiffuse.samplers.field.bands import Bands

_SINES = np.geomspace(1e-6, 0.99, 256)[:, None]  # The values of sin²φ among which each step chooses.
_SWEEPS = 3


class FieldOperation(StepOperation):
    """An operation on all the wires of :class:`FieldPlaces`. Its parameters have no batch axis."""

    resource_keys = frozenset({"bands"})
    folds_its_ancillas = True
    ndim_params: ClassVar[tuple[int, ...]]

    def __init__(self, *data: Any, bands: Bands, wires: Any) -> None:
        self.hyperparameters["bands"], at = bands, FieldPlaces(bands)
        wires = counted_wires(type(self).__name__, wires, pixel=at.flag, work=len(at) - at.flag)
        super().__init__(*data, wires=wires)

    @property
    def at(self) -> FieldPlaces:
        return FieldPlaces(self.hyperparameters["bands"])

    def _by_mode(self, values: Array) -> Array:
        """Give each mode the values of its band, along the first axis."""
        return values[_band_of_each_mode(self.at.bands)]

    def _half_phases(self, parameter: int) -> Array:
        """exp(i·q/2) for each mode."""
        return np.exp(0.5j * form_values(array(self, parameter), len(self.at.pixels)))

    def _on_the_flag(self, blocks: Array) -> BlockGate:
        """The gate with a 2×2 block for each mode, or with a diagonal if each has only two numbers."""
        shape = (1, -1, 2, 2) if blocks.ndim == 3 else (1, -1, 1, 1)
        wires = self.wires.subset([*self.at.index, self.at.flag])
        return BlockGate(torch.from_numpy(blocks).reshape(shape), wires)


@lru_cache(maxsize=1)
def _band_of_each_mode(bands: Bands) -> Array:
    return bands.of_every_code().ravel().astype(np.int16)


class FieldStart(FieldOperation):
    """From |0⟩ to all modes, each with its band's amplitudes on the flag, and beside its band's number.

    Args:
        amplitudes: ``(2, bands)``, on flag 0 and flag 1. They are normalised over all modes.
        form: q. Flag 0 gets the phase exp(i·q/2), and flag 1 the opposite one.
    """

    num_params = 2
    ndim_params = (2, 1)

    def projector_gates(self) -> list[BlockGate]:
        at, amplitudes, phases = self.at, array(self, 0), self._half_phases(1)
        amplitudes = amplitudes / (amplitudes**2 @ at.bands.modes).sum() ** 0.5
        blocks = np.zeros((len(phases), 2, 2), complex)
        blocks[..., 0] = self._by_mode(amplitudes.T) * np.stack([phases, phases.conj()], 1)
        spread = torch.tensor([[1.0, 0.0], [1.0, 0.0]], dtype=torch.float64)
        spreads = [BlockGate.single(spread, Wires([wire])) for wire in self.wires[: at.flag]]
        return [*spreads, self._on_the_flag(blocks)]

    @staticmethod
    @lru_cache(maxsize=16)
    def recipe(bands: Bands) -> Recipe:
        at = FieldPlaces(bands)
        return join(
            banded_state(at, lambda op: np.hypot(*array(op, 0))),
            rotation("RY", [*at.band, at.flag], lambda op: 2 * np.arctan2(*array(op, 0)[::-1])),
            quadratic_phase(at.flag, at.index, lambda op: -array(op, 1)),
        )


class FieldHoppingLayer(FieldOperation):
    """A :class:`CompactHoppingLayer` whose ``gains``, ``(2, bands)``, depend on the flag and the band."""

    num_params = 1
    ndim_params = (2,)

    def projector_gates(self) -> list[BlockGate]:
        return [self._on_the_flag(self._by_mode(array(self, 0).T))]

    @staticmethod
    @lru_cache(maxsize=16)
    def recipe(bands: Bands) -> Recipe:
        at = FieldPlaces(bands)
        return damping([at.flag, *at.band], at.chain, lambda op: array(op, 0).ravel())


class FieldWeakStep(FieldOperation):
    """A :class:`CompactWeakStep` whose noise is a phase.

    On flag 1 the ancilla is prepared in (cos θ·exp(−i·q/2), sin θ·exp(i·q/2)). On flag 0 it gets θ = 0, so
    that even the largest tilt costs the values nothing. Up to the phase exp(−i·q/2), flag 0 becomes
    cos φ·(flag 0) + sin φ·sin θ·exp(i·q)·(flag 1), and flag 1 is multiplied by cos θ.

    Args:
        angle: φ, ``(1,)``.
        tilts: θ, ``(bands,)``.
        form: q, the presampled noise.
    """

    num_params = 3
    ndim_params = (1, 1, 1)

    def projector_gates(self) -> list[BlockGate]:
        (angle,), tilts, phases = array(self, 0), array(self, 1), self._half_phases(2)
        blocks = np.zeros((len(phases), 2, 2), complex)
        blocks[:, 0, 0] = math.cos(angle) * phases.conj()
        blocks[:, 0, 1] = self._by_mode(math.sin(angle) * np.sin(tilts)) * phases
        blocks[:, 1, 1] = self._by_mode(np.cos(tilts)) * phases.conj()
        return [self._on_the_flag(blocks)]

    @staticmethod
    @lru_cache(maxsize=16)
    def recipe(bands: Bands) -> Recipe:
        at = FieldPlaces(bands)
        return join(
            rotation("RY", [at.flag, *at.band, at.ancilla], lambda op: np.kron([0, 2], array(op, 1))),
            quadratic_phase(at.ancilla, at.index, lambda op: array(op, 2)),
            constant("RY", [at.ancilla], math.pi / 2),
            turn_into_flag(at.ancilla, at.flag),
        )


class FieldFinish(FieldOperation):
    """Give each mode the phase exp(i·q/2) for the ``form`` q, erase its band, and apply the inverse QFT."""

    num_params = 1
    ndim_params = (1,)

    def projector_gates(self) -> list[Any]:
        phases = self._on_the_flag(self._half_phases(0).repeat(2))
        gates = (getattr(qp, name)(*turn, self.wires.subset(on)) for name, on, turn in fourier_gates(self.at))
        with qp.QueuingManager.stop_recording():
            return [phases, *gates]

    @staticmethod
    @lru_cache(maxsize=16)
    def recipe(bands: Bands) -> Recipe:
        at = FieldPlaces(bands)
        phases = quadratic_phase(at.ancilla, at.index, lambda op: -array(op, 0))
        return join(phases, band_erasure(at), to_pixels(at))


for _operation in (FieldStart, FieldHoppingLayer, FieldWeakStep, FieldFinish):
    add_rule(_operation)


@dataclass(frozen=True, eq=False)
class FieldPlan:
    """All of a field's circuit that does not depend on the noise. The last axis of an array counts bands.

    Attributes:
        start: ``(2, bands)``, the first amplitudes on flag 0 and flag 1, in the units of the modes.
        gains: ``(steps, 2, bands)``, of each hop.
        angles: ``(steps, 1)``, φ.
        tilts: ``(steps, bands)``, θ.
    """

    bands: Bands
    start: Array
    gains: Array
    angles: Array
    tilts: Array

    @classmethod
    def of(cls, bands: Bands, rho: Array, sizes: Array, unit: float, readable: bool = False) -> Self:
        """Plan r' = ρ·r + √(1 − ρ²)·ξ from r = ξ, to end with each mode at r times its band's size.

        Args:
            rho: ``(steps, bands)``.
            unit: U, the ratio of flag 1 to the typical size of flag 0 before each step.
            readable: Keep flag 1 of the mode k = 0, with as much weight as the whole field. In pixels that is
                an even reference, against which shots can read the field's signs and scale.
        """
        sines = _likeliest_sines(rho, unit, sizes**2 * bands.modes)
        zero, one = sizes, readable * (np.arange(len(bands)) == 0) * (sizes**2 @ bands.modes) ** 0.5
        gains, tilts = np.empty((len(rho), 2, len(bands))), np.empty_like(rho)
        for k in reversed(range(len(rho))):  # From what a step must leave to what it must be given.
            kick = zero * ((1 - rho[k] ** 2) / sines[k]) ** 0.5
            hopped = np.stack([zero * rho[k] / (1 - sines[k]) ** 0.5, np.hypot(kick, one)])
            tilts[k], zero = np.arctan2(kick, one), np.maximum(hopped[0], hopped[1] / unit).clip(min=1e-300)
            one = unit * zero
            gains[k] = (hopped / np.stack([zero, one])).clip(max=1)
        return cls(bands, np.stack([zero, one]), gains, np.arcsin(sines**0.5), tilts)

    @property
    def scale(self) -> float:
        """What turns the final amplitudes, before they are renormalised, into the field."""
        return float((self.start**2 @ self.bands.modes).sum() ** 0.5)

    @property
    def reference(self) -> float:
        """What a readable run leaves on flag 1 of each pixel, in the field's units."""
        kept = self.gains[:, 1, 0].prod() * np.cos(self.tilts[:, 0]).prod()
        return float(self.start[1, 0] * kept / self.bands.modes.sum() ** 0.5)

    def mean_successes(self) -> Array:
        """The probability of passing each step, as a mean over the noise."""
        squares, passed = (self.start / self.scale) ** 2, [1.0]
        for gains, (angle,), tilts in zip(self.gains, self.angles, self.tilts, strict=True):
            zero, one = squares * gains**2
            noise = one * (math.sin(angle) * np.sin(tilts)) ** 2
            squares = np.stack([zero * math.cos(angle) ** 2 + noise, one * np.cos(tilts) ** 2])
            passed.append(squares.sum(0) @ self.bands.modes)
        return np.divide(passed[1:], passed[:-1])


def _likeliest_sines(rho: Array, unit: float, powers: Array) -> Array:
    """The sin²φ of each step, ``(steps, 1)``, with which a run succeeds most often.

    Each step needs a band to be larger before it than after it. The steps take turns to make the sum of the
    bands' starting powers least.
    """
    rho, sines = rho[:, powers > 0], np.full((len(rho), 1), 1 / (len(rho) + 1))

    def log_growth(k: int, sines: Array) -> Array:
        flag_one = (k < len(rho) - 1) + (1 - rho[k] ** 2) / (unit**2 * sines)
        return np.log(np.maximum(rho[k] ** 2 / (1 - sines), flag_one))

    log_starts = np.log(powers[powers > 0]) + sum(log_growth(k, sine) for k, sine in enumerate(sines))
    for k in [*range(len(rho))] * _SWEEPS:
        tried = log_starts - log_growth(k, sines[k]) + log_growth(k, _SINES)
        best = logsumexp(tried, 1).argmin()
        sines[k], log_starts = _SINES[best], tried[best]
    return sines

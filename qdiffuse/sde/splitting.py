"""Cutting a run into steps of drift and noise: all that its paths share."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qdiffuse.base.checks import one_of, require_memory, whole_number
from qdiffuse.base.files import fingerprint
from qdiffuse.circuits.paper import Hop, PaperDilation
from qdiffuse.dilation.linalg import weak_generators
from qdiffuse.sde.chain_options import ChainOptions
from qdiffuse.sde.equation import HomogeneousSDE
from qdiffuse.sde.grid import channel_order, step_grid

MOST_PIECES = 64  # A piece changes an amplitude by about e^0.5 at most, so this many cannot overflow.
_MOST_KEPT = 16
_CIRCUIT_BYTES = 2**26
_MOST_WEAK_STEPS = 128


@dataclass(frozen=True)
class PlannedStep:
    """A :class:`PaperStep` that still lacks its ancilla states.

    Attributes:
        generators: Those of each weak step, in order. A hop that closes an interval has none.
        index: The time step that the weak steps belong to.
        saved: Whether it ends at a requested time.
    """

    hop: Hop
    generators: list[Tensor]
    refresh: str | None
    index: int
    saved: bool


class Splitting:
    """The symmetric splitting. Half hops open and close each interval of ``ts``, whole hops lie between the
    midpoints of its steps, and the noise acts at those midpoints.

    Stages are built as they are asked for, and once only where the coefficients are constant.

    Args:
        segment: The most steps between two refreshes, or None for as many as the chain holds.
        factors: 1 for paths, and 2 for a second moment, which meets the chain's error twice.

    Attributes:
        times: The ends of the steps.
        channels: The channel of each weak step of one time step.
        hops: The number of hopping layers.
    """

    def __init__(
        self,
        system: HomogeneousSDE,
        ts: Tensor,
        dt: float,
        order: int,
        options: ChainOptions,
        segment: int | None,
        factors: int = 1,
    ) -> None:
        one_of("order", whole_number("order", order), (1, 2))
        self.system, self.order, self.options, self._factors = system, order, options, factors
        self._segment = None if segment is None else whole_number("segment", segment)
        self.times, self._counts = step_grid(ts, dt)
        self.channels = channel_order(system.channels, order)

        self._check_memory(16)
        if system.sde.is_constant:
            norms = np.full(self.steps + len(self._counts), system.spectrum(self.times[0])[1])
        else:
            norms = np.array([system.spectrum(centre)[1] for centre, *_ in self._spans()])
        self.k_max = float(norms.max())
        lengths = norms * [duration for _, duration, *_ in self._spans()]
        self.chain = options.choose(float(lengths.sum()), factors)
        self.dilation = PaperDilation(self.chain, order)
        self._check_memory(2**self.chain.qubits)
        self._refreshed, self._lengths = self._place_refreshes(lengths.tolist())
        self.hops = sum(map(self.chain.cuts, lengths))
        self._hops: dict[float, Hop] = {}
        self._generators: dict[float, list[Tensor]] = {}

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def qubits(self) -> int:
        return self.dilation.qubits(2**self.system.qubits)

    @property
    def circuit_hops(self) -> int:
        """The number of hops after which a path's circuit ends and the next one resumes."""
        by_memory = _CIRCUIT_BYTES // self.stage_bytes(2**self.chain.qubits)
        return max(1, min(MOST_PIECES, by_memory, _MOST_WEAK_STEPS // max(1, len(self.channels))))

    def stage_bytes(self, modes: int) -> int:
        """The memory that the gates of one stage take on a chain with so many modes."""
        return 32 * 4**self.system.qubits * (modes + 4**self.order * self.system.channels)

    def report(self) -> dict[str, Any]:
        """The plan's part of a :class:`RunReport`."""
        review = self.options.review(self.chain, self._lengths, self._factors)
        return {**review, "qubits": self.qubits, "steps": self.steps, "k_max": self.k_max}

    def identity(self) -> str:
        """A fingerprint of all that decides the stages. A function of time is known by its values."""
        sde, times = self.system.sde, self.times[:1]
        if not sde.is_constant:
            middles = (self.times[:-1] + self.times[1:]) / 2
            times = np.concatenate([self.times, middles, [centre for centre, *_ in self._spans()]])
        choices = (self.order, self.options, self._segment, self._counts, self.system.unit)
        coefficients = (fingerprint(*sde.at(t)) for t in times)
        return fingerprint(choices, torch.as_tensor(self.times), self.system.scale, *coefficients)

    def stages(self) -> Iterator[PlannedStep]:
        for (centre, duration, index, saved), refreshed in zip(self._spans(), self._refreshed, strict=True):
            *early, hop = self._hop(centre, duration).cut(MOST_PIECES)
            yield from (PlannedStep(part, [], self.options.refresh, index, False) for part in early)
            if saved:
                yield PlannedStep(hop, [], self.options.closing, index, True)
            else:
                yield PlannedStep(
                    hop, self._noise(index), self.options.refresh if refreshed else None, index, False
                )

    def _check_memory(self, modes: int) -> None:
        require_memory(
            f"a step of {self.system.values:,} values and {self.system.channels:,} channels",
            4 * self.stage_bytes(modes),
            "use fewer values or channels",
        )

    def _spans(self) -> Iterator[tuple[float, float, int, bool]]:
        """Each hop's centre and duration, the step that follows it, and whether it closes an interval."""
        first = 0
        for count in self._counts:
            start, stop = float(self.times[first]), float(self.times[first + count])
            dt = (stop - start) / count
            yield start + dt / 4, dt / 2, first, False
            for index in range(first + 1, first + count):
                yield float(self.times[index]), dt, index, False
            first += count
            yield stop - dt / 4, dt / 2, first, True

    def _place_refreshes(self, lengths: list[float]) -> tuple[list[bool], list[float]]:
        """Return whether a refresh follows each hop, and the ∫‖K‖dt of each segment."""
        if self.options.refresh is None:
            return [False] * len(lengths), [sum(lengths)]
        refreshed, segments, held, count = [], [], 0.0, 0
        for (*_, saved), length, following in zip(self._spans(), lengths, [*lengths[1:], 0.0], strict=True):
            held, count = held + length, count + 1
            refreshed.append(saved or count == self._segment or self.chain.cuts(held + following) > 1)
            if refreshed[-1]:
                pieces = self.chain.cuts(held)
                segments += [held / pieces] * pieces
                held, count = 0.0, 0
        return refreshed, segments

    def _hop(self, centre: float, duration: float) -> Hop:
        if _key(duration) in self._hops:
            return self._hops[_key(duration)]
        _, _, H, K = self.system.at(centre)
        # Padding comes after centring, so that the idle states do not widen K's spectrum.
        hop = Hop.build(self.chain, K * duration, H * duration)
        hop = replace(
            hop, K=self.system.padded(hop.K, 2), H=self.system.padded(H * (duration / hop.pieces), 2)
        )
        if self.system.sde.is_constant and len(self._hops) < _MOST_KEPT:
            self._hops[_key(duration)] = hop
        return hop

    def _noise(self, index: int) -> list[Tensor]:
        if not self.channels:
            return []
        start, stop = self.times[index : index + 2].tolist()
        dt, constant = stop - start, self.system.sde.has_constant_noise
        if _key(dt) in self._generators:
            return self._generators[_key(dt)]
        rate = None
        if self.order == 2 and not constant:
            rate = (self.system.at(stop).B - self.system.at(start).B) / dt
        share = dt * self.system.channels / len(self.channels)
        stacked = weak_generators(self.system.at(start + dt / 2).B, share, self.order, rate)
        distinct = self.system.padded(stacked, 2).unbind()
        generators = [distinct[channel] for channel in self.channels]
        if constant and len(self._generators) < _MOST_KEPT:
            self._generators[_key(dt)] = generators
        return generators


def _key(duration: float) -> float:
    """Steps that differ by rounding alone share their gates."""
    return float(f"{duration:.11e}")

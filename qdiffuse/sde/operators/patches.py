"""Small pieces of an SDE on many wires, on which the time step's error is estimated.

A *patch* is a few wires that the strongest terms join, with every word and channel that touches them. A word
that reaches beyond the patch is cut to it, and then stands for the pull of the wires outside. The error of a
time step arises where terms overlap, so a patch has about the error that an observable on its wires has.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from qdiffuse.base.draws import Draws
from qdiffuse.sde.grid import Floats
from qdiffuse.sde.operators.system import PauliSDE, Sum, sum_matrix
from qdiffuse.sde.step_error import Moments, StepProbe

PATCH_WIRES = 4


class Patch:
    """A :class:`SmallSystem` on some of the places of an SDE. Its state is judged as a whole."""

    values = 0

    def __init__(self, system: PauliSDE, places: list[int]) -> None:
        self.system, self.places, self.size = system, places, 2 ** len(places)
        self.is_constant, self.has_constant_noise = system.is_constant, system.has_constant_noise
        self.landmarks = system.landmarks
        noises = [system.at(t).B for t in self.landmarks]
        self._channels = [j for j in range(system.channels) if any(self._near(B[j]) for B in noises)]
        self.channels = len(self._channels)

    def _near(self, terms: Sum) -> Sum:
        return {word: c for word, c in terms.items() if not word or any(at in self.places for at, _ in word)}

    def over(self, times: Floats) -> tuple[Tensor, Tensor]:
        sums = [one for A, B in map(self.system.at, times) for one in (A, *(B[j] for j in self._channels))]
        found = torch.stack([sum_matrix(self._near(one), self.places) for one in sums])
        found = found.unflatten(0, (len(times), -1))
        noise = found[:, 1:]
        return found[:, 0] - (noise.mH @ noise).sum(1) / 2, noise

    def hops(self, times: Floats, spans: Floats) -> Tensor:
        system = self.system
        matrices = [
            system.product(t, span).matrix(self.places) * np.exp(system.spectrum(t)[0] * span)
            for t, span in zip(times, spans, strict=True)
        ]
        return torch.from_numpy(np.stack(matrices))


def patch_probes(system: PauliSDE, starts: Tensor, ts: Tensor, order: int) -> list[StepProbe]:
    """A probe for each patch. A system that is one patch keeps its start.

    The others start from a fixed random state, since what reaches them from outside is not known.
    """
    if system.qubits > PATCH_WIRES:
        starts = torch.view_as_complex(Draws(0, 0, 1).normal("patch", shape=(2**PATCH_WIRES, 2)))
    return [StepProbe(Patch(system, places), Moments.of(starts), ts, order) for places in _cover(system)]


def _cover(system: PauliSDE) -> Iterator[list[int]]:
    """Patches that hold every place. Each grows from the strongest term that touches a place not yet held."""
    strengths: dict[tuple[int, ...], float] = {(place,): 0.0 for place in range(system.qubits)}
    for drift, B in map(system.at, system.landmarks):
        terms = [([word], abs(c)) for word, c in drift.items()]
        terms += [(list(one), sum(map(abs, one.values())) ** 2) for one in B]
        for words, strength in terms:
            places = tuple(sorted({place for word in words for place, _ in word}))
            strengths[places] = max(strength, strengths.get(places, 0))
    supports = sorted(strengths, key=lambda places: (-strengths[places], places))
    left = set(range(system.qubits))
    while left:
        patch = {next(place for places in supports for place in places if place in left)}
        while len(patch) < min(PATCH_WIRES, system.qubits):
            joined = [place for places in supports if not patch.isdisjoint(places) for place in places]
            near = [place for place in [*joined, *sorted(left), *range(system.qubits)] if place not in patch]
            patch.add(next((place for place in near if place in left and place in joined), near[0]))
        left -= patch
        yield sorted(patch)

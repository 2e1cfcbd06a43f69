"""Reproducible random numbers: those of sample i depend only on the seed and on i, not on the batch."""

import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from qdiffuse.base.checks import whole_number


@dataclass(frozen=True)
class Draws:
    """The random numbers for rows ``start`` to ``stop`` of a run, where a row is one sample or path.

    Each pair of a stream name and a step has its own PCG64 generator. Every number uses one 64-bit word of
    it, so it can jump straight to any row, and neither batch size nor worker count changes a draw.
    """

    seed: int
    start: int
    stop: int

    def __post_init__(self) -> None:
        whole_number("seed", self.seed, least=0)

    def uniform(self, stream: str, step: int = 0, shape: tuple[int, ...] = ()) -> Tensor:
        """Return ``(rows, *shape)`` numbers strictly between 0 and 1."""
        key = np.random.SeedSequence(int(self.seed), spawn_key=(zlib.crc32(stream.encode()), step))
        bits = np.random.PCG64(key).advance(self.start * math.prod(shape))
        values = np.random.Generator(bits).random((self.stop - self.start, *shape))
        return torch.from_numpy(values).clamp_(min=2.0**-54)

    def normal(self, stream: str, step: int = 0, shape: tuple[int, ...] = ()) -> Tensor:
        """Return ``(rows, *shape)`` standard normal numbers."""
        return torch.special.ndtri(self.uniform(stream, step, shape))

    def choice(self, stream: str, weights: Tensor) -> Tensor:
        """Draw an index for each row, in proportion to ``weights``: ``(choices,)`` or one set a row."""
        edges = weights.detach().cpu().cumsum(-1)
        return (self.uniform(stream)[:, None] * edges[..., -1:] > edges[..., :-1]).sum(-1)


def fresh_seed() -> int:
    """A seed from torch's own generator, so that ``torch.manual_seed`` repeats what follows from it."""
    return int(torch.randint(2**63 - 1, (), device="cpu"))


def torch_generator(seed: int, step: int = 0) -> torch.Generator:
    """Return a seeded torch generator, for work such as training that needs no per-sample streams."""
    key = np.random.SeedSequence(whole_number("seed", seed, least=0), spawn_key=(step,))
    return torch.Generator().manual_seed(int(key.generate_state(1)[0]))


@contextmanager
def seeded_weights(seed: int) -> Iterator[None]:
    """Seed the layers that are made inside the block, and leave torch's global generator as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.set_rng_state(torch_generator(seed).get_state())
        yield

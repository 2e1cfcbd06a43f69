"""The dilated Lindblad equation by a matrix-free integrator: its segments, and the steps within them."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid
from torch import Tensor

from qdiffuse.base.checks import positive_number, require_memory
from qdiffuse.sde.density import Segment, system_part
from qdiffuse.sde.lawson import LawsonStep
from qdiffuse.sde.lifting import Lifted
from qdiffuse.sde.pairs import ModePairs
from qdiffuse.sde.segments import ChainOptions
from qdiffuse.sde.times import MOST_HOPS, step_grid

_ROUNDING = 1e-14
_LEAST_SHARE = 1e-4  # Even the shortest step gets this share of the tolerance, so that a jump in A is passed.


class Integrator:
    """Cuts each interval of ``ts`` into the fewest segments that the chain holds, and integrates them.

    The chain reads any smooth function of its modes at μ = 1, the integrator's error included. So each
    step's length is found by step doubling on one block with μ = 1, which is cheap and is then discarded.

    Args:
        dt: The longest step where coefficients depend on time.
        tolerance: The relative error allowed to the steps over the whole run.
    """

    name = "integrator"

    def __init__(
        self, system: Lifted, ts: Tensor, dt: float, options: ChainOptions, tolerance: float
    ) -> None:
        self.system, self.options, self.tolerance, self.steps = system, options, tolerance, 0
        self._duration = (ts[-1] - ts[0]).item()
        constant = system.sde.is_constant
        self._longest = max(positive_number("dt", dt), self._duration if constant else 0)
        grid, _ = step_grid(ts, self._longest)
        shifts, norms = np.array([system.spectrum(t) for t in grid[: 1 if constant else None]]).T
        self.k_max = float(norms.max())
        shifted, length = (
            cumulative_trapezoid(np.broadcast_to(rate, grid.shape), grid, initial=0)
            for rate in (shifts, norms)
        )
        self.chain = options.choose(float(length[-1]), factors=2)
        require_memory(
            f"a second moment of {system.values:,} values on {self.chain.sites} sites",
            16.0 * 16 * (self.chain.sites * system.size) ** 2 / 2,
            "use fewer values, or a looser tolerance for a shorter chain",
        )

        ends, self._saved = [float(grid[0])], []
        for start, stop in pairwise(ts.tolist()):
            before, after = np.interp([start, stop], grid, length)
            marks = np.linspace(before, after, self.chain.cuts(after - before) + 1)[1:-1]
            ends += [*np.interp(marks, length, grid).tolist(), stop]
            self._saved += [False] * len(marks) + [True]
        self._ends, self.count = ends, len(self._saved)
        self._shifts = np.diff(np.interp(ends, grid, shifted)).tolist()
        lengths = np.diff(np.interp(ends, grid, length)).tolist()
        self._review = options.review(self.chain, lengths if options.refresh else [sum(lengths)], factors=2)

        self._pairs = pairs = ModePairs(self.chain, not system.dtype.is_complex, system.device)
        only = pairs.left.new_zeros(1)
        self._step = self._stepper(pairs.rates, pairs.left, pairs.right, kept=2)
        self._probe = self._stepper(pairs.rates.new_ones(1), only, only, kept=16)

    def report(self) -> dict[str, Any]:
        qubits = self.chain.qubits + self.system.qubits
        return {**self._review, "qubits": qubits, "steps": self.steps, "k_max": self.k_max}

    def segments(self, advance: Callable[[int], object]) -> Iterator[Segment]:
        for (start, stop), shift, saved in zip(pairwise(self._ends), self._shifts, self._saved, strict=True):
            evolve = partial(self._evolve, start, stop, shift / (stop - start))
            yield Segment(evolve, shift, self.options.closing if saved else self.options.refresh, saved)
            advance(1)

    def _stepper(
        self, rates: Tensor, left: Tensor, right: Tensor, kept: int
    ) -> Callable[[float, float, float], LawsonStep]:
        """Build steps from their start, length and shift. Constant coefficients share equal ones."""
        build = partial(LawsonStep, self.system, rates, left, right)
        if not self.system.sde.is_constant:
            return build
        shared, first = lru_cache(maxsize=kept)(build), self._ends[0]
        centre = self.system.spectrum(first)[0]
        return lambda start, dt, shift: shared(first, float(f"{dt:.12e}"), centre)

    def _evolve(
        self, start: float, stop: float, shift: float, basis: Tensor, state: Tensor, rows: Tensor
    ) -> Tensor:
        blocks = self._pairs.expand(basis, state)
        probe = system_part(torch.as_tensor(self.chain.kept()).to(basis) @ basis, state).to(blocks)[None]
        for t, dt in self._steps(start, stop, shift, probe.detach()):
            blocks = self._step(t, dt, shift)(blocks)
            self.steps += 1
        return self._pairs.contract(rows, blocks)

    def _steps(self, start: float, stop: float, shift: float, probe: Tensor) -> Iterator[tuple[float, float]]:
        """Yield the start and length of each step of a segment, halving those that miss the tolerance."""
        # A step longer than 1/‖ΣB†B‖ could lose a fast part of the state in both of the trials.
        strength = torch.linalg.matrix_norm(self.system.at((start + stop) / 2).B.flatten(0, 1), 2).item() ** 2
        count = max(1, math.ceil((stop - start) * max(strength, 1 / self._longest) - 1e-9))
        if count > MOST_HOPS:
            raise ValueError(f"B needs {count:.3g} steps over ts, and at most {MOST_HOPS:,} are allowed")
        whole, values = (stop - start) / count, self.system.values
        for index in range(count):
            waiting = [(start + index * whole, whole)]
            while waiting:
                t, dt = waiting.pop()
                coarse = self._probe(t, dt, shift)(probe)
                fine = self._probe(t + dt / 2, dt / 2, shift)(self._probe(t, dt / 2, shift)(probe))
                share = max(dt / self._duration, _LEAST_SHARE)
                allowed = self.tolerance * share * fine[:, :values, :values].norm() + _ROUNDING * fine.norm()
                if (coarse - fine)[:, :values, :values].norm() > allowed:
                    waiting += [(t + dt / 2, dt / 2), (t, dt / 2)]
                else:
                    probe = fine.detach()
                    yield t, dt

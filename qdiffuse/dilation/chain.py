"""The tight-binding chain, which turns growth and decay into hopping."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike, NDArray

from qdiffuse.base.checks import one_of, positive_number, whole_number

THETA = 2.0
MAX_SITES = 1024
READOUTS = ("mode", "window", "site")


@dataclass(frozen=True)
class Chain:
    """A chain whose hopping matrix F and states |r⟩, ⟨l| give ⟨l|exp(θFz)|r⟩ ≈ e^z, with θ = 2.

    Vectors and matrices are padded with idle sites to ``2**qubits``.

    Args:
        sites: The number of sites, M + 1.
        h: The grading of the grid p_j = exp(−h(M − j)).
        window: j*, the last site that a refresh keeps.
        grid: ``"zero"`` moves p₀ to 0, which removes the error at the near end. ``"paper"`` leaves it.
        reach: The longest hop ‖K‖Δt to take at once. Longer hops are cut, with a refresh after each
            piece. ``math.inf`` never cuts.

    >>> chain = Chain(sites=16, h=0.154, window=2)
    >>> round(chain.p_window, 3), chain.error(0.5) < 1e-4
    (0.146, True)
    """

    sites: int
    h: float
    window: int
    grid: str = "zero"
    reach: float = 0.5

    def __post_init__(self) -> None:
        whole_number("sites", self.sites, least=2, most=MAX_SITES)
        whole_number("window", self.window, least=0, most=self.sites - 2)
        one_of("grid", self.grid, ("zero", "paper"))
        if self.reach != math.inf:
            positive_number("reach", self.reach)
        if positive_number("h", self.h) * self.sites > 600:
            raise ValueError(
                f"h × sites must be at most 600, or the grid underflows; got {self.h * self.sites:g}"
            )

    @property
    def qubits(self) -> int:
        return int(self.sites - 1).bit_length()

    @cached_property
    def points(self) -> NDArray[np.float64]:
        """The grid p_j, one entry a site."""
        points = np.exp(-self.h * np.arange(self.sites - 1, -1, -1.0))
        if self.grid == "zero":
            points[0] = 0.0
        return points

    @cached_property
    def _root_weights(self) -> NDArray[np.float64]:
        gaps = np.diff(self.points)
        return np.sqrt((np.append(gaps, 0.0) + np.insert(gaps, 0, 0.0)) / 2)

    @cached_property
    def couplings(self) -> NDArray[np.float64]:
        """The hopping strengths f_j between sites j and j + 1."""
        roots = self._root_weights
        return (self.points[:-1] + self.points[1:]) / (4 * roots[:-1] * roots[1:])

    @cached_property
    def F(self) -> NDArray[np.float64]:
        """The antisymmetric hopping matrix."""
        upper = np.diag(np.pad(self.couplings, (0, 2**self.qubits - self.sites)), 1)
        return upper - upper.T

    @cached_property
    def r(self) -> NDArray[np.float64]:
        """The unit vector in which the chain starts, and to which a refresh returns it."""
        return np.pad(
            self._root_weights / np.linalg.norm(self._root_weights), (0, 2**self.qubits - self.sites)
        )

    @cached_property
    def modes(self) -> tuple[NDArray[np.float64], NDArray[np.complex128]]:
        """The eigenvalues λ of iθF, and the unitary Q whose columns are its eigenvectors."""
        idle = 2**self.qubits - self.sites
        values, vectors = scipy.linalg.eigh_tridiagonal(np.zeros(self.sites), THETA * self.couplings)
        phases = np.array([1, -1j, -1, 1j])[np.arange(self.sites) % 4]
        return np.pad(values, (0, idle)), scipy.linalg.block_diag(phases[:, None] * vectors, np.eye(idle))

    @property
    def p_window(self) -> float:
        """P_win, the weight of |r⟩ inside the window: about the chance that one refresh succeeds."""
        return self.overlap() ** 2

    def kept(self, readout: str = "mode") -> NDArray[np.float64]:
        """The unit vector that a readout keeps: |r⟩ cut to the window, or the site j* alone."""
        one_of("readout", readout, READOUTS)
        first = self.window if readout == "site" else 0
        kept = np.zeros_like(self.r)
        kept[first : self.window + 1] = self.r[first : self.window + 1]
        return kept / np.linalg.norm(kept)

    def overlap(self, readout: str = "mode") -> float:
        """⟨kept|r⟩. The readout functional is ⟨l| = ⟨kept| / ⟨kept|r⟩."""
        return float(self.kept(readout) @ self.r)

    def transfer(self, z: ArrayLike, readout: str = "mode") -> NDArray[np.float64]:
        """⟨l|exp(θFz)|r⟩: what the chain makes of e^z."""
        values, Q = self.modes
        weights = (self.kept(readout) @ Q) * (Q.conj().T @ self.r) / self.overlap(readout)
        return (np.exp(-1j * np.multiply.outer(z, values)) @ weights).real

    def error(self, reach: float, readout: str = "mode") -> float:
        """The worst relative error of :meth:`transfer` for |z| ≤ ``reach``.

        This is the error of a hop with ‖K‖Δt = ``reach`` when H commutes with K.
        """
        z = np.linspace(-reach, reach, 33)
        return float(np.abs(self.transfer(z, readout) * np.exp(-z) - 1).max())

    def light_cone_ratio(self, reach: float) -> float:
        """The paper's ϱ for K_max·T = ``reach``. Below 1, the far end's error is exponentially small."""
        return math.e * THETA * reach / (4 * (self.sites - 1 - self.window) * math.sinh(self.h / 2))

    def cuts(self, length: float) -> int:
        """The number of pieces into which a hop with ‖K‖Δt = ``length`` is cut."""
        return max(1, math.ceil(length / self.reach - 1e-9))

"""A fourth-order step of the dilated Lindblad equation, which never forms its superoperator.

For modes k and l of the chain, with eigenvalues μ of θF, the block ρ_kl obeys an equation of its own:
dρ/dt = G_k ρ + ρ G_l† + Σ_j B_j ρ B_j†, where G_k = −iH + μ_k K − ½ Σ_j B_j†B_j. The G terms hold all the
stiffness and the chain's fast phases, and are applied as exponentials. Runge-Kutta takes the last sum.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from qdiffuse.sde.lifting import Lifted


class LawsonStep:
    """The step from ``start`` to ``start + dt``, with ``shift`` taken out of K.

    Args:
        rates: μ for each mode.
        left: The mode k of each block.
        right: Its mode l.
    """

    def __init__(
        self,
        system: Lifted,
        rates: Tensor,
        left: Tensor,
        right: Tensor,
        start: float,
        dt: float,
        shift: float,
    ) -> None:
        def drift(t: float) -> Tensor:
            A, _, _, K = system.at(t)
            return (
                A - K + rates[:, None, None] * (K - shift * torch.eye(len(K), dtype=K.dtype, device=K.device))
            )

        def sides(exponent: Tensor) -> tuple[Tensor, Tensor]:
            E = torch.linalg.matrix_exp(exponent.contiguous())
            return E[left], E.mH.resolve_conj()[right]

        self.dt = dt
        if system.sde.is_constant:
            self._first = self._second = sides(drift(start) * dt / 2)
        else:
            nodes = [drift(start + k * dt / 4) * (dt / 2) for k in range(5)]
            self._first, self._second = sides(_magnus(*nodes[:3])), sides(_magnus(*nodes[2:]))
        if system.sde.has_constant_noise:
            self._jumps = [_jump(system.at(start).B)] * 3
        else:
            self._jumps = [_jump(system.at(start + share * dt).B) for share in (0, 0.5, 1)]

    def __call__(self, blocks: Tensor) -> Tensor:
        dt, (opening, middle, closing) = self.dt, self._jumps
        moved, k1 = _sandwich(self._first, blocks), _sandwich(self._first, opening(blocks))
        k2 = middle(moved.add(k1, alpha=dt / 2))
        k3 = middle(moved.add(k2, alpha=dt / 2))
        k4 = closing(_sandwich(self._second, moved.add(k3, alpha=dt)))
        ahead = moved.add(k1, alpha=dt / 6).add_(k2, alpha=dt / 3).add_(k3, alpha=dt / 3)
        return _sandwich(self._second, ahead).add_(k4, alpha=dt / 6)


def _magnus(early: Tensor, middle: Tensor, late: Tensor) -> Tensor:
    """The fourth-order Magnus exponent, from the drift times the duration at the ends and the centre."""
    return (early + 4 * middle + late) / 6 + (late @ early - early @ late) / 12


def _sandwich(sides: tuple[Tensor, Tensor], blocks: Tensor) -> Tensor:
    return sides[0] @ blocks @ sides[1]


def _jump(B: Tensor) -> Callable[[Tensor], Tensor]:
    """The map ρ ↦ Σ B_j ρ B_j†. Diagonal and additive channels need no matrix product."""
    B = B.to(torch.complex128)
    diagonals = B.diagonal(dim1=1, dim2=2)
    # The zeros of a trained matrix have gradients too, so it counts as dense.
    diagonal = B.eq(torch.diag_embed(diagonals)).flatten(1).all(1) & (not B.requires_grad)
    additive = (B[..., :-1] == 0).flatten(1).all(1) & ~diagonal & (not B.requires_grad)
    weights = diagonals[diagonal].T @ diagonals[diagonal].conj()
    source = B[additive, :, -1].T @ B[additive, :, -1].conj() if additive.any() else None
    dense = [(one, one.mH.resolve_conj()) for one in B[~(diagonal | additive)]]

    def jump(blocks: Tensor) -> Tensor:
        total = weights * blocks
        if source is not None:
            total += source * blocks[:, -1:, -1:]
        for sides in dense:
            total += _sandwich(sides, blocks)
        return total

    return jump

"""A dilated density matrix as one block for each pair of the chain's modes."""

import itertools

import numpy as np
import torch
from torch import Tensor

from qdiffuse.dilation.chain import Chain


class ModePairs:
    """The blocks ρ_kl that symmetry leaves free, stored as ``(pairs, size, size)``.

    ρ_lk is the adjoint of ρ_kl, which halves the work. For a real system, the modes of −λ_k and −λ_l hold
    its complex conjugate, which halves it again. Idle sites never reach the window, and are left out.

    Attributes:
        rates: The eigenvalues of θF, one a mode.
        left: The mode k of each stored block.
        right: Its mode l.
    """

    def __init__(self, chain: Chain, real: bool, device: torch.device) -> None:
        count = chain.sites
        values, Q = chain.modes[0][:count], chain.modes[1][:, :count].copy()
        half = count // 2
        Q[:, count - half :] = Q[:, :half][:, ::-1].conj()

        kept, shares = [], []
        for pair in itertools.product(range(count), repeat=2):
            images = [pair, pair[::-1]]
            if real:
                images += [(count - 1 - left, count - 1 - right) for left, right in images]
            if pair == min(images):
                kept.append(pair)
                shares.append(1 / images.count(pair))
        self.real, self.rates = real, torch.as_tensor(-1j * values, device=device)
        self.left, self.right = torch.as_tensor(np.array(kept).T, device=device)
        self._Q = torch.as_tensor(Q, device=device)
        self._shares = torch.tensor(shares, dtype=torch.float64, device=device)

    def expand(self, basis: Tensor, state: Tensor) -> Tensor:
        """The blocks of W σ W†."""
        modes = self._Q.mH @ basis.to(self._Q)
        weights = modes[self.left, :, None] * modes[self.right, None, :].conj()
        return torch.tensordot(weights, state.to(weights), 2)

    def contract(self, rows: Tensor, blocks: Tensor) -> Tensor:
        """P ρ P† for real rows P, as ``(w, w, size, size)``."""
        modes = rows.to(self._Q) @ self._Q
        weights = modes[:, None, self.left] * modes[None, :, self.right].conj() * self._shares
        part = torch.tensordot(weights, blocks, 1)
        part = part + part.permute(1, 0, 3, 2).conj()
        return 2 * part.real if self.real else part

"""The hopping layer with one qubit a site: XY gates on even and odd bonds, in second-order Trotter steps."""

from functools import lru_cache, partial
from typing import Any

import numpy as np

from qdiffuse.base.checks import whole_number
from qdiffuse.circuits.blocks import BlockGate
from qdiffuse.circuits.drift import (
    DriftOperation,
    diagonal_hamiltonian,
    eigenvectors,
    evolution,
    hermitian,
    in_eigenbasis,
    outer,
    spectrum,
)
from qdiffuse.circuits.recipes import (
    Array,
    Places,
    Recipe,
    Source,
    add_rule,
    block_gates,
    constant,
    join,
    rotation,
)
from qdiffuse.circuits.synthesis import block_unitary
from qdiffuse.dilation.chain import THETA, Chain


class XYHoppingLayer(DriftOperation):
    """exp(−i(I⊗H + iθF⊗K)) with iF = −½ Σ f_j (X_j Y_{j+1} − Y_j X_{j+1}), by a Trotter formula.

    Site j is the state in which wire j alone is 1. A Trotter step is half of H, half of the even bonds, the
    odd bonds, and the halves again, so the error falls as 1/``trotter_steps``².

    Args:
        K: The Hermitian growth matrix times the time step, ``(d, d)``, or its diagonal ``(d,)``.
        H: The Hamiltonian times the time step, in the same form, or None for zero.
        chain: The chain.
        wires: One wire for each site, then the system's.
        diagonal: Set this to read a two-axis K as a batch of diagonals.
        trotter_steps: The number of Trotter steps.

    >>> layer = XYHoppingLayer([0.2, -0.2], chain=Chain(4, 0.5, 1), wires=range(5), trotter_steps=2)
    >>> sum(op.name == "MultiplexedRotation" for op in layer.decomposition())  # One for each XY gate.
    8
    """

    resource_keys = DriftOperation.resource_keys | {"trotter_steps"}

    def __init__(
        self,
        K: Any,
        H: Any = None,
        *,
        chain: Chain,
        wires: Any,
        diagonal: bool | None = None,
        trotter_steps: int = 1,
    ) -> None:
        trotter_steps = whole_number("trotter_steps", trotter_steps)
        super().__init__(K, H, chain, chain.sites, wires, diagonal)
        self.hyperparameters["trotter_steps"] = trotter_steps

    def projector_gates(self) -> list[BlockGate]:
        return block_gates(self)

    @staticmethod
    @lru_cache(maxsize=64)
    def recipe(chain: Chain, system: int, diagonal: bool, hamiltonian: bool, trotter_steps: int) -> Recipe:
        targets = range(chain.sites, chain.sites + system)

        def bonds(first: int, share: float) -> Recipe:
            def turn(site: int) -> Source:
                weights = np.array([0, 2 * THETA * chain.couplings[site] * share / trotter_steps])
                return lambda op: outer(weights, spectrum(op, 0))

            return join(*(xy_gate(site, targets, turn(site)) for site in range(first, chain.sites - 1, 2)))

        half, odd, repeats = bonds(0, 0.5), bonds(1, 1), trotter_steps - 1
        if hamiltonian and not diagonal:
            # The bonds act in K's eigenbasis. The changes of basis merge with the outer halves of H.
            enter, between, leave = (
                block_unitary([], targets, partial(_system_unitary, part), real=False) for part in range(3)
            )
            return join(enter, *[half, odd, half, between] * repeats, half, odd, half, leave)
        # Nothing stands between two Trotter steps, so their even halves merge.
        hops = join(half, *[odd, bonds(0, 1)] * repeats, odd, half)
        if not diagonal:
            return in_eigenbasis(targets, hops)
        return join(hops, diagonal_hamiltonian(targets)) if hamiltonian else hops


add_rule(XYHoppingLayer)


def xy_gate(site: int, controls: Places, angles: Source) -> Recipe:
    """exp(½·angle·(|j⟩⟨j+1| − |j+1⟩⟨j|)) on the bond after site j, multiplexed by ``controls``.

    Between the CNOTs, wire j + 1 is 1 exactly when one of the two sites is filled. So ``angles`` holds a zero
    for each state of the controls, and then the angles.
    """
    mark = constant("CNOT", [site, site + 1])
    return join(mark, rotation("RY", [site + 1, *controls, site], angles), mark)


def _system_unitary(part: int, op: XYHoppingLayer) -> Array:
    """H's part before, between or after the Trotter steps, with the changes to and from K's eigenbasis."""
    half, vectors = evolution(hermitian(op, 1) / (2 * op.hyperparameters["trotter_steps"])), eigenvectors(op)
    enter, leave = vectors.mT.conj() @ half, half @ vectors
    return (enter, enter @ leave, leave)[part][..., None, :, :]

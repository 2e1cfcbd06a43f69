"""The generators of a weak step, and the ancilla states that pick one noise value out of it."""

import math

import torch
from torch import Tensor


def weak_generators(V: Tensor, dt: float, order: int, rate: Tensor | None = None) -> Tensor:
    """Return G for each ancilla level above |0⟩, for a step of dψ = −½V†Vψ dt + Vψ dW.

    Args:
        V: The channel at the step's midpoint, ``(..., d, d)``.
        dt: The step's length.
        order: 1 gives ``(..., 1, d, d)``. 2 gives ``(..., 3, d, d)``, for the levels |01⟩, |10⟩ and |11⟩.
        rate: dV/dt, or None for zero. V at the midpoint already holds its share of the ΔW term, so it
            enters the level |11⟩ alone.
    """
    if order == 1:
        return (math.sqrt(dt) * V).unsqueeze(-3)
    A = -V.mH @ V / 2
    AV, VA = A @ V, V @ A
    twist = AV - VA if rate is None else AV - VA - rate
    # −VA/3 is VV†V/6, which cancels the cubic term of the sine in exp(Ω).
    linear = math.sqrt(dt) * V + dt**1.5 * ((AV + VA) / 2 - VA / 3)
    return torch.stack([dt / math.sqrt(2) * V @ V, linear, dt**1.5 / math.sqrt(12) * twist], -3)


def ancilla_states(xi: Tensor, area: Tensor | None = None) -> Tensor:
    """Return |m⟩ scaled to begin with 1, along a new last axis.

    Args:
        xi: ξ₁ = ΔW/√Δt.
        area: ξ₂, the part of ∫W dt that ΔW leaves open. None gives the one-qubit state of order 1.
    """
    if area is None:
        return torch.stack([torch.ones_like(xi), xi], -1)
    return torch.stack([torch.ones_like(xi), (xi.square() - 1) / math.sqrt(2), xi, area], -1)

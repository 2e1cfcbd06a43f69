"""Corrections to a model's per-step coefficients, learnt for one number of steps on one chain."""

from dataclasses import asdict
from typing import Any

import torch
from torch import nn

from qdiffuse.base.checks import whole_number
from qdiffuse.dilation.chain import Chain


class Tuning(nn.Module):
    """The logs of factors on each step's coefficients in x' = a·x + drift + c·ξ. They start at zero.

    Args:
        steps: The number of steps.
        chain: The chain.
        shape: ``(components, size)`` for a mixture, which has coefficients for each axis of each Gaussian,
            and ``()`` for a network.

    Attributes:
        log_gain: On a, ``(steps, *shape)``.
        log_spread: On c, likewise.
        log_drift: On a network's drift, ``(steps,)``. A mixture's centred steps have no drift.
        losses: What :func:`tune` measured before and after it trained them, or None.
    """

    def __init__(self, steps: int, chain: Chain, shape: tuple[int, ...] = ()) -> None:
        super().__init__()
        self.steps, self.chain = whole_number("steps", steps), chain
        self.log_gain = nn.Parameter(torch.zeros(steps, *shape, dtype=torch.float64))
        self.log_spread = nn.Parameter(torch.zeros(steps, *shape, dtype=torch.float64))
        self.log_drift = nn.Parameter(torch.zeros(0 if shape else steps, dtype=torch.float64))
        self.losses: tuple[float, ...] | None = None

    def config(self) -> dict[str, Any]:
        shape = self.log_gain.shape[1:]
        return {"steps": self.steps, "chain": asdict(self.chain), "shape": shape, "losses": self.losses}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Tuning":
        tuning = cls(config["steps"], Chain(**config["chain"]), tuple(config["shape"]))
        tuning.losses = config["losses"] and tuple(config["losses"])
        return tuning

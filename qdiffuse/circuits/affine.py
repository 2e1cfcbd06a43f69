"""Steps x' = a·x + kick, for any number of values, on one ancilla pair.

The system holds x/u on flag 0 and a 1 for each value on flag 1, so the unit u carries the scale. The weak
step turns |00, flag 1⟩ towards |10, flag 0⟩ by an angle φ. Postselecting value j on (1, slack, ξ_j, 0) then
adds ξ_j·sin φ to it and multiplies the ones by cos φ, which the hop has made up for beforehand.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qdiffuse.circuits.circuit import Circuit, Hop, Interaction, Step
from qdiffuse.dilation.chain import Chain


def affine_qubits(chain: Chain, size: int) -> int:
    """The qubits of a run on ``size`` values: two ancillas, the chain, the flag and the data index."""
    return 3 + chain.qubits + (size - 1).bit_length()


def _padded(values: Tensor) -> Tensor:
    size = values.shape[-1]
    return torch.nn.functional.pad(values, (0, 2 ** (size - 1).bit_length() - size))


def flagged(ratios: Tensor) -> Tensor:
    """The system's amplitudes, not normalised: ``ratios`` on flag 0, and a 1 for each of them on flag 1."""
    return torch.cat([_padded(ratios), _padded(torch.ones_like(ratios))], -1)


@dataclass(frozen=True)
class AffineStep:
    """The part of a step that does not depend on its noise, for one run or a batch of them."""

    hop: Hop
    angle: Tensor
    unit: Tensor

    @classmethod
    def build(
        cls, chain: Chain, log_gain: Tensor, before: Tensor, after: Tensor, angle: Tensor
    ) -> "AffineStep":
        """Describe a step.

        Args:
            log_gain: log a, ``(..., size)``.
            before: The unit u that the step starts from, ``(...)``.
            after: The unit that it ends in. The root mean square of x' suits best.
            angle: φ, one for the whole batch. Success is likeliest when tan φ·u is the size of a kick.
        """
        constant = -angle.cos().log()
        values = _padded(log_gain + (before / after).log()[..., None] - constant)
        K = torch.cat([values, torch.zeros_like(values)], -1) + constant
        return cls(Hop.build(chain, K, diagonal=True), angle, after)

    def select(self, rows: Tensor | int) -> "AffineStep":
        return replace(self, hop=self.hop.select(rows), unit=self.unit[rows])

    def with_kick(self, kick: Tensor) -> Step:
        """Complete the step with what it adds to each run, ``(batch, size)``."""
        xi = _padded(kick / (self.unit * self.angle.tan())[..., None])
        # Level |01⟩ is never filled, so slack there gives every value the same norm and changes nothing else.
        squares = xi.detach().square()
        slack = (squares.amax(-1, keepdim=True) - squares).sqrt()
        states = torch.stack([torch.ones_like(xi), slack, xi, torch.zeros_like(xi)], -1)
        pattern = xi.new_zeros(3, 2, 2)
        pattern[1, 0, 1] = 1
        return Step(self.hop, [Interaction(self.angle * pattern, states)])


@dataclass(frozen=True)
class AffineRun:
    """Take ``start``, ``(batch, size)`` and held in the unit ``unit``, through each step with its kick."""

    chain: Chain
    start: Tensor
    unit: Tensor
    steps: Sequence[AffineStep]
    kicks: Sequence[Tensor]

    def circuit(self) -> Circuit:
        initial = flagged(self.start / self.unit[..., None])
        steps = [step.with_kick(kick) for step, kick in zip(self.steps, self.kicks, strict=True)]
        return Circuit(self.chain, initial, steps)

    def halves(self, system: Tensor) -> tuple[Tensor, Tensor]:
        """Split numbers indexed by the system's basis states into flag 0 and flag 1, without padding."""
        return system.unflatten(-1, (2, -1))[..., : self.start.shape[-1]].unbind(-2)

    def values(self, ratios: Tensor) -> Tensor:
        """Turn the final ratios of flag-0 to flag-1 amplitude into values."""
        return ratios * self.steps[-1].unit[..., None]

    def log_flag_weight(self, circuit: Circuit) -> Tensor:
        """The log probability that a run succeeds and ends on flag 1, ``(batch,)``.

        The ones never depend on x, so this follows from the gates alone. Divided by the measured share of
        flag 1 among the runs that succeed, it is the success probability.
        """
        weight = (self.start.shape[-1] / circuit.initial.detach().square().sum(-1)).log()
        for step in self.steps:
            transfer = self.chain.transfer(step.hop.K[..., -1].detach().cpu().numpy())
            log_gain = (
                step.hop.pieces * torch.as_tensor(transfer).abs().log() + step.angle.detach().cos().log()
            )
            weight = weight + 2 * log_gain
        return weight - 2 * circuit.log_rescaling()

    def ratio_maps(self) -> list[tuple[Tensor, Tensor]]:
        """The gain and the offset by which each piece of each hop should change the ratios x/u.

        A step's last piece includes its kick. These serve error bars and forecasts, never results.
        """
        maps = []
        for step, kick in zip(self.steps, self.kicks, strict=True):
            gain = (self.halves(step.hop.K)[0] - step.hop.K[..., -1:]).exp().expand_as(kick)
            maps += [(gain, torch.zeros_like(kick))] * (step.hop.pieces - 1)
            maps.append((gain / step.angle.cos(), kick / step.unit[..., None]))
        return maps

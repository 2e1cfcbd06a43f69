"""A batch of runs, described step by step. This is the one place where a step becomes operations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pennylane as qp
import torch
from pennylane.wires import Wires
from torch import Tensor

from qdiffuse.circuits.hopping import HoppingLayer
from qdiffuse.circuits.refresh import Prepare, Refresh
from qdiffuse.circuits.weak_step import WeakStep
from qdiffuse.dilation.chain import Chain
from qdiffuse.dilation.linalg import centre


@dataclass(frozen=True)
class Wiring:
    """Which wire does what. In a circuit with a flag, the flag is the first system wire."""

    ancilla: Wires
    chain: Wires
    system: Wires

    @property
    def wires(self) -> Wires:
        return self.ancilla + self.chain + self.system


@dataclass(frozen=True)
class Hop:
    """A drift exp(K − iH), cut into equal pieces that the chain can hold.

    ``K`` and ``H`` belong to one piece, and K is centred: the factor ``exp(shift)`` of the whole hop is
    kept classically. ``length`` is the largest ‖K‖ of a piece.
    """

    K: Tensor
    H: Tensor | None
    diagonal: bool
    shift: Tensor
    pieces: int
    length: float

    @classmethod
    def build(cls, chain: Chain, K: Tensor, H: Tensor | None = None, diagonal: bool = False) -> "Hop":
        """Centre and cut a drift. Every member of a batch gets the cuts that the longest one needs."""
        K, shift, norm = centre(K, diagonal)
        length = float(norm.detach().max())
        pieces = chain.cuts(length)
        return cls(K / pieces, None if H is None else H / pieces, diagonal, shift, pieces, length / pieces)

    def select(self, rows: Tensor | int) -> "Hop":
        """Pick members of a batch. A single index gives a hop that all runs share."""
        return replace(
            self, K=self.K[rows], H=None if self.H is None else self.H[rows], shift=self.shift[rows]
        )


@dataclass(frozen=True)
class Interaction:
    """The parameters of one :class:`WeakStep`. ``states`` is ``(batch, count, levels)``, led by ones."""

    generators: Tensor
    states: Tensor


@dataclass(frozen=True)
class Step:
    """Hopping layers, weak steps, then a refresh of the kind ``refresh``, or none inside a segment."""

    hop: Hop
    interactions: Sequence[Interaction] = ()
    refresh: str | None = "mode"

    @property
    def refreshes(self) -> list[str]:
        """The kind of each refresh: one between each two pieces of the hop, then the closing one."""
        return [self.refresh or "mode"] * (self.hop.pieces - (self.refresh is None))


@dataclass(frozen=True)
class Circuit:
    """Runs that share their layout of gates.

    Attributes:
        initial: ``(batch, 2**system)`` with the chain in |r⟩, or ``(batch, 2**chain, 2**system)`` to
            resume between refreshes. It need not be normalised, but no row may be zero.
        ancillas: 2 for weak-2 steps, 1 for weak-1 steps.
    """

    chain: Chain
    initial: Tensor
    steps: Sequence[Step]
    ancillas: int = 2

    @property
    def qubits(self) -> int:
        return self.ancillas + self.chain.qubits + self.initial.shape[-1].bit_length() - 1

    @property
    def ends_refreshed(self) -> bool:
        """Whether the chain ends exactly in |r⟩, so that the system has a state of its own."""
        return self.steps[-1].refresh in ("mode", "site")

    def layout(self, labels: Sequence[object] | None = None) -> Wiring:
        """Lay the registers on the first of ``labels``, or on 0, 1, 2 and so on."""
        wires = Wires(list(labels or range(self.qubits))[: self.qubits])
        end = self.ancillas + self.chain.qubits
        return Wiring(wires[: self.ancillas], wires[self.ancillas : end], wires[end:])

    def select(self, row: int) -> "Circuit":
        """The run at one place in the batch, as a batch of one."""
        steps = []
        for step in self.steps:
            hop = step.hop.select(row) if step.hop.shift.ndim else step.hop
            interactions = [
                Interaction(
                    one.generators[row] if one.generators.ndim == 4 else one.generators, one.states[[row]]
                )
                for one in step.interactions
            ]
            steps.append(Step(hop, interactions, step.refresh))
        return replace(self, initial=self.initial[[row]], steps=steps)

    def operations(self, layout: Wiring) -> list[qp.operation.Operator]:
        """Build the operations, and queue them if a QNode is recording. A batch of one loses its axis."""
        state = self.initial.flatten(1)
        state = state / torch.linalg.vector_norm(state, dim=1, keepdim=True)
        operations = [Prepare(state.squeeze(0), self.chain, layout.chain + layout.system)]
        for step in self.steps:
            operations += self.step_operations(step, layout)
        return operations

    def step_operations(self, step: Step, layout: Wiring) -> list[qp.operation.Operator]:
        hop, kind = step.hop, step.refresh or "mode"
        hop_wires, weak_wires = layout.chain + layout.system, layout.ancilla + layout.system
        refresh_wires = layout.chain + layout.ancilla[:1] if kind == "window" else layout.chain
        operations: list[qp.operation.Operator] = []
        for piece in range(hop.pieces):
            if piece:
                operations.append(Refresh(self.chain, refresh_wires, kind, rescale=True))
            operations.append(
                HoppingLayer(
                    hop.K, hop.H, chain=self.chain, wires=hop_wires, diagonal=hop.diagonal, check=False
                )
            )
        operations += [
            WeakStep(one.generators, one.states.squeeze(0), weak_wires) for one in step.interactions
        ]
        if step.refresh is not None:
            operations.append(Refresh(self.chain, refresh_wires, kind, rescale=True))
        return operations

    def log_scale(self) -> Tensor:
        """The log of the factor that gives the device's amplitudes their true size, ``(batch,)``."""
        return sum(
            (step.hop.shift for step in self.steps),
            torch.linalg.vector_norm(self.initial.flatten(1), dim=1).log(),
        )

    def log_rescaling(self) -> Tensor:
        """The log of all factors by which the projector form enlarges the amplitudes, ``(batch,)``."""
        kinds = [kind for step in self.steps for kind in step.refreshes]
        total = -sum(kinds.count(kind) * math.log(self.chain.overlap(kind)) for kind in sorted(set(kinds)))
        result = torch.full((len(self.initial),), total, dtype=torch.float64, device=self.initial.device)
        for step in self.steps:
            for one in step.interactions:
                state = one.states[:, 0].detach()
                result += (state * state.conj()).real.sum(-1).log() / 2  # vector_norm is slow across strides.
        return result

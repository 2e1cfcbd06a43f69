"""What every circuit is made of, whichever dilation builds it.

A gate cannot shrink or stretch a state, and a step of an SDE must. A *dilation* gets round this: it acts on
extra wires as well, measures them, and keeps the shots in which they read 0. This file says what a dilation
and its steps must be able to tell. Forms, readouts, forecasts and costs ask only these classes.
"""

import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from pennylane.operation import Operator
from pennylane.wires import Wires
from torch import Tensor
from torch.nn.functional import pad

from qdiffuse.circuits.start import PrepareState


@dataclass(frozen=True)
class Wiring:
    """Which wire does what. In a circuit with a flag, the flag is the first system wire."""

    ancilla: Wires
    chain: Wires
    system: Wires

    @property
    def wires(self) -> Wires:
        return self.ancilla + self.chain + self.system


class Step(ABC):
    """One step of a batch of runs, with its noise drawn. The defaults suit a step with one refresh."""

    @abstractmethod
    def operations(self, wiring: Wiring) -> list[Operator]:
        """Build the operations, and queue them if a QNode is recording. A batch of one loses its axis."""

    @abstractmethod
    def blocks(self, exact: bool = False) -> Tensor:
        """What the projector form does to the system in a batch of one, ``(count, d, d)``.

        Block j acts on the first system wires when the others hold j. So an affine step has a 2×2 block on
        the flag for each value. Blocks serve error bars, forecasts and plans, and never give a result.

        Args:
            exact: Include the dilation's own error. Otherwise this is the map that the step aims at.
        """

    @abstractmethod
    def select(self, row: int) -> Self:
        """The step of one run, as a batch of one."""

    @abstractmethod
    def tensors(self) -> list[Tensor]:
        """The parameters, through which a gradient may pass."""

    def on_flag_zero(self) -> Self:
        """The same step with a new first system wire, acting only where that wire is 0."""
        raise NotImplementedError(f"a {type(self).__name__} has a flag already")

    @property
    def refreshes(self) -> int:
        return 1

    @property
    def ends_at_rest(self) -> bool:
        """Whether the chain ends in its rest state, so that the system has a state of its own."""
        return True

    def pieces(self) -> list[Self]:
        """The same step as several, cut after each refresh."""
        return [self]

    def stages(self) -> list[Self]:
        """The same step as several, none of which uses a wire again once it is measured."""
        return self.pieces()

    def log_shift(self) -> Tensor | float:
        """The log of a factor on the whole state that the gates leave out, to be multiplied in afterwards."""
        return 0.0

    def log_rescaling(self) -> Tensor | float:
        """The log of the factor by which the projector form enlarges amplitudes, so that none underflows."""
        return 0.0


@dataclass(frozen=True)
class AffineStep(ABC):
    """The part of a step x' = a·x + kick that does not depend on the kick, for one run or a batch.

    Attributes:
        before: The unit in which the circuit holds x, ``(..., size)`` or ``(..., 1)``.
        after: The unit of x'.
    """

    before: Tensor
    after: Tensor

    @abstractmethod
    def select(self, rows: Tensor | int) -> Self:
        """Pick members of a batch. A single index gives a step that all runs share."""

    @abstractmethod
    def with_kick(self, kick: Tensor) -> Step:
        """Complete the step with what it adds to each run, ``(batch, size)``."""

    @property
    def refreshes(self) -> int:
        return 1


class Registers:
    """The extra wires of a circuit, and how a run starts. As it stands, it has ``ancillas`` and no chain.

    Attributes:
        name: What a result calls it, and ``dilation=`` too.
        unit: How many times its typical size the unit of each value is, if the caller can choose that.
        ancillas: The number of wires that carry the noise.
        chain: The paper's ``Chain``, if it uses one.
        rest: The state of the chain's wires at the start and after each refresh.
        passes_often: Whether a shot is likely enough to pass many steps for fresh wires to be spent on it.
        even_reference: Whether its steps leave flag 1 with one amplitude for all values. The counts of flag 1
            can then be pooled. If not, each value is read from its own counts alone.
    """

    name: ClassVar[str] = "chainless"
    unit: float | None = None
    ancillas: int
    chain: Any
    rest: tuple[float, ...] = (1.0,)
    passes_often: ClassVar[bool] = True
    even_reference: ClassVar[bool] = True

    def __init__(self, ancillas: int) -> None:
        self.ancillas, self.chain = ancillas, None

    def prepare(self, state: Tensor, wiring: Wiring, even_index: bool = False) -> Operator:
        """The :class:`StartOperation` for this unit vector, or a batch. See :class:`Circuit` for the rest."""
        return PrepareState(state, wiring.system, even_index)

    def qubits(self, amplitudes: int) -> int:
        """The width of a circuit whose system has so many amplitudes."""
        return self.ancillas + (len(self.rest) - 1).bit_length() + (amplitudes - 1).bit_length()

    def wiring(self, amplitudes: int, labels: Sequence[object] | None = None) -> Wiring:
        """Lay the registers on the first of ``labels``, or on 0, 1, 2 and so on."""
        qubits, end = self.qubits(amplitudes), self.qubits(1)
        wires = Wires(list(labels or range(qubits))[:qubits])
        return Wiring(wires[: self.ancillas], wires[self.ancillas : end], wires[end:])


class Dilation(Registers, ABC):
    """Registers, and a way to build a sampler's steps on them.

    Attributes:
        legend: What each operation does, for ``qdiffuse draw``.
    """

    legend: ClassVar[str]

    @abstractmethod
    def affine_step(self, log_gain: Tensor, kick: Tensor, before: Tensor, after: Tensor) -> AffineStep:
        """Plan x' = a·x + kick for a batch. Each argument is ``(batch, size)`` or ``(batch, 1)``.

        Args:
            log_gain: log a, for each value.
            kick: The typical size of the kick, which is not drawn yet.
            before: The typical size of x.
            after: The typical size of x'.
        """

    def review(self, steps: Sequence[AffineStep], loud: bool) -> float:
        """The relative error that the dilation may add over these steps. If ``loud``, warn of a large one."""
        return 0.0

    def identity(self) -> object:
        """Its part of the fingerprint by which a stream's folder is known again."""
        return self.chain

    def for_steps(self, steps: int) -> Self:
        """The dilation with its open choices made, for circuits of so many steps."""
        return self

    def most_runs(self, size: int, steps: int) -> int:
        """The largest batch worth building, if that is less than the device's state allows."""
        return sys.maxsize


@dataclass(frozen=True)
class Circuit:
    """A batch of runs that share their layout of gates: a first state, then steps.

    Attributes:
        initial: ``(batch, 2**system)`` with the chain at rest, or ``(batch, 2**chain, 2**system)`` to
            resume between refreshes. It need not be normalised, but no row may be zero.
        even_index: Promise that all wires after the flag start evenly spread, which spares gates.
    """

    dilation: Registers
    initial: Tensor
    steps: Sequence[Step]
    even_index: bool = False

    @property
    def qubits(self) -> int:
        return self.dilation.qubits(self.initial.shape[-1])

    @property
    def needs_gradient(self) -> bool:
        tensors = [self.initial, *(tensor for step in self.steps for tensor in step.tensors())]
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)

    def wiring(self, labels: Sequence[object] | None = None) -> Wiring:
        return self.dilation.wiring(self.initial.shape[-1], labels)

    def operations(self, wiring: Wiring) -> list[Operator]:
        """Build the operations, and queue them if a QNode is recording."""
        state = self.initial.flatten(1)
        state = state / torch.linalg.vector_norm(state, dim=1, keepdim=True)
        start = self.dilation.prepare(state.squeeze(0), wiring, self.even_index)
        return [start, *(op for step in self.steps for op in step.operations(wiring))]

    def log_scale(self) -> Tensor:
        """The log of the factor that gives the device's amplitudes their true size, ``(batch,)``."""
        norm = torch.linalg.vector_norm(self.initial.flatten(1), dim=1)
        return norm.log() + sum(step.log_shift() for step in self.steps)

    def log_rescaling(self) -> Tensor | float:
        return sum(step.log_rescaling() for step in self.steps)

    def log_success(self, amplitudes: Tensor) -> Tensor:
        """The log probability of passing every postselection, from the projector form's final amplitudes."""
        return 2 * (torch.linalg.vector_norm(amplitudes.flatten(1), dim=-1).log() - self.log_rescaling())


def padded(values: Tensor, fill: float = 0.0) -> Tensor:
    """Lengthen the last axis to a power of two, so that qubits can index it."""
    size = values.shape[-1]
    return pad(values, (0, 2 ** (size - 1).bit_length() - size), value=fill)

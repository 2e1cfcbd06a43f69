"""Steps of an SDE that are a list of small operations, each on the few wires that it concerns.

The paper's step for full matrices is one :class:`PaperStep`. Every other step of :func:`solve` is a
:class:`LocalStep`: those of the compact dilation, and those of coefficients that are given as operators.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import pennylane as qp
import torch
from pennylane.operation import Operator
from pennylane.wires import Wires
from torch import Tensor

from qdiffuse.circuits.circuit import Step, Wiring


class Part(ABC):
    """A factor of a step's map, for a batch of runs. Its *places* count the system's wires from 0."""

    @abstractmethod
    def operations(self, wiring: Wiring) -> list[Operator]:
        """Build the operations. A batch of one loses its axis."""

    @property
    @abstractmethod
    def layout(self) -> Hashable:
        """Equal for parts whose gates differ only in their angles."""

    @abstractmethod
    def matrix(self, qubits: int) -> Tensor:
        """The map that a batch of one aims at, as a matrix on the whole system."""

    @abstractmethod
    def log_rescaling(self) -> Tensor | float:
        """The log of the factor by which that map exceeds what the gates and postselections apply."""

    @abstractmethod
    def log_least_gain(self) -> float:
        """The log of a number below which that map shrinks no unit vector."""

    @abstractmethod
    def on_flag_zero(self) -> Self:
        """See :meth:`Step.on_flag_zero`."""

    @property
    def measures(self) -> bool:
        return True

    def stages(self) -> list[Self]:
        """The same part as several, none of which uses a wire again once it is measured."""
        return [self]

    def select(self, row: int) -> Self:
        return self

    def tensors(self) -> list[Tensor]:
        return []


@dataclass(frozen=True)
class MatrixPart(Part):
    """A part that applies one small matrix to the wires at ``places``."""

    places: tuple[int, ...]

    @abstractmethod
    def small(self) -> Tensor:
        """The matrix of a batch of one."""

    def matrix(self, qubits: int) -> Tensor:
        return torch.as_tensor(qp.math.expand_matrix(self.small().numpy(), self.places, range(qubits)))

    def log_least_gain(self) -> float:
        return float(torch.linalg.svdvals(self.small())[-1].log())

    def targets(self, wiring: Wiring) -> Wires:
        return wiring.system.subset(self.places)

    def flagged_places(self) -> tuple[int, ...]:
        return 0, *(place + 1 for place in self.places)


@dataclass(frozen=True)
class LocalStep(Step):
    """Parts in the order in which they act, on a system of so many ``qubits``.

    Attributes:
        shift: See :meth:`Step.log_shift`.
        at_rest: See :attr:`Step.ends_at_rest`. A step that ends so closes a segment.
    """

    parts: Sequence[Part]
    qubits: int
    shift: float = 0.0
    at_rest: bool = True

    def operations(self, wiring: Wiring) -> list[Operator]:
        return [op for part in self.parts for op in part.operations(wiring)]

    def blocks(self, exact: bool = False) -> Tensor:
        total = torch.eye(2**self.qubits, dtype=torch.complex128)
        for part in self.parts:
            total = part.matrix(self.qubits).to(total) @ total
        return total[None]

    def select(self, row: int) -> Self:
        return replace(self, parts=[part.select(row) for part in self.parts])

    def tensors(self) -> list[Tensor]:
        return [tensor for part in self.parts for tensor in part.tensors()]

    def on_flag_zero(self) -> Self:
        return replace(self, parts=[part.on_flag_zero() for part in self.parts], qubits=self.qubits + 1)

    @property
    def refreshes(self) -> int:
        return int(self.at_rest)

    @property
    def ends_at_rest(self) -> bool:
        return self.at_rest

    def stages(self) -> list[Self]:
        groups: list[list[Part]] = [[]]
        for part in (stage for whole in self.parts for stage in whole.stages()):
            if part.measures and any(earlier.measures for earlier in groups[-1]):
                groups.append([])
            groups[-1].append(part)
        return [replace(self, parts=parts, shift=0.0 if k else self.shift) for k, parts in enumerate(groups)]

    def log_shift(self) -> float:
        return self.shift

    def log_rescaling(self) -> Tensor | float:
        return sum(part.log_rescaling() for part in self.parts)

    def log_least_gain(self) -> float:
        return sum(part.log_least_gain() for part in self.parts)

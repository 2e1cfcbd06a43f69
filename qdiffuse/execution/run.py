"""The one interface between a method and all that runs, counts, draws, amplifies or exports its circuits."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import pennylane as qp
import torch
from pennylane.operation import Operator
from pennylane.wires import Wires
from torch import Tensor

from qdiffuse.execution.gate_by_gate import real_gates
from qdiffuse.readout.budget import ShotBudget
from qdiffuse.readout.reading import Counts, Reading


class Run(ABC):
    """A batch of circuits, one for each row, which know how to read their own result.

    Only :meth:`amplitudes`, :meth:`read_amplitudes` and :meth:`select` take more than one row. The defaults
    suit a single circuit that cannot be cut.

    Attributes:
        name: What an error message calls it.
        keeps_shots: Whether it reads each accepted shot by itself, and not only how often each outcome came.
        drawn_step: The index of the step that ``qdiffuse draw`` shows.
        affine: The ``AffineRun`` that it was made from, if any. Amplification needs one.
    """

    name: ClassVar[str] = "this run"
    keeps_shots: ClassVar[bool] = False
    drawn_step: ClassVar[int] = 0
    affine: Any = None

    # What the circuit is.

    @property
    @abstractmethod
    def qubits(self) -> int:
        """The width of its real gates."""

    @abstractmethod
    def operations(self, wires: Sequence[Any]) -> list[Operator]:
        """Build the operations on these ``qubits`` wires, and queue them if a QNode is recording."""

    @abstractmethod
    def system(self, wires: Sequence[Any]) -> Wires:
        """Those of the wires that a readout counts."""

    @property
    def bases(self) -> str:
        """A letter for each circuit of a readout: the basis, Z, X or Y, of the first system wire."""
        return "Z"

    def __len__(self) -> int:
        return 1

    def select(self, row: int) -> Self:
        return self

    # The projector form.

    @abstractmethod
    def amplitudes(self, device: qp.devices.Device) -> Tensor:
        """Run it with projectors, and return the system's amplitudes where every postselection succeeds."""

    @abstractmethod
    def read_amplitudes(self, amplitudes: Tensor) -> Reading: ...

    @property
    def needs_gradient(self) -> bool:
        return False

    @property
    def torch_device(self) -> torch.device:
        """Where its readings belong."""
        return torch.device("cpu")

    # The forms that really measure.

    def measured(self) -> "Run":
        """The same run, with all that it needs to be read from counts. The methods below apply to that."""
        return self

    @abstractmethod
    def read_counts(self, counts: Counts) -> Reading: ...

    @qp.QueuingManager.stop_recording()
    def gates(self, device: qp.devices.Device) -> list[Operator]:
        """Gates that the device takes as they are, and mid-circuit measurements."""
        return real_gates(self.operations(wires_on(device, self.qubits)))

    @property
    def can_be_cut(self) -> bool:
        """Whether the system can be read out after each step and prepared again, as in the stepwise form."""
        return False

    @property
    def passes_often(self) -> bool:
        """Whether enough shots pass all of it for the deferred form to be worth its wires."""
        return True

    def parts(self, stepwise: bool) -> list[Self]:
        """The runs between one readout and the next, or an error. Each starts as :meth:`following` says."""
        if stepwise:
            raise ValueError(f"{self.name} is one circuit, so it has no stepwise form: leave form unset")
        return [self]

    def following(self, earlier: Reading | None) -> Self:
        """This part, started from what the one before it was read as."""
        return self

    def shots(self, usual: int) -> int:
        """The shots to take of each of its circuits, if the backend's are ``usual``."""
        return usual

    def check_shots(self, shots: int | None) -> None:
        """Refuse shots, or their absence, for a reason that :meth:`budget` does not know."""
        return

    def is_foreign(self, counts: Counts) -> bool:
        """Whether counts that came from elsewhere cannot be this run's, whatever the noise."""
        return False

    # Costs and pictures.

    @staticmethod
    @abstractmethod
    def budget(runs: Sequence[Any], stepwise: bool) -> ShotBudget:
        """Forecast the shots for the runs of one sample, which are all of this kind."""

    def log_success(self) -> float:
        """The log probability that a noiseless device accepts one of its shots."""
        return self.budget([self], stepwise=False).log_success

    @abstractmethod
    def log_growth(self, advance: Callable[[], object]) -> tuple[Tensor, float]:
        """The log of each segment's growth factor, and the log success. It calls ``advance`` for each."""

    @abstractmethod
    def drawing(self) -> tuple[list[str], list[Operator], str]:
        """A name for each wire, the operations of one step on those, and what each operation does."""


@dataclass(frozen=True)
class Needs:
    """What a backend is fitted to. The sizes are known before any circuit is built.

    Attributes:
        qubits: The width of a circuit.
        hops: The most hops in one.
        typical: Gives the runs of a typical row. The projector form does not ask for them.
        flag: The qubits that :meth:`Run.measured` adds.
        held: The qubits that a plain simulator holds without shots, if those are fewer.
        advice: How to need less memory.
    """

    qubits: int
    hops: int
    typical: Callable[[], Sequence[Run]] = tuple
    flag: int = 0
    held: int | None = None
    advice: str | None = None


def wires_on(device: qp.devices.Device, qubits: int) -> list[Any]:
    """The device's wires, or 0, 1, 2 and so on, then made-up labels for those that it will not be given."""
    labels = list(device.wires or range(qubits))[:qubits]
    return labels + [("unheld", place) for place in range(len(labels), qubits)]

"""A segment's unitary block encoding, read off the decompositions of its operations."""

import math
from collections.abc import Sequence
from itertools import count, groupby
from typing import Any

import pennylane as qp
import torch
from pennylane.operation import Operator
from pennylane.ops import MidMeasure
from pennylane.wires import Wires

from qdiffuse.amplification.query import GateList, Query
from qdiffuse.base.checks import finite_array
from qdiffuse.circuits.operation import StepOperation
from qdiffuse.circuits.prepare import Prepare
from qdiffuse.circuits.refresh import Refresh
from qdiffuse.circuits.weak_step import WeakStep


class Segment:
    """Operations that end in a refresh, as one unitary U whose block ⟨0|U|0⟩ is their postselected map.

    U starts by preparing |r⟩, and stops short of the closing measurements. A measurement whose wires are
    used again is written on a new flag qubit instead.

    Args:
        operations: Hopping layers, weak steps, refreshes and any unitary gates. The last must be a mode or
            site refresh, since the paper's window refresh does not return the chain to one state.

    Attributes:
        system: The wires that hold the state, in the order in which the operations first use them.
        work: The other wires. They start in |0⟩, and the segment succeeds if they all end in it.
        overhead: The factor by which success falls short of the growth: P_win for each refresh, and 1/α²
            for each weak step.

    >>> import qdiffuse as qd
    >>> chain = qd.design_chain()
    >>> hop = qd.HoppingLayer([-0.5, 0.1], chain=chain, wires=range(5))
    >>> Segment([hop, qd.Refresh(chain, range(4))]).system
    Wires([4])
    """

    def __init__(self, operations: Sequence[Operator]) -> None:
        operations = _checked(operations)
        self.chain = operations[-1].chain
        self.overhead = math.prod(map(_overhead, operations))
        with qp.QueuingManager.stop_recording():
            flat = [gate for op in operations for gate in _opened(op)]
            *runs, reopening = (list(run) for _, run in groupby(flat, lambda op: isinstance(op, MidMeasure)))
            self.wires = Wires.all_wires([op.wires for op in operations])
            gates, measured = reopening, []
            for index, run in enumerate(runs):
                if not isinstance(run[0], MidMeasure):
                    gates += run
                    continue
                wires = [wire for op in run for wire in op.wires]
                measured += wires
                if any(wire in wires for later in runs[index + 1 :] for op in later for wire in op.wires):
                    (flag,) = self.spare_wires("flag", 1)
                    self.wires += Wires(flag)
                    measured.append(flag)
                    gates += [qp.X(flag), qp.ctrl(qp.X(flag), wires, control_values=[0] * len(wires))]
        self.gates = GateList(gates)
        self.work = Wires(list(dict.fromkeys(measured)))
        self.system = Wires([wire for wire in self.wires if wire not in self.work])
        if not self.system:
            raise ValueError("operations must act on a system, but they only touch the chain and the ancilla")

    def spare_wires(self, name: str, number: int) -> list[str]:
        """Labels that the segment does not use."""
        labels = (label for index in count() if (label := f"{name}{index}") not in self.wires)
        return [next(labels) for _ in range(number)]

    def preparation(self, state: Any) -> Prepare:
        """The operation that takes the system from |0⟩ to ``state``, normalised."""
        vector = finite_array("state", state, (2 ** len(self.system),), real=False).detach()
        if not vector.any():
            raise ValueError("state must not be zero")
        with qp.QueuingManager.stop_recording():
            return Prepare(vector / torch.linalg.vector_norm(vector), self.chain, self.system)

    def query(self, state: Any = None) -> Query:
        """U, after the preparation of ``state`` if one is given."""
        if state is None:
            return Query(self.gates)
        return Query(GateList(self.preparation(state).decomposition() + self.gates.gates))


def checked_segment(segment: Any) -> Segment:
    if not isinstance(segment, Segment):
        raise ValueError(f"segment must be a qdiffuse.amplification.Segment, got {type(segment).__name__}")
    return segment


def _checked(operations: Any) -> list[Operator]:
    if not isinstance(operations, Sequence) or not all(isinstance(op, Operator) for op in operations):
        raise ValueError(f"operations must be a list of PennyLane operations, got {operations!r}")
    last = operations[-1] if operations else None
    if not isinstance(last, Refresh) or last.hyperparameters["kind"] == "window":
        raise ValueError(f"operations must end in a mode or site Refresh, got {last!r}")
    for op in operations:
        if isinstance(op, Prepare | MidMeasure | qp.operation.StatePrepBase | qp.operation.Channel):
            raise ValueError(f"operations must be those of a step, or unitary gates; got {op.name}")
        if op.batch_size is not None:
            raise ValueError(f"operations must not be batched, but {op.name} holds {op.batch_size} runs")
    return list(operations)


def _opened(op: Operator) -> list[Operator]:
    return op.decomposition() if isinstance(op, StepOperation) else [op]


def _overhead(op: Operator) -> float:
    if isinstance(op, Refresh):
        return op.chain.overlap(op.hyperparameters["kind"]) ** 2
    if isinstance(op, WeakStep):
        weights = op.tensors()[1][0].detach().abs().square()
        return float(weights[0] / weights.sum())
    return 1.0

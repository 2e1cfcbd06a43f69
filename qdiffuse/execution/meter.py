"""Running a circuit with real measurements, and counting the shots that pass them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qp
import torch
from numpy.typing import NDArray
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.wires import Wires
from pennylane_lightning.lightning_qubit import LightningQubit
from torch import Tensor

from qdiffuse.circuits.circuit import Circuit, Wiring
from qdiffuse.circuits.deferred import deferred
from qdiffuse.circuits.multiplexer import MultiplexedRotation
from qdiffuse.circuits.operation import BlockGate
from qdiffuse.execution.devices import execute_batch, is_plain, seeded, takes_batches
from qdiffuse.execution.gate_by_gate import real_gates
from qdiffuse.execution.projector import dense_gate, fast_gate

_CHUNK_BITS = 2**23  # A device returns 8 bytes for each wire of each shot, so long counts go in parts.
_JOB_BITS, _JOB_GATES = 2**26, 10**6  # A batch with more of either takes too much memory, and is split.
FLAG_GATES = {"Z": (), "X": (qp.Hadamard,), "Y": (qp.S, qp.Hadamard)}
_DENSE_QUBITS = 11  # The widest circuit that default.mixed, which takes no sparse matrix, gets as matrices.


@dataclass(frozen=True)
class Meter:
    """How one sample's circuits are measured.

    Attributes:
        shots: The shots of each circuit, or None for exact probabilities.
        method: The device's ``mcm_method``, or None to measure everything at the end.
        seeds: Gives a seed to each execution in turn.
    """

    device: qp.devices.Device
    shots: int | None
    method: str | None
    seeds: np.random.Generator

    def request(self, circuit: Circuit, settings: str) -> "Request":
        """Ask for a batch of one to be read with the flag in each of these bases."""
        wiring = circuit.wiring(self.device.wires)
        return Request(self, self._gates(circuit, wiring), wiring.system, settings)

    def _gates(self, circuit: Circuit, wiring: Wiring) -> Sequence[Operator]:
        return device_gates(circuit, wiring, self.device)

    def execute(self, tapes: Sequence[QuantumScript], seed: int) -> Sequence[Any]:
        """The result of each tape. That of a tape whose shots are all discarded has no axis."""
        mode = "hw-like" if self.method and self.shots else None
        try:
            with seeded(self.device, seed):
                return execute_batch(self.device, tapes, mcm_method=self.method, postselect_mode=mode)
        except ValueError as error:
            # When every shot is discarded, tree traversal fails in this way, and the other methods give NaN.
            if not (self.shots and self.method == "tree-traversal" and "at least one array" in str(error)):
                raise
        if len(tapes) == 1:
            return [np.nan]
        return [self.execute([tape], seed + place)[0] for place, tape in enumerate(tapes)]


@dataclass(frozen=True)
class Request:
    """The circuits of one readout, which differ only in how they read the flag.

    Attributes:
        gates: Gates that the device takes as they are, and mid-circuit measurements.
        system: The wires to read, the flag first.
        settings: A letter for each circuit: the basis, Z, X or Y, in which the flag is read.
    """

    meter: Meter
    gates: Sequence[Operator]
    system: Wires
    settings: str

    def executions(self, counts: NDArray[np.float64]) -> Iterator["_Execution"]:
        """The tapes to run, each with the row of ``counts`` that its outcomes go to."""
        meter, gates, zeros = self.meter, self.gates, Wires([])
        if meter.method is None:
            gates, zeros = deferred(gates, self.system, meter.device.wires)
        wires, shots = zeros + self.system, meter.shots
        chunk = _CHUNK_BITS // len(wires)
        for setting, row in zip(self.settings, counts, strict=True):
            turned = [*gates, *(gate(self.system[:1]) for gate in FLAG_GATES[setting])]
            for part in (min(chunk, shots - done) for done in range(0, shots, chunk)) if shots else [None]:
                measurement = qp.sample(wires=wires) if shots else qp.probs(wires)
                tape = QuantumScript(turned, [measurement], shots=part, trainable_params=[])
                yield _Execution(meter, tape, int(meter.seeds.integers(2**62)), row)


@dataclass(frozen=True)
class _Execution:
    meter: Meter
    tape: QuantumScript
    seed: int
    counts: NDArray[np.float64]

    @property
    def width(self) -> int:
        return len(self.tape.measurements[0].wires)

    @cached_property
    def load(self) -> float:
        """The share of a job that it fills."""
        return max(self.width * (self.tape.shots.total_shots or 0) / _JOB_BITS, len(self.tape) / _JOB_GATES)

    def add(self, result: NDArray[Any]) -> None:
        """The wires that must read 0 come first, so the accepted outcomes are the lowest."""
        outcomes = len(self.counts)
        if not self.tape.shots:
            self.counts[:] = result[:outcomes]
        elif result.ndim:
            bits = result.reshape(-1, self.width).astype(np.int64, copy=False)
            found = bits @ 2 ** np.arange(self.width)[::-1]
            self.counts[:] += np.bincount(found[found < outcomes], minlength=outcomes)


@qp.QueuingManager.stop_recording()
def count_all(requests: Iterable[Request]) -> list[Tensor]:
    """Run independent readouts in as few jobs as their device allows. Their meters differ only in seeds.

    Returns:
        For each, the share of all shots that are accepted and give each outcome, ``(settings, 2**system)``.
        Without shots, mid-circuit postselection gives shares of the accepted shots instead.
    """
    tables = []
    waiting: list[_Execution] = []
    for request in requests:
        counts = np.zeros((len(request.settings), 2 ** len(request.system)))
        tables.append((counts, request.meter.shots or 1))
        room = 1 if takes_batches(request.meter.device) else 0
        for execution in request.executions(counts):
            if execution.load + sum(one.load for one in waiting) > room:
                _submit(waiting)
            waiting.append(execution)
    _submit(waiting)
    return [torch.from_numpy(counts / shots) for counts, shots in tables]


def _submit(waiting: list[_Execution]) -> None:
    """Run the executions as one job, and empty the list."""
    if waiting:
        results = waiting[0].meter.execute([one.tape for one in waiting], waiting[0].seed)
        for execution, result in zip(waiting, results, strict=True):
            execution.add(np.asarray(result))
    waiting.clear()


def device_gates(circuit: Circuit, wiring: Wiring, device: qp.devices.Device) -> list[Operator]:
    """A batch of one as one- and two-qubit gates and mid-circuit measurements.

    PennyLane's own simulators, unless a noise model or a subclass has changed them, cannot tell thousands of
    such gates from the few unitaries that they multiply to, and are given those.
    """
    sparse = type(device) in (LightningQubit, qp.devices.DefaultQubit)
    dense = is_plain(device) and device.name == "default.mixed" and circuit.qubits <= _DENSE_QUBITS
    with qp.QueuingManager.stop_recording():
        operations = circuit.operations(wiring)
        if not (sparse or dense):
            return real_gates(operations)
        # Tree traversal on default.qubit loses the wires that a first StatePrep leaves out.
        wires = wiring.wires if sparse else operations[0].wires
        state = operations[0].amplitudes()[0].numpy(force=True)
        gates = [qp.StatePrep(np.pad(state, (0, 2 ** len(wires) - len(state))), wires)]
        for op in operations[1:]:
            for gate in _multiplied(op):
                if isinstance(gate, BlockGate):
                    gate = fast_gate(gate, Wires([])) if sparse else dense_gate(gate)
                gates.append(gate)
        return gates


def _multiplied(op: Operator) -> Iterator[BlockGate | Operator]:
    """An operation of a step as unitary block gates and measurements."""
    for gate in op.measured_gates():
        yield from gate.projector_gates() if isinstance(gate, MultiplexedRotation) else [gate]

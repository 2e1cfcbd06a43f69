"""Running a circuit with real measurements, and counting the shots that pass them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qp
import torch
from numpy.typing import NDArray
from pennylane.operation import Operator
from pennylane.wires import Wires
from pennylane_lightning.lightning_qubit import LightningQubit
from torch import Tensor

from qdiffuse.circuits.circuit import Circuit, Wiring
from qdiffuse.circuits.multiplexer import MultiplexedRotation
from qdiffuse.circuits.operation import BlockGate
from qdiffuse.execution.devices import execute, is_plain, seeded
from qdiffuse.execution.gate_by_gate import real_gates
from qdiffuse.execution.projector import dense_gate, fast_gate

_CHUNK_BITS = 2**23  # A device returns 8 bytes for each wire of each shot, so long counts go in parts.
_FLAG_GATES = {"Z": (), "X": (qp.Hadamard,), "Y": (qp.S, qp.Hadamard)}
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

    def frequencies(self, circuit: Circuit, settings: str) -> Tensor:
        """The share of all shots that are accepted and give each outcome, ``(settings, 2**system)``.

        Without shots, mid-circuit postselection gives shares of the accepted shots instead.

        Args:
            circuit: A batch of one.
            settings: A letter for each circuit to run: the basis, Z, X or Y, in which the flag is read.
        """
        wiring = circuit.wiring(self.device.wires)
        return self.count(self._gates(circuit, wiring), wiring.system, settings)

    def count(self, gates: Sequence[Operator], system: Wires, settings: str) -> Tensor:
        """:meth:`frequencies` for gates that need no expanding. ``system`` begins with the flag."""
        zeros = Wires([])
        if self.method is None:
            gates, zeros = measured_last(gates)
        rows = []
        with qp.QueuingManager.stop_recording():
            for setting in settings:
                turned = [*gates, *(gate(system[:1]) for gate in _FLAG_GATES[setting])]
                rows.append(self._shares(turned, zeros + system, 2 ** len(system)))
        return torch.as_tensor(np.stack(rows), dtype=torch.float64)

    def _gates(self, circuit: Circuit, wiring: Wiring) -> Sequence[Operator]:
        return device_gates(circuit, wiring, self.device)

    def _shares(self, gates: Sequence[Operator], wires: Wires, outcomes: int) -> NDArray[Any]:
        """The wires that must read 0 come first, so the accepted outcomes are the lowest."""
        if self.shots is None:
            return np.asarray(self._execute(gates, qp.probs(wires), None))[:outcomes]
        counts, chunk = np.zeros(outcomes, np.int64), _CHUNK_BITS // len(wires)
        places = 2 ** np.arange(len(wires))[::-1]
        for done in range(0, self.shots, chunk):
            found = self._bits(gates, wires, min(chunk, self.shots - done)) @ places
            counts += np.bincount(found[found < outcomes], minlength=outcomes)
        return counts / self.shots

    def _bits(self, gates: Sequence[Operator], wires: Wires, shots: int) -> NDArray[np.int64]:
        """A row for each shot that no mid-circuit measurement discarded."""
        none = np.zeros((0, len(wires)), np.int64)
        try:
            bits = np.asarray(self._execute(gates, qp.sample(wires=wires), shots))
        except ValueError as error:
            # When every shot is discarded, tree traversal fails in this way, and the other methods give NaN.
            if self.method == "tree-traversal" and "at least one array" in str(error):
                return none
            raise
        return none if bits.ndim == 0 else bits.reshape(-1, len(wires)).astype(np.int64, copy=False)

    def _execute(self, gates: Sequence[Operator], measurement: Any, shots: int | None) -> Any:
        tape = qp.tape.QuantumScript(gates, [measurement], shots=shots, trainable_params=[])
        mode = "hw-like" if self.method and shots else None
        with seeded(self.device, int(self.seeds.integers(2**62))):
            return execute(self.device, tape, mcm_method=self.method, postselect_mode=mode)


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


def measured_last(gates: Sequence[Operator]) -> tuple[list[Operator], Wires]:
    """Move a stage's measurements to its end: return the gates that remain, and the wires that must read 0.

    What follows a measurement on its wire only readies it for the next step, and is left out.
    """
    kept: list[Operator] = []
    measured: dict[object, None] = {}
    for op in gates:
        used = [wire in measured for wire in op.wires]
        if not any(used) and isinstance(op, qp.ops.MidMeasure):
            measured[op.wires[0]] = None
        elif not any(used):
            kept.append(op)
        elif isinstance(op, qp.ops.MidMeasure) or not all(used):
            raise ValueError(f"{op} uses a measured wire again, so the measurement cannot move to the end")
    return kept, Wires(list(measured))

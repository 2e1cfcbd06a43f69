"""From a circuit's PennyLane operations to OpenQASM 3 programs, one for each basis of the flag."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import pennylane as qp
from pennylane.operation import Operator
from pennylane.wires import Wires

from qdiffuse.circuits.deferred import deferred
from qdiffuse.circuits.recipes import MEASURE, is_recorded
from qdiffuse.execution.meter import FLAG_GATES
from qdiffuse.hardware.heavy_hex import fits_heavy_hex, on_heavy_hex

PROGRAM_FORMS = ("measure", "deferred")
LAYOUTS = ("heavy-hex", "plain")
# The gates of OpenQASM's standard library that programs use. Any other operation is decomposed into them.
_QASM_NAMES = {
    **{"RX": "rx", "RY": "ry", "RZ": "rz", "PhaseShift": "p", "CNOT": "cx", "CZ": "cz"},
    **{"Hadamard": "h", "PauliX": "x", "PauliY": "y", "PauliZ": "z", "S": "s", "T": "t"},
}


@dataclass(frozen=True)
class Program:
    """One- and two-qubit gates and postselections on the wires 0, 1, 2 and so on, then a readout.

    Its one classical register, read as a binary number with c[0] as the lowest bit, holds the system's basis
    state in its low bits, then the recorded measurements, and the postselections above those. So a shot is
    accepted if that number is below ``2**kept_bits``. Only a recorded wire needs a reset.

    Attributes:
        system: The wires that hold the result, the flag first.
        zeros: The wires that are postselected at the end.
        records: Those that are recorded at the end.
        layout: One of ``LAYOUTS``.
    """

    gates: Sequence[Operator]
    system: Wires
    zeros: Wires
    records: Wires
    layout: str

    @classmethod
    def of(
        cls, operations: Sequence[Operator], system: Wires, form: str = "measure", layout: str | None = None
    ) -> Self:
        """Expand any operations. A ``layout`` of None is heavy-hex where they allow it."""
        fits = form == "measure" and fits_heavy_hex(operations)
        layout = layout or ("heavy-hex" if fits else "plain")
        zeros = records = Wires([])
        if layout == "heavy-hex":
            if not fits:
                raise ValueError(
                    "layout='heavy-hex' needs a mixture in the compact dilation and the measure form: use "
                    "layout='plain', and leave the routing to the device's compiler"
                )
            operations, system, zeros = on_heavy_hex(operations, system)
        gate_set = {*_QASM_NAMES, MEASURE, "GlobalPhase"}
        (tape,), _ = qp.decompose(qp.tape.QuantumScript(operations), gate_set=gate_set)
        gates = [gate for gate in tape.operations if gate.name != "GlobalPhase"]
        if form == "deferred":
            gates, zeros, records = deferred(gates, system)
        return cls(gates, system, zeros, records, layout)

    @cached_property
    def qubits(self) -> int:
        return 1 + max(
            *self.system, *self.zeros, *self.records, *(wire for gate in self.gates for wire in gate.wires)
        )

    @cached_property
    def kept_bits(self) -> int:
        return len(self.system) + len(self.records) + sum(map(is_recorded, self.gates))

    @cached_property
    def bits(self) -> int:
        postselections = sum(gate.name == MEASURE and not is_recorded(gate) for gate in self.gates)
        return self.kept_bits + len(self.zeros) + postselections

    @property
    def two_qubit_gates(self) -> int:
        return sum(len(gate.wires) == 2 for gate in self.gates)

    def qasm(self, basis: str) -> str:
        """The program that reads the flag in the basis Z, X or Y."""
        lines = [
            "OPENQASM 3.0;",
            'include "stdgates.inc";',
            f"qubit[{self.qubits}] q;",
            f"bit[{self.bits}] c;",
        ]
        checks = iter(range(self.kept_bits, self.bits))
        records = reversed(range(len(self.system), self.kept_bits))
        for gate in (*self.gates, *(turn(self.system[0]) for turn in FLAG_GATES[basis])):
            if is_recorded(gate):
                lines += [_measure(next(records), gate.wires[0]), f"reset q[{gate.wires[0]}];"]
            else:
                lines.append(
                    _measure(next(checks), gate.wires[0]) if gate.name == MEASURE else _statement(gate)
                )
        lines += map(_measure, records, self.records)
        lines += map(_measure, checks, self.zeros)
        lines += (_measure(bit, wire) for bit, wire in enumerate(self.system[::-1]))
        return "\n".join(lines) + "\n"


def _statement(gate: Operator) -> str:
    angle = "".join(f"({float(value)!r})" for value in gate.data)
    return f"{_QASM_NAMES[gate.name]}{angle} {', '.join(f'q[{wire}]' for wire in gate.wires)};"


def _measure(bit: int, wire: int) -> str:
    return f"c[{bit}] = measure q[{wire}];"

"""The ways in which vendors spell OpenQASM."""

from collections.abc import Mapping
from dataclasses import dataclass

# The gates that programs use, by their names in OpenQASM's standard library. All else is decomposed.
GATES = {
    **{"RX": "rx", "RY": "ry", "RZ": "rz", "PhaseShift": "p", "CNOT": "cx", "CZ": "cz"},
    **{"Hadamard": "h", "PauliX": "x", "PauliY": "y", "PauliZ": "z", "S": "s", "T": "t"},
}
_WITHOUT_P = GATES | {"PhaseShift": "rz"}  # The two differ by a global phase, and every machine has rz.


@dataclass(frozen=True)
class Dialect:
    """Templates for a program's statements.

    Attributes:
        head: The first lines. They declare registers of ``qubits`` and ``bits``, or each of those ``alone``.
        lowest_first: Whether the vendor's bit strings begin with c[0].
    """

    head: str
    gates: Mapping[str, str]
    qubit: str = "q[{}]"
    measure: str = "c[{bit}] = measure {qubit};"
    lowest_first: bool = False

    def opening(self, qubits: int, bits: int) -> str:
        alone = [*(f"qubit q{k};" for k in range(qubits)), *(f"output bit c{k};" for k in range(bits))]
        return self.head.format(qubits=qubits, bits=bits, alone="\n".join(alone))


_REGISTERS = "qubit[{qubits}] q;\nbit[{bits}] c;"
DIALECTS = {
    "qasm3": Dialect('OPENQASM 3.0;\ninclude "stdgates.inc";\n' + _REGISTERS, GATES),
    "qasm2": Dialect(
        'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[{qubits}];\ncreg c[{bits}];',
        _WITHOUT_P,
        measure="measure {qubit} -> c[{bit}];",
    ),
    "braket": Dialect("OPENQASM 3.0;\n" + _REGISTERS, _WITHOUT_P | {"CNOT": "cnot"}, lowest_first=True),
    # qp.from_qasm3 takes no include and no cnot, and cannot measure a qubit of a register.
    "pennylane": Dialect(
        "OPENQASM 3.0;\n{alone}", GATES, "q{}", "c{bit} = measure {qubit};", lowest_first=True
    ),
}

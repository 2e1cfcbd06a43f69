"""A quick simulator of one of Qiskit's fake backends, for programs that postselect in mid-circuit.

Aer runs such a program shot by shot. This evolves its density matrix once, and keeps the branch in which all
postselections read 0. The errors are Aer's own for the backend: those of each gate and readout, and the
relaxation of a qubit that waits. It imports nothing from qdiffuse.
"""

import warnings
from collections.abc import Sequence
from functools import cache

import numpy as np
from qiskit import QuantumCircuit, qasm3, transpile
from qiskit.quantum_info import SuperOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import thermal_relaxation_error
from qiskit_aer.noise.device import basic_device_gate_errors
from scipy.linalg import fractional_matrix_power


class NoisyDevice:
    def __init__(self, backend) -> None:
        self.backend, self.target = backend, backend.target
        errors = basic_device_gate_errors(target=self.target)
        self.gate_errors = {(name, tuple(qubits)): error for name, qubits, error in errors}
        self._gate_noise, self._relaxation = cache(self._gate_noise), cache(self._relaxation)

    def routed(self, programs: Sequence[str], seed: int = 0) -> list[QuantumCircuit]:
        """Transpiled as the docs show it, and scheduled, which writes each qubit's waits as delays."""
        with warnings.catch_warnings(action="ignore"):
            circuits = [qasm3.loads_experimental(text) for text in programs]
            options = {"optimization_level": 3, "scheduling_method": "alap", "seed_transpiler": seed}
            return transpile(circuits, self.backend, num_processes=1, **options)

    def shares(
        self,
        circuit: QuantumCircuit,
        system_bits: int,
        gate_scale: float = 1.0,
        ignored: int = 0,
        detuning: float = 0.0,
    ) -> np.ndarray:
        """The probability of each outcome of the lowest bits, with all higher bits reading 0.

        Args:
            gate_scale: A factor on the error rate of every gate.
            ignored: How many of the highest bits may read anything.
            detuning: The hertz by which every qubit turns about Z while it waits. An echo would undo that.
        """
        steps = [(step, tuple(circuit.find_bit(q).index for q in step.qubits)) for step in circuit.data]
        used = sorted({q for step, qubits in steps if step.name not in ("delay", "barrier") for q in qubits})
        state, read = np.zeros((2,) * 2 * len(used), complex), {}
        state.flat[0] = 1
        for step, qubits in steps:
            if step.name == "barrier" or qubits[0] not in used or qubits[0] in read.values():
                assert step.name in ("delay", "barrier"), "a qubit of the system is used after its readout"
                continue
            if step.name == "delay":
                turn = np.exp(2j * np.pi * detuning * step.operation.duration * self.target.dt)
                channel = self._relaxation(qubits[0], step.operation.duration) * [1, turn, 1 / turn, 1]
            elif step.name != "measure":
                unitary = step.operation.to_matrix()
                channel = self._gate_noise(step.name, qubits, gate_scale) @ np.kron(unitary.conj(), unitary)
            elif (bit := circuit.find_bit(step.clbits[0]).index) < system_bits:
                read[bit] = qubits[0]
                continue
            elif bit >= circuit.num_clbits - ignored:
                channel = np.diag([1, 0, 0, 1])
            else:
                right, wrong = self._confusion(qubits[0])[0]
                channel = np.diag([right, 0, 0, wrong])
            state = _applied(channel, state, [used.index(q) for q in qubits])
        shares = state.reshape(2 ** len(used), -1).diagonal().real.reshape((2,) * len(used))
        order = [used.index(read[bit]) for bit in reversed(range(system_bits))]
        shares = np.einsum(shares, range(len(used)), order)
        for axis, place in enumerate(order):
            shares = np.moveaxis(np.tensordot(self._confusion(used[place]), shares, (1, axis)), 0, axis)
        return shares.flatten().clip(min=0)

    def _gate_noise(self, name: str, qubits: tuple[int, ...], scale: float) -> np.ndarray:
        if (name, qubits) not in self.gate_errors:
            return np.eye(4 ** len(qubits))
        channel = SuperOp(self.gate_errors[name, qubits].to_quantumchannel()).data
        return channel if scale == 1 else fractional_matrix_power(channel, scale)

    def _relaxation(self, qubit: int, ticks: int) -> np.ndarray:
        times = self.target.qubit_properties[qubit]
        t1 = times.t1 or np.inf
        error = thermal_relaxation_error(t1, min(times.t2 or np.inf, 2 * t1), ticks * self.target.dt)
        return SuperOp(error.to_quantumchannel()).data

    def _confusion(self, qubit: int) -> np.ndarray:
        error = self.target["measure"][qubit,].error
        return np.array([[1 - error, error], [error, 1 - error]])

    def aer_counts(
        self, circuits: Sequence[QuantumCircuit], shots: int, seed: int = 0
    ) -> list[dict[str, int]]:
        """What Aer itself counts, shot by shot. It is spared the waits of the qubits that do nothing."""
        trimmed = [circuit.copy_empty_like() for circuit in circuits]
        for circuit, own in zip(circuits, trimmed, strict=True):
            used = {qubit for step in circuit.data if step.name != "delay" for qubit in step.qubits}
            for step in (step for step in circuit.data if step.qubits[0] in used):
                own.append(step)
        aer = AerSimulator.from_backend(self.backend, method="statevector", seed_simulator=seed)
        result = aer.run(trimmed, shots=shots).result()
        return [result.get_counts(place) for place in range(len(circuits))]


def _applied(channel: np.ndarray, state: np.ndarray, places: list[int]) -> np.ndarray:
    """Qiskit's channels index the column before the row, and the last qubit before the first."""
    axes = [place + offset for offset in (state.ndim // 2, 0) for place in reversed(places)]
    turned = np.tensordot(channel.reshape((2,) * 2 * len(axes)), state, (range(-len(axes), 0), axes))
    return np.moveaxis(turned, range(len(axes)), axes)


def drawn_counts(shares: np.ndarray, bits: int, shots: int, rng: np.random.Generator) -> dict[str, int]:
    """Counts as Qiskit gives them. All rejected shots get one outcome."""
    numbers = rng.multinomial(shots, np.append(shares, 1 - shares.sum()))
    return {f"{outcome:0{bits}b}": int(number) for outcome, number in enumerate(numbers) if number}

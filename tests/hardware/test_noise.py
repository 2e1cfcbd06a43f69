"""Exported programs under a fake backend's noise, on a smaller scale than the benchmark's."""

from qiskit_ibm_runtime.fake_provider import FakeKolkataV2, FakeMarrakesh

import qdiffuse as qd
from reference.noisy import NoisyDevice
from reference.trials.hardware import Digits, against_aer, gaussian


def test_digits_survive_the_noise_and_the_routing():
    device, digits = NoisyDevice(FakeMarrakesh()), Digits(5)
    circuits = device.routed(digits.job.qasm)
    found, warned = digits.read(digits.shares(device, circuits))
    assert 0.05 < digits.error(found) <= 0.25 and not warned
    assert 0.7 < found.coherence.mean() < 0.95
    unrouted = qd.resources(digits.job.model).two_qubit_gates
    assert max(circuit.count_ops()["cz"] for circuit in circuits) <= 1.7 * unrouted


def test_the_quick_simulator_counts_what_aer_does():
    device = NoisyDevice(FakeKolkataV2())  # Aer takes long to set up a larger one.
    right, gateless, _ = against_aer(device, qd.export(gaussian(2, 2), 1), 2, 10_000)
    assert right < 15 < gateless  # Chance takes χ² over 15 once in 200 times.

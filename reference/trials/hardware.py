"""Exported programs under the noise of Qiskit's fake backends."""

import warnings
from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit, qasm3, transpile
from qiskit.circuit.library import UCRYGate

import qdiffuse as qd
from reference.noisy import NoisyDevice, drawn_counts

SHOTS = 20_000


class Digits:
    """A job of `mnist-latent`, its exact samples, and their components' means."""

    def __init__(self, n: int, seed: int = 0, layout: str | None = None, steps: int = 4) -> None:
        model, given = (
            qd.load("mnist-latent"),
            {"seed": seed, "labels": [k % 10 for k in range(n)], "steps": steps},
        )
        self.job, self.exact = qd.export(model, n, layout=layout, **given), qd.sample(model, n, **given)
        still = np.zeros((steps + 1, *self.exact.codes.shape))
        self.means = qd.sample(model, n, latents=still[0], noise=still[1:], **given)
        self.system_bits = self.exact.qubits - 2

    def shares(self, device: NoisyDevice, circuits: Sequence[QuantumCircuit], **options: float) -> list:
        return [(device.shares(one, self.system_bits, **options), one.num_clbits) for one in circuits]

    def read(self, shares: list, shots: int = SHOTS) -> tuple[qd.SampleResult, bool]:
        """The samples, and whether qdiffuse warned that they mean nothing."""
        rng = np.random.default_rng(0)
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = self.job.read([drawn_counts(*one, shots, rng) for one in shares])
        return found, any("coherence" in str(one.message) for one in caught)

    def error(self, found: qd.SampleResult, dim: int | None = None) -> np.ndarray:
        misses, sizes = (
            (codes - self.exact.codes).norm(dim=dim) for codes in (found.codes, self.means.codes)
        )
        return (misses / sizes).numpy()

    def summary(self, found: qd.SampleResult) -> str:
        return (
            f"error {self.error(found):.3f} (worst sample {self.error(found, 1).max():.2f}); coherence "
            f"{found.coherence.mean():.2f}; {found.log_success.exp().mean():.1%} accepted"
        )


def loading_programs(ratios: np.ndarray) -> list[str]:
    """The simplest circuits to read a code from: it is drawn classically, and turned onto the flag."""
    circuit = QuantumCircuit(4, 4)
    circuit.h(range(3))
    circuit.append(UCRYGate(list(2 * np.arctan(ratios))), [3, 0, 1, 2])
    bases = [circuit, circuit.copy()]
    bases[1].h(3)
    for one in bases:
        one.measure(range(4), range(4))
    return [qasm3.dumps(transpile(one, basis_gates=["h", "ry", "cx"], optimization_level=0)) for one in bases]


def loading_error(device: NoisyDevice, digits: Digits, shots: int) -> float:
    """The error of the same codes, loaded directly. Their unit is twice the values' root mean square."""
    ratios, rng, found = (digits.exact.codes - digits.means.codes).numpy(), np.random.default_rng(0), []
    ratios = ratios / (2 * np.sqrt(np.mean(ratios**2)))
    for row in ratios:
        shares = [device.shares(one, 4) for one in device.routed(loading_programs(row))]
        z, x = (np.subtract(*rng.multinomial(shots, one / one.sum()).reshape(2, 8)) for one in shares)
        found.append(np.tan(np.arctan2(x, z) / 2))
    return float(np.linalg.norm(found - ratios) / np.linalg.norm(ratios))


def gaussian(size: int, steps: int) -> qd.DiffusionModel:
    """Its values are correlated. Independent ones all get the same hop, which Qiskit shortens."""
    root, schedule = np.random.default_rng(0).normal(size=(size, 2 * size)), qd.VESchedule(0.4, 5.0)
    model = qd.from_moments([1.0], [np.zeros(size)], [root @ root.T], schedule=schedule)
    model.steps = steps
    return model


def against_aer(device: NoisyDevice, job: qd.ExportedJob, system_bits: int, shots: int) -> list[float]:
    """χ² of Aer's accepted counts against the quick simulator: as it is, and with two faults put in.

    The faults, no gate errors and no waiting, show that the comparison can tell simulators apart.
    """
    (circuit,) = device.routed(job.qasm[1:2])
    (counts,), outcomes = device.aer_counts([circuit], shots), range(2**system_bits)
    found = np.array([counts.get(f"{outcome:0{circuit.num_clbits}b}", 0) for outcome in outcomes])
    hurried = circuit.copy()
    hurried.data = [step for step in circuit.data if step.name != "delay"]
    cases = ((circuit, 1), (circuit, 0), (hurried, 1))
    expected = (shots * device.shares(one, system_bits, gate_scale=scale) for one, scale in cases)
    return [float(((found - one) ** 2 / one).sum()) for one in expected]

"""Sampling on lightning.qubit with one worker, against the untuned circuit of seven gates a step."""

import time
from collections.abc import Callable
from unittest import mock

import numpy as np
import pennylane as qp
import scipy.sparse
import torch
from pennylane_lightning.lightning_qubit_ops import StateVectorC128
from scipy.linalg import expm

import qdiffuse as qd
from benchmarks._measure import Rows, best_times
from qdiffuse.circuits.circuit import Circuit
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.flagged import StateRun
from qdiffuse.samplers.inputs import first_sample
from qdiffuse.samplers.kinds import sampler_for
from qdiffuse.samplers.options import SampleOptions


def seven_gate_tape(circuit: Circuit) -> qp.tape.QuantumScript:
    """Q†, the phases, Q, U, the ancilla rotations, the ancilla projector and the refresh."""
    chain, layout = circuit.dilation.chain, circuit.wiring()
    (rates, Q), flag, data = chain.modes, layout.system[:1], layout.system[1:]
    start = np.kron(chain.r, circuit.initial[0].numpy())
    gates = [qp.StatePrep(start / np.linalg.norm(start), layout.chain + layout.system)]
    for step in circuit.steps:
        (weak,) = step.interactions
        lower = np.pad(weak.generators.numpy().reshape(6, 2), ((2, 0), (0, 6)))
        phases = np.exp(-1j * np.outer(rates, step.hop.K.numpy())).ravel()
        mirrors = torch.nn.functional.normalize(weak.states[0], dim=1).numpy() + np.eye(4)[0]
        rotations = mirrors[:, :, None] * mirrors[:, None] / mirrors[:, :1, None] - np.eye(4)
        for matrix, wires in [
            (Q.conj().T, layout.chain),
            (scipy.sparse.diags(phases, format="csr"), layout.chain + layout.system),
            (Q, layout.chain),
            (expm(lower - lower.T), layout.ancilla + flag),
            (scipy.sparse.block_diag(rotations, format="csr"), data + layout.ancilla),
            (np.diag([1.0, 0, 0, 0]), layout.ancilla),
            (np.outer(chain.r, chain.kept()), layout.chain),
        ]:
            gates.append(qp.QubitUnitary(matrix.astype(complex), wires))
    return qp.tape.QuantumScript(gates, [qp.state()])


def share_outside_kernels(work: Callable[[], object]) -> float:
    """The share of the time that passes outside the calls by which lightning applies gates."""
    inside = 0.0

    def timed(kernel: Callable[..., None]) -> Callable[..., None]:
        def call(*args: object) -> None:
            nonlocal inside
            started = time.perf_counter()
            kernel(*args)
            inside += time.perf_counter() - started

        return call

    kernels = {
        name: timed(getattr(StateVectorC128, name)) for name in dir(StateVectorC128) if "apply" in name
    }
    with mock.patch.multiple(StateVectorC128, **kernels):
        (whole,) = best_times(work, repeats=1)
    return 1 - inside / whole


def run() -> Rows:
    model, n = qd.load("digits"), 512
    with torch.no_grad():
        circuit = sampler_for(model, SampleOptions.of(model, 16)).trace(first_sample(model))[0].circuit()
    tape, devices = (
        seven_gate_tape(circuit),
        [qp.device("lightning.qubit", wires=13, c_dtype=kind) for kind in (np.complex128, np.complex64)],
    )
    plain = circuit.dilation.chain.r @ devices[0].execute(tape).reshape(4, 16, -1)[0]
    fast = Backend("lightning.qubit").run(StateRun(circuit)).values[0].numpy()
    gap = np.abs(plain / np.linalg.norm(plain) - fast / np.linalg.norm(fast)).max()
    single = qp.device("lightning.qubit", c_dtype=np.complex64)
    ours, ours_single, baseline = best_times(
        lambda: qd.sample(model, n),
        lambda: qd.sample(model, n, device=single),
        lambda: devices[0].execute([tape] * 32),
    )
    yield "`digits` (64 values, 16 steps), a sample", f"{1000 * ours / n:.1f} ms"
    yield "Seven gates a step, with the matrices ready", f"{1000 * baseline / 32:.1f} ms"
    yield "Ratio", f"{baseline / 32 / (ours / n):.1f}×"
    yield "Largest difference between the two states", f"{gap:.0e}"
    yield "Speed in single precision, over double", f"{ours / ours_single:.2f}×"

    generator = torch.Generator().manual_seed(0)
    scales = torch.rand(1024, generator=generator) + 0.1
    wide = qd.fit(scales * torch.randn(512, 1024, generator=generator), components=8, iterations=0)
    (seconds,) = best_times(lambda: qd.sample(wide, 64), repeats=2)
    yield "A mixture of 8 Gaussians on 1,024 values, a sample", f"{1000 * seconds / 64:.0f} ms"
    yield (
        "Its time outside lightning's gate kernels",
        f"{share_outside_kernels(lambda: qd.sample(wide, 64)):.0%}",
    )

"""The digits run on lightning.qubit, against the same circuit as dense gates, one channel at a time."""

import numpy as np
import pennylane as qp
import torch
from scipy.linalg import expm

import qdiffuse as qd
from benchmarks._measure import Rows, best_times, peak_megabytes
from qdiffuse.base.draws import Draws
from qdiffuse.circuits.circuit import Circuit
from qdiffuse.dilations.paper.steps import PaperDilation
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.flagged import StateRun
from qdiffuse.samplers.inputs import SampleBatch
from qdiffuse.samplers.mixture.sampler import CoherentSampler

TIMED_STEPS = 2


def dense_tape(circuit: Circuit) -> qp.tape.QuantumScript:
    """One dense hop a step, then a dense U and a projector for each channel, in a single pass."""
    chain, layout, size = circuit.dilation.chain, circuit.wiring(), circuit.initial.shape[-1] // 2
    start = np.kron(chain.r, circuit.initial[0].numpy())
    gates = [qp.StatePrep(start / np.linalg.norm(start), layout.chain + layout.system)]
    for step in circuit.steps:
        hops = np.array([expm(2 * chain.F * k) for k in step.hop.K.numpy()])
        hop = np.einsum("kab,kl->akbl", hops, np.eye(2 * size)).reshape(len(start), -1)
        gates.append(qp.QubitUnitary(hop.astype(complex), layout.chain + layout.system))
        (weak,) = step.interactions
        lower = np.pad(weak.generators.numpy().reshape(6, 2), ((2, 0), (0, 6)))
        for j, state in enumerate(weak.states[0].numpy()):
            U = np.eye(8 * size, dtype=complex)
            U[j::size, j::size] = expm(lower - lower.T)
            gates.append(qp.QubitUnitary(U, layout.ancilla + layout.system))
            gates.append(qp.QubitUnitary(np.outer([1, 0, 0, 0j], state), layout.ancilla))
        gates.append(qp.QubitUnitary(np.outer(chain.r, chain.kept()) + 0j, layout.chain))
    return qp.tape.QuantumScript(gates, [qp.state()])


@torch.no_grad()
def run() -> Rows:
    model, device, n = qd.load("digits"), qp.device("lightning.qubit", wires=13), 256
    sampler = CoherentSampler(model.score, model.schedule, model.steps, PaperDilation(qd.design_chain()))
    batch = SampleBatch(Draws(0, 0, 1), 64, torch.zeros(1, dtype=torch.long))
    whole = sampler.describe(batch, sampler.components(batch)).circuit()
    part = Circuit(whole.dilation, whole.initial, whole.steps[:TIMED_STEPS])
    tape = dense_tape(part)
    dense = part.dilation.chain.r @ device.execute(tape).reshape(4, 16, -1)[0]
    fast = Backend("lightning.qubit").run(StateRun(part)).values[0].numpy()
    gap = np.abs(dense / np.linalg.norm(dense) - fast / np.linalg.norm(fast)).max()

    ours, baseline = best_times(lambda: qd.sample(model, n), lambda: device.execute(tape), repeats=3)
    ours, baseline = ours / n, baseline * model.steps / TIMED_STEPS
    yield "`qd.sample`, a sample", f"{1000 * ours:.1f} ms"
    yield (
        f"Dense gates, a sample ({TIMED_STEPS} of {model.steps} steps timed, matrices ready)",
        f"{baseline:.1f} s",
    )
    yield "Ratio", f"{baseline / ours:,.0f}×"
    yield "Largest difference between the two states", f"{gap:.0e}"
    peak = peak_megabytes("import qdiffuse as qd; qd.sample(qd.load('digits'), 10_000)")
    yield "Peak memory for 10,000 samples", f"{peak:.0f} MB"

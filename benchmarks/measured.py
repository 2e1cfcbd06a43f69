"""The measured law: two monitored qubits beside QuTiP, its costs, and a path's growth tracked in line."""

import warnings

import numpy as np

import qdiffuse as qd
from benchmarks._measure import Rows
from qdiffuse.cli.report import from_log
from reference.paper import one_channel
from reference.spins import qutip

PATHS = 500


def mean(values: np.ndarray) -> str:
    return f"{values.mean():.3f} ± {values.std(ddof=1) / len(values) ** 0.5:.3f}"


def qubit_rows(name: str, H: qutip.Qobj, B: qutip.Qobj, ts: list[float]) -> Rows:
    """⟨Z⟩ at the last time, and ⟨Z⟩² at the one before."""
    sde, Z, ket = (
        qd.LinearSDE(-1j * H - B.dag() * B / 2, [B]),
        qutip.sigmaz(),
        qutip.Qobj(np.sqrt([0.9, 0.1])),
    )
    for law in ("measured", "discrete"):
        with warnings.catch_warnings(action="ignore"):
            found = qd.solve(sde, ket, ts, 0.02, PATHS, law=law, observables=[Z], dilation="compact")
        spins = found.expectations[..., 0].numpy()
        squares = f", ⟨Z⟩² {mean(spins[-2] ** 2)}" * (law == "measured")  # Only those paths are normalised.
        yield (
            f"{name}, {law}",
            f"⟨Z⟩ {mean(spins[-1])}{squares}, {found.effective_paths[-1]:.0f} effective paths, "
            f"median success {from_log(float(found.log_success.median()))}",
        )
    options = {"dt": 0.005, "keep_runs_results": True, "progress_bar": False}
    theirs = qutip.ssesolve(H, ket, ts[:-1], [B], e_ops=[Z], ntraj=PATHS, seeds=0, options=options)
    exact = qutip.mesolve(H, ket, ts, [B], e_ops=[Z]).expect[0][-1]
    yield f"{name}, QuTiP", f"⟨Z⟩ {exact:.3f}, ⟨Z⟩² {mean(np.array(theirs.runs_expect)[0, :, -1].real ** 2)}"


def cost_rows(steps: int) -> Rows:
    A, B = one_channel()
    for growth, dilation in ((0, "paper"), (0.1, "compact")):
        problem = qd.LinearSDE(A + growth * np.diag([1, -1, 0]), B), [1, 1, 1], [0, 1], 1 / steps
        with warnings.catch_warnings(action="ignore"):
            success = qd.solve(*problem, 2000, law="measured", dilation=dilation).log_success.median()
        costs = qd.resources(*problem, law="measured", dilation=dilation)
        yield (
            f"The one-channel system plus {growth}·diag(1, −1, 0), {steps} steps, {dilation}",
            f"{costs.qubits} qubits, {costs.two_qubit_gates:,} CNOTs, median success {success.exp():.2f}",
        )


def growth_rows() -> Rows:
    qa, chain, exact = qd.amplification, qd.design_chain(), np.array([1, 1]) / 2**0.5
    estimate, products = exact, np.ones(3)
    for seed, K in enumerate(([-0.5, 0.1], [0.3, -0.2], [-0.1, 0.4])):
        segment = qa.Segment([qd.HoppingLayer(K, chain=chain, wires=range(5)), qd.Refresh(chain, range(4))])
        estimate, exact = qa.estimate_growth(segment, estimate, 8, seed=seed, restore=True), np.exp(K) * exact
        products *= estimate.growth + estimate.error * np.array([0, -1, 1])
        yield (
            f"Segment {seed + 1}, 8 bits",
            "growth so far {:.3f}, stated {:.2f} to {:.2f}, ".format(*products)
            + f"true {exact @ exact:.3f}; 1 − fidelity "
            f"{1 - abs(np.vdot(estimate.state, exact)) ** 2 / (exact @ exact):.0e}; {estimate.queries:,} "
            f"queries, and {estimate.earlier_queries:,} of earlier segments",
        )


def run() -> Rows:
    yield from qubit_rows("Read out", 0 * qutip.sigmax(), qutip.sigmaz(), [0, 0.5, 5])
    yield from qubit_rows("Driven and damped", qutip.sigmax(), qutip.sigmam(), [0, 10, 20])
    for steps in (16, 64):
        yield from cost_rows(steps)
    yield from growth_rows()

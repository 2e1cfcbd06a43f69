"""A damped transverse-field Ising chain, given as PennyLane operators: its magnetisation, and its costs.

It simulates 4 spins and costs up to 16, or with ``--full`` 8 and up to 128. It needs QuTiP for the reference.
"""

import sys

import numpy as np
import pennylane as qp
import qutip
from matplotlib.figure import Figure

import qdiffuse as qd

FIELD, DAMPING, DT = 0.7, 0.3, 0.1
SPINS, PATHS, SIZES = (8, 4096, [2, 4, 8, 16, 32, 64, 128]) if "--full" in sys.argv else (4, 1024, [2, 4, 16])


def chain(spins):
    """Paths of this SDE average to the Lindblad equation with the Hamiltonian H and the jumps B."""
    H = qp.spin.transverse_ising("chain", [spins], coupling=1.0, h=FIELD)
    B = [DAMPING**0.5 * (qp.X(j) - 1j * qp.Y(j)) / 2 for j in range(spins)]
    A = -1j * H - qp.sum(*(qp.adjoint(jump) @ jump for jump in B)) / 2
    return qd.LinearSDE(A, B), qp.BasisState(np.zeros(spins, int), range(spins))


def by_qutip(spins, ts):
    X, Z, down = (
        [qutip.expand_operator(single, [2] * spins, j) for j in range(spins)]
        for single in (qutip.sigmax(), qutip.sigmaz(), DAMPING**0.5 * qutip.sigmam())
    )
    H = -sum(Z[j] * Z[j + 1] for j in range(spins - 1)) - FIELD * sum(X)
    return qutip.mesolve(H, qutip.basis([2] * spins, [0] * spins), ts, down, e_ops=sum(Z) / spins).expect[0]


ts = np.linspace(0, 2, 11)
magnetisation = qp.sum(*map(qp.Z, range(SPINS))) / SPINS
solution = qd.solve(*chain(SPINS), ts, DT, PATHS, observables=[magnetisation], dilation="compact")
values = solution.expectations[..., 0].numpy()
means, errors, exact = values.mean(1), values.std(1) / PATHS**0.5, by_qutip(SPINS, ts)
worst = (abs(means - exact)[1:] / errors[1:]).max()
print(f"{SPINS} spins, {PATHS} paths: at most {worst:.1f} standard errors from QuTiP's mesolve")
print(f"the time step's error is about {solution.step_error:.1%}")

costs = {
    dilation: [qd.resources(*chain(spins), [0, 10 * DT], DT, dilation=dilation) for spins in SIZES]
    for dilation in ("paper", "compact")
}
print("10 steps:  spins  qubits   CNOTs  success")
for dilation, rows in costs.items():
    for spins, one in zip(SIZES, rows, strict=True):
        success = f"{'at least ' * one.success_is_bound}10^{one.log_success / np.log(10):.1f}"
        print(f"{dilation:>8} {spins:7} {one.qubits:7} {one.two_qubit_gates:7}  {success}")

figure = Figure(figsize=(11, 3.3), layout="constrained")
left, middle, right = figure.subplots(1, 3)
left.plot(np.linspace(0, 2, 101), by_qutip(SPINS, np.linspace(0, 2, 101)), "k", lw=1, label="QuTiP's mesolve")
left.errorbar(ts, means, 2 * errors, fmt=".", color="C1", label=f"{PATHS} paths, ± 2σ")
left.set(xlabel="t", title=f"magnetisation of {SPINS} spins")
for colour, (dilation, rows) in zip(("C0", "C1"), costs.items(), strict=True):
    middle.loglog(SIZES, [one.two_qubit_gates / 10 for one in rows], "o-", color=colour, label=dilation)
    digits = [-one.log_success / np.log(10) for one in rows]
    fills = ["white" if one.success_is_bound else colour for one in rows]
    right.loglog(SIZES, digits, color=colour, zorder=0)
    right.scatter(SIZES, digits, color=fills, edgecolors=colour)
middle.set(xlabel="spins", title="CNOTs a step")
right.set(xlabel="spins", ylabel="k (hollow: an upper bound)", title="10 steps succeed once in 10ᵏ runs")
for axes in (middle, right):
    axes.set_xticks(SIZES, SIZES)
    axes.set_xticks([], minor=True)
for axes in (left, middle):
    axes.legend(frameon=False)
figure.savefig("ising_chain.png", dpi=90)
print("wrote ising_chain.png")

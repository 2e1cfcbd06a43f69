"""A damped transverse-field Ising chain, written separately for PennyLane and for QuTiP."""

import warnings

import pennylane as qp

with warnings.catch_warnings(action="ignore"):
    import qutip

FIELD, DAMPING = 0.7, 0.3


def ising_operators(spins):
    """A and B of dX = AX dt + Σ B_j X dW_j, whose E[X X†] obeys the chain's Lindblad equation."""
    H = qp.spin.transverse_ising("chain", [spins], coupling=1.0, h=FIELD)
    B = [DAMPING**0.5 * (qp.X(j) - 1j * qp.Y(j)) / 2 for j in range(spins)]
    return -1j * H - qp.sum(*(qp.adjoint(one) @ one for one in B)) / 2, B


def ising_in_qutip(spins):
    """H, the jumps, the state with all spins up, and each spin's Z."""

    def each(single):
        return [qutip.expand_operator(single, [2] * spins, j) for j in range(spins)]

    X, Z = each(qutip.sigmax()), each(qutip.sigmaz())
    H = -sum(Z[j] * Z[j + 1] for j in range(spins - 1)) - FIELD * sum(X)
    return H, each(DAMPING**0.5 * qutip.sigmam()), qutip.basis([2] * spins, [0] * spins), Z

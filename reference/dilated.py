"""The dilated circuit as whole matrices on a normalised state, written from the formulas."""

import numpy as np
from scipy.linalg import expm


def chain_matrices(sites, h, zero=True):
    """F and |r⟩, from the summation-by-parts form of p·d/dp + ½ on the grid."""
    p = np.exp(-h * (sites - 1 - np.arange(sites)))
    p[0] *= not zero
    w = np.array([(p[min(j + 1, sites - 1)] - p[max(j - 1, 0)]) / 2 for j in range(sites)])
    F = np.zeros((sites, sites))
    for j in range(sites - 1):
        F[j, j + 1] = (p[j] + p[j + 1]) / (4 * np.sqrt(w[j] * w[j + 1]))
    return F - F.T, np.sqrt(w / w.sum())


def hop_matrix(F, K, H=None):
    hamiltonian = 2j * np.kron(F, K) + (0 if H is None else np.kron(np.eye(len(F)), H))
    return expm(-1j * hamiltonian)


def interaction_matrix(generators):
    levels = np.eye(len(generators) + 1)
    omega = sum(np.kron(np.outer(levels[a], levels[0]), G) for a, G in enumerate(generators, 1))
    return expm(omega - omega.conj().T)


def weak_map(generators, states):
    """⟨m|U|0⟩ on target ⊗ index, with each |m⟩ normalised."""
    size = generators.shape[-1]
    blocks = interaction_matrix(generators)[:, :size].reshape(-1, size, size)
    index = np.eye(len(states))
    return sum(
        np.kron(np.tensordot(m.conj() / np.linalg.norm(m), blocks, 1), np.diag(index[j]))
        for j, m in enumerate(states)
    )


def log_success(sites, h, window, initial, steps):
    """The sum of the log probabilities of the measurements. A step is (K, pieces, generators, states)."""
    F, r = chain_matrices(sites, h)
    kept = np.where(np.arange(sites) <= window, r, 0)
    kept /= np.linalg.norm(kept)
    state, total = initial / np.linalg.norm(initial), 0.0
    for K, pieces, generators, states in steps:
        for piece in range(1, pieces + 1):
            joint = (hop_matrix(F, K) @ np.kron(r, state)).reshape(sites, -1)
            state = kept @ (joint @ weak_map(generators, states).T if piece == pieces else joint)
            total += 2 * np.log(np.linalg.norm(state))
            state = state / np.linalg.norm(state)
    return total

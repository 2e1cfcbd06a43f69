"""Linear SDEs by classical means: the moment equation, and the paper's scheme as whole matrices."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from reference.dilated import chain_matrices, hop_matrix, interaction_matrix


def moment_equation(A, B, start, ts, max_step=np.inf):
    """E[X X†] at each time, from dΣ/dt = AΣ + ΣA† + Σ_j B_j Σ B_j†. A and each B_j may depend on t."""

    def rate(t, flat):
        S = flat.reshape(start.shape)
        drift, *noise = (one(t) if callable(one) else one for one in (A, *B))
        return (drift @ S + S @ drift.conj().T + sum(V @ S @ V.conj().T for V in noise)).ravel()

    span = ts[0], ts[-1]
    result = solve_ivp(rate, span, start.ravel(), "DOP853", ts, rtol=1e-11, atol=1e-13, max_step=max_step)
    return result.y.T.reshape(-1, *start.shape)


def weak_two_map(V, dt, xi, area):
    """⟨m|U|00⟩/⟨m|00⟩ for a constant channel, from the paper's two-qubit theorem."""
    A = -V.conj().T @ V / 2
    G10 = dt**0.5 * V + dt**1.5 * ((A @ V + V @ A) / 2 + V @ V.conj().T @ V / 6)
    G01 = dt / 2**0.5 * V @ V
    G11 = dt**1.5 * (A @ V - V @ A) / (2 * 3**0.5)
    column = interaction_matrix([G01, G10, G11])[:, : len(V)].reshape(4, *V.shape)
    return np.tensordot([1, (xi**2 - 1) / 2**0.5, xi, area], column, 1)


def weak_one_map(V, dt, xi):
    column = interaction_matrix([dt**0.5 * V])[:, : len(V)].reshape(2, *V.shape)
    return column[0] + xi * column[1]


def dilated_step(A, B, x0, dt, maps, sites, h, window):
    """Half a hop, the weak maps, a refresh, half a hop and a refresh, on a chain with all its error.

    Returns the state, and the log probability of both refreshes, with each weak map counted at its own norm.
    """
    L = A + sum(V.conj().T @ V for V in B) / 2
    K, H = (L + L.conj().T) / 2, 0.5j * (L - L.conj().T)
    shift = np.linalg.eigvalsh(K)[[0, -1]].mean()
    F, r = chain_matrices(sites, h)
    cut = np.where(np.arange(sites) <= window, r, 0)
    hop = hop_matrix(F, (K - shift * np.eye(len(K))) * dt / 2, H * dt / 2)
    x = x0
    for between in (maps, []):
        x = cut @ (hop @ np.kron(r, x)).reshape(sites, -1) / np.linalg.norm(cut)
        for one in between:
            x = one @ x
    return x * np.exp(shift * dt) / (cut @ cut), 2 * np.log(np.linalg.norm(x) / np.linalg.norm(x0))


def dilated_lindblad(A, B, start, duration, sites, h):
    """ρ after one segment, ``(sites, N, sites, N)``, from the whole superoperator, and K's centre."""
    L = A + sum(V.conj().T @ V for V in B) / 2
    K = (L + L.conj().T) / 2
    shift = np.linalg.eigvalsh(K)[[0, -1]].mean()
    F, r = chain_matrices(sites, h)
    G = np.kron(np.eye(sites), A - K) + 2 * np.kron(F, K - shift * np.eye(len(K)))
    same, jumps = np.eye(len(G)), [np.kron(np.eye(sites), V) for V in B]
    whole = np.kron(G, same) + np.kron(same, G.conj()) + sum(np.kron(V, V.conj()) for V in jumps)
    rho = expm(whole * duration) @ np.kron(np.outer(r, r), start).ravel()
    return rho.reshape(sites, len(K), sites, len(K)), shift

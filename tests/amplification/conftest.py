import numpy as np
import pytest

import qdiffuse as qd
from reference.dilated import chain_matrices, hop_matrix, weak_map


@pytest.fixture(scope="session")
def pair():
    """One correlated Gaussian of two values."""
    return qd.from_moments([1.0], [[0.5, -1.0]], [[[1.0, 0.6], [0.6, 0.8]]])


@pytest.fixture(scope="session")
def steps():
    """Two weak-1 steps with a dense drift, on labelled wires, and the map of each from whole matrices."""
    A, B = np.array([[-1.0, 2.0], [0.0, -0.5]]), np.array([[0.0, 0.6], [0.3, 0.0]])
    H, K = (part.numpy() * 0.2 for part in qd.split_drift(A, [B]))
    chain, sites = qd.Chain(8, 0.35, 1), ["c0", "c1", "c2"]
    F, r = chain_matrices(chain.sites, chain.h)
    kept = np.where(np.arange(chain.sites) <= chain.window, r, 0)
    hop = np.kron(kept / (kept @ r), np.eye(2)) @ hop_matrix(F, K, H) @ np.kron(r, np.eye(2)).T
    result = []
    for sign in (1.0, -1.0):
        generators, states = np.array([B * 0.2**0.5]), np.array([[1, sign]])
        operations = [
            qd.HoppingLayer(K, H, chain=chain, wires=[*sites, "x"]),
            qd.WeakStep(generators, states, ["a", "x"]),
            qd.Refresh(chain, sites),
        ]
        result.append((operations, 2**0.5 * weak_map(generators, states) @ hop))
    return result

"""Properties of random systems. The examples are the same in every run."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import qdiffuse as qd
from qdiffuse.costs.paths import CostedPath
from qdiffuse.dilations.paper.linalg import interaction_unitary, weak_generators
from reference.sde import dilated_step, weak_one_map, weak_two_map

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=25)


@st.composite
def systems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    size, channels, imaginary = (
        draw(st.integers(1, 5)),
        draw(st.integers(0, 3)),
        draw(st.sampled_from([0, 1j])),
    )
    A, *B = rng.normal(size=(1 + channels, size, size, 2)) @ [1, imaginary] / size**0.5
    return A, B, rng.normal(size=size)


@seeded
@given(systems())
def test_the_dilated_hamiltonian_is_hermitian_and_holds_the_drift(system):
    A, B, _ = system
    H, K = (part.numpy() for part in qd.split_drift(A, B))
    dilated = np.kron(np.eye(8), H) + 2j * np.kron(qd.Chain(7, 0.3, 1).F, K)
    np.testing.assert_allclose(dilated, dilated.conj().T, atol=1e-13)
    np.testing.assert_allclose(K - 1j * H - sum(V.conj().T @ V for V in B) / 2, A, atol=1e-13)


@seeded
@given(systems(), st.sampled_from([1, 2]), st.floats(1e-4, 1))
def test_the_interaction_is_unitary(system, order, dt):
    V = torch.tensor(system[0])
    U = interaction_unitary(weak_generators(V, dt, order, V.T))
    np.testing.assert_allclose((U.mH @ U).numpy(), np.eye(2**order * len(V)), atol=1e-12)


@seeded
@given(systems(), st.sampled_from([1, 2]), st.sampled_from(["discrete", "gaussian"]))
@pytest.mark.filterwarnings("ignore:the chain is outside")
def test_the_circuit_equals_the_plain_matrix_step_and_so_does_its_success(system, order, law):
    """On a poor chain, whose error must show. Every weak step costs 1/α², and every refresh P_win."""
    A, B, x0 = system
    sde, dt = qd.LinearSDE(A, B), 0.2
    solution = qd.solve(sde, x0, [0, dt], dt, order=order, law=law, chain=qd.Chain(4, 0.5, 1, reach=9))
    states = [
        one.states.flatten().numpy()
        for one in CostedPath.of(sde, x0, [0, dt], dt, order, law).steps[0].interactions
    ]
    if order == 1:
        maps = [weak_one_map(V, dt, m[1]) for V, m in zip(B, states, strict=True)]
    else:
        turns = B + B[::-1] if len(B) > 1 else B
        maps = [weak_two_map(V, dt * len(B) / len(turns), *m[2:]) for V, m in zip(turns, states, strict=True)]
    x, log_passed = dilated_step(A, B, x0, dt, maps, 4, 0.5, 1)
    np.testing.assert_allclose(solution.ys[-1, 0], x, atol=1e-11)
    assert solution.log_success.item() == pytest.approx(log_passed - sum(np.log(m @ m) for m in states))

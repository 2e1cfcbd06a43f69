import numpy as np
import pennylane as qp
import pytest
import torch

import qdiffuse as qd
from qdiffuse.amplification import Segment, estimate_growth, estimation, fixed_point, linear
from qdiffuse.amplification.estimation import likeliest_angle

STATE = np.array([0.6, 0.8])


def test_the_error_falls_as_one_over_the_queries():
    """The root mean square over growth factors, and over many sets of shots from each device run."""
    chain, random = qd.Chain(4, 0.9, 1), np.random.default_rng(0)
    queries, errors = [], []
    for bits in range(4, 9):
        misses = []
        for K in np.linspace(-0.5, 0.5, 12):
            hop = qd.HoppingLayer([K, 0], chain=chain, wires=range(3))
            segment, exact = Segment([hop, qd.Refresh(chain, range(2))]), chain.transfer(K) ** 2
            found = estimate_growth(segment, [1, 0], bits)
            assert abs(found.growth - exact) < found.error
            for outcomes in random.choice(2**bits, (30, 16), p=found.probabilities.numpy()):
                success = np.sin(likeliest_angle(torch.as_tensor(outcomes), 2**bits)) ** 2
                misses.append(success / segment.overhead - exact)
        queries.append(found.queries)
        errors.append(np.sqrt(np.mean(np.square(misses))))
    slope = np.polyfit(np.log(queries), np.log(errors), 1)[0]
    assert slope == pytest.approx(-1, abs=0.15)


def test_the_factors_multiply_to_the_growth_of_the_path(steps):
    state, product = STATE, 1.0
    for operations, _ in steps:
        segment = Segment(operations)
        product *= estimate_growth(segment, state, bits=8).growth
        state = linear(segment, state).state
    assert product == pytest.approx(np.linalg.norm(steps[1][1] @ steps[0][1] @ STATE) ** 2, rel=0.02)


def test_three_segments_in_a_row_restore_their_state_and_track_its_growth(steps):
    estimate, exact, low, high, growth, prepared = STATE, STATE, 1, 1, 1, 0
    for seed, (operations, matrix) in enumerate([*steps, steps[0]]):
        segment, before = Segment(operations), exact
        estimate, exact = estimate_growth(segment, estimate, 7, 3, seed, restore=True), matrix @ exact
        np.testing.assert_allclose(estimate.state, exact / np.linalg.norm(exact), atol=1e-9)
        growth *= estimate.growth
        low, high = low * (estimate.growth - estimate.error), high * (estimate.growth + estimate.error)
        assert estimate.earlier_queries == estimate.queries * prepared
        prepared = fixed_point(segment, before, 0.999, estimate.success).queries * (1 + prepared)
    assert 0 < low < exact @ exact.conj() < high and growth == pytest.approx(exact @ exact.conj(), rel=0.25)


@pytest.mark.parametrize("seed", range(4))
def test_a_restoring_estimate_counts_every_use_of_the_segment_and_loads_one_copy(steps, seed, monkeypatch):
    run = []
    simulate = estimation.simulate
    monkeypatch.setattr(estimation, "simulate", lambda *given: run.extend(given[1]) or simulate(*given))
    segment = Segment(steps[0][0])
    found = estimate_growth(segment, STATE, 4, 3, seed, restore=True)
    queries = [op for op in run if op.name == "Query"]
    assert found.queries == len(queries) and (found.queries - 1) % 2 == 0
    np.testing.assert_allclose(
        found.state, steps[0][1] @ STATE / np.linalg.norm(steps[0][1] @ STATE), atol=1e-9
    )


def test_an_estimate_that_never_prepares_its_input_again_finds_no_growth_factor():
    """With a reflection about the work wires alone, it finds a singular value, and collapses the state."""
    chain, K = qd.Chain(4, 0.9, 1), np.array([-0.5, 0.5])
    segment = Segment([qd.HoppingLayer(K, chain=chain, wires=range(3)), qd.Refresh(chain, range(2))])
    U = qp.matrix(qp.tape.QuantumScript(segment.query().decomposition()), range(3))
    mirror = np.diag([1, 1, *[-1] * 6])
    states = [U[:, :2] @ [0.5**0.5, 0.5**0.5]]
    for _ in range(255):
        states.append(-U @ mirror @ U.conj().T @ mirror @ states[-1])
    branches = np.fft.fft(states, axis=0)
    found = np.sin(np.pi * np.arange(256) / 256) ** 2 / segment.overhead
    singular, weights = chain.transfer(K) ** 2, np.linalg.norm(branches / 256, axis=1) ** 2
    assert weights[abs(found / singular.mean() - 1) < 0.2].sum() < 0.02
    assert [weights[abs(found / one - 1) < 0.2].sum() for one in singular] == pytest.approx(
        [0.5] * 2, abs=0.05
    )
    restoring = estimate_growth(segment, [1, 1], 8, 4, restore=True)
    assert restoring.growth == pytest.approx(singular.mean(), rel=0.05)


def test_a_state_that_cannot_go_on_is_refused(steps):
    segment, chain = Segment(steps[0][0]), qd.Chain(4, 0.9, 1)
    with pytest.raises(ValueError, match="make it with restore=True"):
        estimate_growth(segment, estimate_growth(segment, STATE, 2))
    lost = [qd.WeakStep(np.zeros((1, 2, 2)), np.array([[0.0, 1.0]]), ["a", "x"]), qd.Refresh(chain, range(2))]
    with pytest.raises(ValueError, match="was not restored"):
        estimate_growth(Segment(lost), STATE, 2, 1, restore=True)


def test_the_register_follows_the_law_of_phase_estimation(steps):
    operations, matrix = steps[0]
    segment = Segment(operations)
    result = estimate_growth(segment, STATE, bits=4, shots=3)
    theta = np.arcsin(np.linalg.norm(matrix @ STATE) * segment.overhead**0.5)
    law = sum(np.abs(np.fft.fft(np.exp(2j * sign * theta * np.arange(16))) / 16) ** 2 / 2 for sign in (1, -1))
    np.testing.assert_allclose(result.probabilities, law, atol=1e-10)
    assert result.queries == 3 * [op.name for op in result.operations].count("Query")


def test_the_seed_fixes_the_shots(steps):
    first, again, other = (estimate_growth(Segment(steps[0][0]), STATE, 4, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first.outcomes, again.outcomes)
    assert not torch.equal(first.outcomes, other.outcomes)


@pytest.mark.parametrize("bad", [{"bits": 1}, {"bits": 40}, {"shots": 0}, {"seed": -1}, {"restore": "yes"}])
def test_bad_input_is_refused(steps, bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must"):
        estimate_growth(Segment(steps[0][0]), STATE, **bad)

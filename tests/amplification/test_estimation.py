import numpy as np
import pytest
import torch

import qdiffuse as qd
from qdiffuse.amplification import Segment, estimate_growth, linear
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


@pytest.mark.parametrize("bad", [{"bits": 1}, {"bits": 40}, {"shots": 0}, {"seed": -1}])
def test_bad_input_is_refused(steps, bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must"):
        estimate_growth(Segment(steps[0][0]), STATE, **bad)

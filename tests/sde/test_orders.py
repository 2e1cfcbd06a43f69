"""Weak orders without sampling: the device runs every ancilla state, and moments are summed over them."""

from functools import reduce

import numpy as np
import pytest
from scipy.linalg import expm

from qdiffuse.sde import splitting
from reference import paper
from reference.sde import moment_equation
from reference.trials.moments import summed_moment

(A1, (B,)), (A2, (B1, B2)) = paper.one_channel(), paper.two_channels()
SYSTEMS = {
    "one channel": (A1, [B]),
    "two channels": (A2, [B1, B2]),
    "A(t)": (lambda t: A1 + np.sin(2 * t) * B2, [B]),
    "B(t)": (A1, [lambda t: B + t * B2 / 2]),
    "A(t), two B(t)": (lambda t: A1 + t * B2, [lambda t: B * np.cos(t), lambda t: t * B1 / 4]),
}


def fitted_order(A, channels, order, counts, power=2, exact=None):
    if exact is None:
        exact = moment_equation(A, channels, np.ones((3, 3)), [0, 1])[-1].ravel()
    errors = [np.linalg.norm(summed_moment(A, channels, steps, order, power) - exact) for steps in counts]
    slope = -np.polyfit(np.log(counts), np.log(errors), 1)[0]
    print(f"order {slope:.3f}")
    return slope


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_order_of_the_second_moment(name, order):
    counts = (32, 64, 128) if name.endswith(("channel", "channels")) else (8, 16, 32)
    assert fitted_order(*SYSTEMS[name], order, counts) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", ["one channel", "two channels"])
def test_the_order_of_the_fourth_moment(name, order):
    """The second moment cannot tell the three-point law from any other with the same covariance."""
    A, channels = SYSTEMS[name]

    def spread(M):
        return sum(reduce(np.kron, [M if k == place else np.eye(3) for k in range(4)]) for place in range(4))

    exact = expm(spread(A) + sum(spread(V) @ spread(V) - spread(V @ V) for V in channels) / 2).sum(1)
    assert fitted_order(A, channels, order, (1024, 2048, 4096), 4, exact) == pytest.approx(order, abs=0.15)


def test_the_papers_derivative_in_b_mid_costs_an_order(monkeypatch):
    def printed(V, dt, order, rate, corrected=splitting.weak_generators):
        generators = corrected(V, dt, order, rate)
        generators[:, 1] += dt**1.5 * rate / 2
        return generators

    monkeypatch.setattr(splitting, "weak_generators", printed)
    assert fitted_order(*SYSTEMS["B(t)"], 2, (32, 64)) == pytest.approx(1, abs=0.15)


def test_the_papers_hamiltonian_at_the_start_of_a_step_costs_an_order(monkeypatch):
    spans = splitting.Splitting._spans

    def printed(plan):
        for centre, duration, *rest in spans(plan):
            yield centre - 0.5 / plan.steps, duration, *rest

    monkeypatch.setattr(splitting.Splitting, "_spans", printed)
    assert fitted_order(*SYSTEMS["A(t)"], 2, (32, 64)) == pytest.approx(1, abs=0.15)

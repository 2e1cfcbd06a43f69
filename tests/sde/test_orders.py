"""Weak orders without sampling: the device runs every ancilla state, and moments are summed over them."""

from functools import reduce

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import qdiffuse as qd
from qdiffuse.circuits.circuit import Circuit
from qdiffuse.dilations.paper.steps import Hop, Interaction, PaperStep
from qdiffuse.execution.backend import Backend
from qdiffuse.sde import splitting
from qdiffuse.sde.chain_options import ChainOptions
from qdiffuse.sde.matrices.steps import PaperSplitting
from qdiffuse.sde.matrices.system import HomogeneousSDE
from qdiffuse.sde.paths import DISCRETE_STATES
from tests.reference import paper
from tests.reference.sde import moment_equation

(A1, (B,)), (A2, (B1, B2)) = paper.one_channel(), paper.two_channels()
SYSTEMS = {
    "one channel": (A1, [B]),
    "two channels": (A2, [B1, B2]),
    "A(t)": (lambda t: A1 + np.sin(2 * t) * B2, [B]),
    "B(t)": (A1, [lambda t: B + t * B2 / 2]),
    "A(t), two B(t)": (lambda t: A1 + t * B2, [lambda t: B * np.cos(t), lambda t: t * B1 / 4]),
}


def device_maps(plan, step, count):
    """The ``(count, 3, 3)`` matrices of a step, from running it on each basis vector."""
    basis = torch.eye(3, 4, dtype=torch.float64).repeat(count, 1)
    outcome = Backend("qdiffuse.torch").run(Circuit(plan.dilation, basis, [step]))
    return (outcome.values.real * outcome.log_scale.exp()[:, None])[:, :3].reshape(count, 3, 3).mT.numpy()


def summed_moment(A, channels, steps, order, power):
    """E[X ⊗ … ⊗ X] at T = 1 from (1, 1, 1), under the discrete law."""
    system = HomogeneousSDE(qd.LinearSDE(A, channels), torch.ones(1, 3), 0, 1)
    plan = PaperSplitting(system, torch.tensor([0.0, 1.0]), 1 / steps, order, ChainOptions(), 1)
    states, weights = DISCRETE_STATES[order].unique(dim=0, return_counts=True)
    rows, rest = states.repeat_interleave(3, 0)[:, None], Hop.build(plan.chain, torch.zeros(4, 4).double())
    moment, known = np.ones(3**power), {}
    for stage in list(plan.stages()):
        parts = [(stage.hop, PaperStep(stage.hop), [1])]
        parts += [(one, PaperStep(rest, [Interaction(one, rows)]), weights.numpy()) for one in stage.noise]
        for key, step, shares in parts:
            if id(key) not in known:
                powers = [reduce(np.kron, [one] * power) for one in device_maps(plan, step, len(shares))]
                known[id(key)] = np.average(powers, 0, shares)
            moment = known[id(key)] @ moment
    return moment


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

"""Paths that ran, but would mislead without a warning."""

import numpy as np
import pennylane as qp
import pytest

import qdiffuse as qd
from reference.spins import ising_operators

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SPINS = qd.LinearSDE(*ising_operators(2)), [0, 1, 0, 0]


def depolarising(rate):
    def noise(op, **_):
        for wire in op.wires:
            qp.DepolarizingChannel(rate, wire)

    return qp.add_noise(qp.device("default.mixed"), qp.NoiseModel({qp.noise.op_eq(qp.CNOT): noise}))


@pytest.mark.parametrize("shots", [None, 50_000])
def test_the_losses_of_all_readouts_multiply(shots):
    exact = qd.solve(*SPINS, [0, 0.1], 0.1, dilation="compact")
    with pytest.warns(UserWarning, match="noise has shrunk the paths"):
        found = qd.solve(*SPINS, [0, 0.1], 0.1, dilation="compact", device=depolarising(2e-3), shots=shots)
    left = float(found.ys[-1].norm() / exact.ys[-1].norm())
    assert left < 0.6 and float(found.coherence) == pytest.approx(left, rel=0.2)


def test_neither_faint_noise_nor_the_scatter_of_shots_counts_as_a_loss():
    faint = qd.solve(*SPINS, [0, 0.1], 0.1, dilation="compact", device=depolarising(1e-5))
    assert 0.99 < faint.coherence < 0.999
    counted = qd.solve(*SPINS, [0, 0.5], 0.1, 8, shots=600, dilation="compact", form="stepwise")
    assert counted.coherence.median() > 0.8


@pytest.mark.parametrize("form", [lambda one: one, qp.matrix])
def test_a_trace_that_lies_in_paths_not_drawn_is_announced(form):
    def trace(rate, end):
        sde = qd.LinearSDE(form(-rate * qp.I(0)), [form(2 * qp.Z(0))])
        found = qd.solve(sde, [1, 0], [0, end], 0.02, 200, observables=[qp.I(0)], dilation="compact")
        return float(found.expectations[-1].mean())

    with pytest.warns(UserWarning, match="at t=3 the 200 paths hold only"):
        assert trace(2, 3) < 0.1
    assert trace(2, 0.04) == pytest.approx(1, abs=0.2)
    assert trace(20, 0.04) == pytest.approx(np.exp(-36 * 0.04), rel=0.2)  # This one truly decays.


@pytest.mark.parametrize("A", [[[800.0, 0], [0, 800]], 800 * qp.I(0)])
def test_an_overflow_is_announced(A):
    with pytest.warns(UserWarning, match="beyond what a float can hold"):
        qd.solve(qd.LinearSDE(A), [1, 1], [0, 1], 0.1, check_dt=False)


@pytest.mark.parametrize(
    "sizes, wanted", [([1, 2, 0], 25 / 17), ([1e200, 2e200, 1], 25 / 17), ([0, 0, 0], 3)]
)
def test_effective_paths_of_any_size(sizes, wanted):
    found = qd.solve(qd.LinearSDE([[-1.0]]), np.array(sizes)[:, None], [0, 0.1], 0.1, check_dt=False)
    assert found.effective_paths[0] == pytest.approx(wanted)

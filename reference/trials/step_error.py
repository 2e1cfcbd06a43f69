"""Random stiff and time-dependent SDEs with their true errors."""

import re
import warnings
from dataclasses import replace
from itertools import combinations

import numpy as np
import pennylane as qp
import torch

import qdiffuse as qd
from qdiffuse.circuits.circuit import Circuit
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.flagged import StateRun
from qdiffuse.sde.chain_options import ChainOptions
from qdiffuse.sde.paths import DISCRETE_STATES
from qdiffuse.sde.planning import open_system, split
from reference.sde import moment_equation
from reference.trials.moments import summed_moment

FAST = "qdiffuse.torch"
TURN = np.array([[0, 1.0], [-1, 0]])


def watched(call, *arguments, **options):
    """A call's result, and the dt that it advised, if any."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*arguments, **options)
    advice = [one for one in caught if "time step is too long" in str(one.message)]
    assert len(advice) <= 1 and all(one.filename == __file__ for one in advice)
    return result, float(re.search(r"dt=([\d.e-]+\d)", str(advice[0].message))[1]) if advice else None


def random_shape(rng, kind):
    """No function of time, an oscillation, a pulse or a jump."""
    moment, width = rng.uniform(0.1, 0.9), 10 ** rng.uniform(-2.3, -0.5)
    return [
        None,
        lambda t: np.cos(2 * np.pi * np.round(0.2 / width) * t),
        lambda t: np.exp(-(((t - moment) / width) ** 2)) * 0.1 / width**0.5,
        lambda t: float(t > moment),
    ][kind]


def random_system(seed):
    """A and B for two values and a constant: stiff, turning or noisy, and perhaps changing within a step."""
    rng = np.random.default_rng(seed)
    A, other, *channels = rng.normal(size=(rng.integers(3, 5), 3, 3)) * [[0.5], [0.5], [0]]
    axes, speed = np.linalg.qr(rng.normal(size=(2, 2)))[0], 10 ** rng.uniform(0, 1.7)
    A[:2, :2] += speed * (axes * [-1, 0] @ axes.T if seed % 2 else TURN)
    channels = [one * rng.choice([0.3, 1, 2]) for one in channels]
    shape = random_shape(rng, seed // 2 % 4)
    if shape is None:
        return A, channels
    if rng.random() < 0.5:
        return lambda t: A + 2 * shape(t) * other, channels
    return A, [lambda t: channels[0] + shape(t) * other, *channels[1:]]


def true_and_stated_errors(seed):
    """The paths' second moment is summed over all their noise, from the device's own steps."""
    A, B = random_system(seed)
    steps, order = (8, 16, 32)[seed % 3], 1 + (seed % 5 > 0)
    exact = moment_equation(A, B, np.ones((3, 3)), [0, 1], max_step=0.01)[-1].ravel()
    error = np.linalg.norm(summed_moment(A, B, steps, order, 2) - exact) / np.linalg.norm(exact)
    solution, advised = watched(
        qd.solve, qd.LinearSDE(A, B), [1, 1, 1], [0, 1], 1 / steps, 1, order, device=FAST
    )
    return error, solution.step_error + 2 * solution.error_estimate, advised


def moment_by_parts(sde, start, end, steps):
    """E[X X†] of compact paths. The device runs each part on every ancilla state and basis vector."""
    ts, size = torch.tensor([0.0, end]), len(start)
    plan = split(open_system(sde, start, ts)[0], ts, end / steps, 2, ChainOptions(dilation="compact"), 1)
    states, counts = DISCRETE_STATES[2].unique(dim=0, return_counts=True)
    states = states.repeat_interleave(size, 0)[None, :, None]
    basis = torch.eye(size, dtype=torch.complex128).repeat(9, 1)
    moment, known = np.outer(start, start.conj()) + 0j, {}
    for stage in list(plan.stages()):
        step = plan.step(stage, states.expand(len(stage.noise), -1, -1, -1))
        for source, part in zip([stage.hop, *stage.noise], step.parts, strict=True):
            if id(source) not in known:
                circuit = Circuit(plan.dilation, basis, [replace(step, parts=[part])])
                known[id(source)] = (
                    Backend(FAST).run(StateRun(circuit)).values.reshape(9, size, size).mT.numpy()
                )
            maps = known[id(source)]
            moment = np.average(maps @ moment @ maps.conj().mT, 0, counts)
        moment *= np.exp(2 * step.shift)
    return moment


def true_and_stated_local_errors(seed, wires=5):
    """The same for a ring of operators with one fast term. The error is the worst on any two wires."""
    rng = np.random.default_rng(seed)

    def word(*places):
        return qp.prod(*((qp.X, qp.Y, qp.Z)[rng.integers(3)](int(place) % wires) for place in places))

    def somewhere():
        return word(*rng.choice(wires, rng.integers(1, 3), replace=False))

    H = qp.sum(*(rng.normal() * word(j, j + 1) + rng.normal() * word(j) for j in range(wires)))
    B = [rng.choice([0.2, 0.5, 1.5]) * (somewhere() + 1j * rng.normal() * somewhere()) for _ in range(2)]
    speed, fast, other = 10 ** rng.uniform(0, 1.5), somewhere(), somewhere()
    steady = -1j * H - qp.sum(*(qp.adjoint(one) @ one for one in B)) / 2
    steady = (steady + speed * (fast - qp.I(0) if seed % 2 else 1j * fast)).simplify()
    dense, varying, *channels = (qp.matrix(one, range(wires)) for one in (steady, 2j * other, *B))
    if (shape := random_shape(rng, seed // 2 % 4)) is None:
        sde, A = qd.LinearSDE(steady, B), dense
    else:
        sde = qd.LinearSDE(lambda t: steady.pauli_rep + 2j * shape(t) * other.pauli_rep, B)
        A = lambda t: dense + shape(t) * varying  # noqa: E731
    start, steps = np.eye(2**wires)[rng.integers(2**wires)], (8, 16, 32)[seed % 3]
    exact = moment_equation(A, channels, np.outer(start, start) + 0j, [0, 1], max_step=0.01)[-1]
    moments = np.stack([moment_by_parts(sde, start, 1, steps) - exact, exact])
    pairs = (qp.math.reduce_dm(moments, pair) for pair in combinations(range(wires), 2))
    error = max(np.linalg.norm(gap) / np.linalg.norm(true) for gap, true in pairs)
    solution, advised = watched(qd.solve, sde, start, [0, 1], 1 / steps, dilation="compact")
    return error, solution.step_error, advised

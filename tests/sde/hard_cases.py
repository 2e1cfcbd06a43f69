"""Random stiff and time-dependent SDEs with their true errors, for the tests and for a benchmark."""

import re
import warnings

import numpy as np

import qdiffuse as qd
from tests.reference.sde import moment_equation
from tests.sde.test_orders import summed_moment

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


def random_system(seed):
    """A and B for two values and a constant: stiff, turning or noisy, and perhaps changing within a step."""
    rng = np.random.default_rng(seed)
    A, other, *channels = rng.normal(size=(rng.integers(3, 5), 3, 3)) * [[0.5], [0.5], [0]]
    axes, speed = np.linalg.qr(rng.normal(size=(2, 2)))[0], 10 ** rng.uniform(0, 1.7)
    A[:2, :2] += speed * (axes * [-1, 0] @ axes.T if seed % 2 else TURN)
    channels = [one * rng.choice([0.3, 1, 2]) for one in channels]
    moment, width = rng.uniform(0.1, 0.9), 10 ** rng.uniform(-2.3, -0.5)
    shape = [
        None,
        lambda t: np.cos(2 * np.pi * np.round(0.2 / width) * t),
        lambda t: np.exp(-(((t - moment) / width) ** 2)) * 0.1 / width**0.5,
        lambda t: float(t > moment),
    ][seed // 2 % 4]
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

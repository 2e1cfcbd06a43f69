"""The estimate of the time step's error: its cost beside 100,000 paths at dt = 1/64 on `qdiffuse.torch`, the
quickest device, and how near it comes to the true error of E[X Xᵀ] on random stiff and time-dependent
SDEs."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pennylane as qp

import qdiffuse as qd
from benchmarks._measure import Rows, best_times
from reference.paper import one_channel
from reference.spins import ising_operators
from reference.trials.step_error import true_and_stated_errors, true_and_stated_local_errors

DRIFT, JUMPS = ising_operators(2)
A, (B,) = one_channel()
SYSTEMS = {
    "The paper's one-channel system": qd.LinearSDE(A, [B]),
    "The same with A·cos t and B·(1 + t)/2": qd.LinearSDE(
        lambda t: A * np.cos(t), [lambda t: B * (1 + t) / 2]
    ),
    "A stiff one, which draws the warning": qd.LinearSDE(np.diag([-1, -10, -100]), C=[[1, 3, 10]]),
    "Two damped spins as operators, with a drive": qd.LinearSDE(
        lambda t: DRIFT - 1j * np.cos(t) * qp.X(0), JUMPS
    ),
}


def run() -> Rows:
    for name, sde in SYSTEMS.items():
        solve = partial(qd.solve, sde, np.ones(len(sde.at(0).A)), [0, 1], 1 / 64, device="qdiffuse.torch")
        # The check does not depend on the number of paths, so it is timed beside one, where it stands out.
        with warnings.catch_warnings(action="ignore"):
            checked, bare, many = best_times(
                solve, partial(solve, check_dt=False), partial(solve, 100_000, check_dt=False)
            )
        yield name, f"{1000 * (checked - bare):.0f} ms, {(checked - bare) / many:.1%} of {many:.2f} s"
    yield from accuracy_rows("systems of matrices", true_and_stated_errors, 200)
    yield from accuracy_rows("systems of operators on 5 wires", true_and_stated_local_errors, 80)


def accuracy_rows(kind: str, trial: Callable[[int], tuple], seeds: int) -> Rows:
    errors, stated, advice = zip(*map(trial, range(seeds)), strict=True)
    errors, ratios, quiet = np.array(errors), np.divide(errors, stated), np.equal(advice, None)
    yield f"Of {seeds} random {kind}, those without a warning", f"{quiet.sum()}"
    yield "Their largest true error", f"{errors[quiet].max():.1%}"
    yield (
        "Their true over their stated error: median, largest",
        f"{np.median(ratios[quiet]):.2f}, {ratios[quiet].max():.2f}",
    )
    yield "The median true error of the others", f"{np.median(errors[~quiet]):.1%}"

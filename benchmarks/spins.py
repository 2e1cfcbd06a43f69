"""A damped Ising chain that is given as operators: 12 spins beside QuTiP's stochastic solvers, the memory of
16, and the time that `resources` takes for 100."""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import count

import numpy as np
import pennylane as qp

import qdiffuse as qd
from benchmarks._measure import Rows, best_times, peak_megabytes
from reference.spins import ising_in_qutip, ising_operators, qutip

SPINS, BIAS, SAMPLING_ERROR = 12, 0.005, 0.01
TS, LONG = [0, 1], [0, 4]
LOOSEST = {"dt": 0.2, "rtol": 0.01}

Solver = Callable[..., np.ndarray]
"""Takes an accuracy, a number of paths, whether to damp, and times. Gives each path's last magnetisation."""


def chain(spins: int, damped: bool = True) -> tuple[qd.LinearSDE, qp.BasisState]:
    A, B = ising_operators(spins)
    start = qp.BasisState(np.zeros(spins, int), range(spins))
    return qd.LinearSDE(A, B) if damped else qd.LinearSDE((A - qp.adjoint(A)) / 2), start


def ours(law: str, dt: float, paths: int, damped: bool = True, ts: list = TS) -> np.ndarray:
    observables = [qp.sum(*map(qp.Z, range(SPINS))) / SPINS]
    sde, start = chain(SPINS, damped)
    solution = qd.solve(sde, start, ts, dt, paths, law=law, observables=observables, dilation="compact")
    return solution.expectations[-1, :, 0].numpy()


def theirs(solve: Callable, options: Callable[[float], dict]) -> Solver:
    """QuTiP's operators are sparse, and are built before the clock starts."""
    H, jumps, ket, Z = ising_in_qutip(SPINS)
    magnetisation = sum(Z) / SPINS

    def solver(accuracy: float, paths: int, damped: bool = True, ts: list = TS) -> np.ndarray:
        channels = jumps if damped else [0 * jumps[0]]
        settings = {"progress_bar": False, "keep_runs_results": True} | options(accuracy)
        result = solve(H, ket, ts, channels, e_ops=[magnetisation], ntraj=paths, seeds=0, options=settings)
        return np.array(result.runs_expect)[0, :, -1].real

    return solver


def total_spin(spins: int, damped: bool) -> float:
    H, jumps, ket, Z = ising_in_qutip(spins)
    options = {"rtol": 1e-9, "atol": 1e-11}
    return qutip.mesolve(H, ket, TS, jumps if damped else [], e_ops=[sum(Z)], options=options).expect[0][-1]


def against_qutip() -> Rows:
    # The chain's ends are out of each other's reach by T = 1, so each further spin adds the same amount.
    sums = [total_spin(spins, True) for spins in (6, 7, 8)]
    rough, exact = ((sums[k] + (SPINS - 6 - k) * (sums[k] - sums[k - 1])) / SPINS for k in (1, 2))
    yield "The magnetisation, by `mesolve` from 7 and 8 spins; from 6 and 7", f"{exact:.5f}; {rough:.5f}"

    def stepped(method: str) -> Solver:
        return theirs(qutip.ssesolve, lambda dt: {"method": method, "dt": dt})

    # tsit5 was the quickest of the five methods that were tried for mcsolve.
    jumping = theirs(qutip.mcsolve, lambda rtol: {"method": "tsit5", "rtol": rtol, "atol": rtol / 100})
    solvers = {
        "`qd.solve`, measured": (partial(ours, "measured"), "dt", 1024),
        "`qd.solve`, discrete": (partial(ours, "discrete"), "dt", 2048),
        "`mcsolve`": (jumping, "rtol", 1024),
        "`ssesolve`, platen": (stepped("platen"), "dt", 16),
        "`ssesolve`, rouchon": (stepped("rouchon"), "dt", 16),
    }
    # Without damping nothing is random, so one path shows the error of the steps.
    undamped, accuracies = total_spin(SPINS, False) / SPINS, {}
    for name, (solver, setting, _) in solvers.items():
        tried = (LOOSEST[setting] / 2**halvings for halvings in count())
        with warnings.catch_warnings(action="ignore"):
            accuracies[name] = next(one for one in tried if abs(solver(one, 1, False)[0] - undamped) <= BIAS)
    for ts, names in ((TS, list(solvers)), (LONG, list(solvers)[:3])):
        first = None
        for name in names:
            solver, setting, paths = solvers[name]
            started, paths = time.process_time(), paths if ts is TS else paths // 4
            values = solver(accuracies[name], paths, ts=ts)
            each, spread = (time.process_time() - started) / paths, values.std(ddof=1)
            needed = each * (spread / SAMPLING_ERROR) ** 2
            first = first or needed
            yield (
                f"T = {ts[-1]}, {name}, {setting} = {accuracies[name]:.2g}, {paths} paths",
                f"{values.mean():.4f} ± {spread / paths**0.5:.4f}, {1000 * each:,.0f} ms a path, "
                f"{needed:.1f} s for ± {SAMPLING_ERROR}, {needed / first:.3g}×",
            )
            if needed < 60:  # So few paths share the set-up among fewer, which the figure above leaves out.
                started, paths = time.process_time(), math.ceil((spread / SAMPLING_ERROR) ** 2)
                solver(accuracies[name], paths, ts=ts)
                yield (
                    f"A whole call with the {paths} paths for that",
                    f"{time.process_time() - started:.1f} s",
                )


def run() -> Rows:
    yield from against_qutip()
    for dilation in ("paper", "compact"):
        peak = peak_megabytes(
            "import pennylane as qp, qdiffuse as qd\nfrom benchmarks.spins import chain\n"
            f"qd.solve(*chain(16), [0, 1], 0.1, 64, observables=[qp.Z(0)], dilation={dilation!r})"
        )
        yield f"16 spins, 64 paths of 10 steps, {dilation}: peak memory", f"{peak:,.0f} MB"
    for dilation in ("paper", "compact"):
        for dt in (0.1, 0.01):
            cost = partial(qd.resources, *chain(100), TS, dt, dilation=dilation)
            (seconds,) = best_times(cost, repeats=2)
            yield f"`resources` for 100 spins and {1 / dt:.0f} steps, {dilation}", f"{seconds:.1f} s"

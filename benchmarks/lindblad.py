"""The SPDE's second moment on 16 points, against QuTiP's `mesolve` on the same chain and segments."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import qdiffuse as qd
from benchmarks._measure import Rows, best_times
from reference.paper import spde
from reference.sde import moment_equation

with warnings.catch_warnings(action="ignore"):
    import qutip

SOLVERS = {
    f"{method}, {'matrix form' if matrix_form else 'superoperator'}": {
        "method": method,
        "matrix_form": matrix_form,
    }
    for method in ("adams", "vern7", "dop853")
    for matrix_form in (False, True)
}


def by_mesolve(A: np.ndarray, B: list, x0: np.ndarray, ours: qd.MomentSolution, options: dict) -> np.ndarray:
    """Σ at T = 1. One solver, with sparse operators, serves every segment."""
    chain, size, duration = ours.chain, len(A), 1 / ours.segments
    H, K = (part.numpy() for part in qd.split_drift(A, B))
    shift, same = np.linalg.eigvalsh(K)[[0, -1]].mean(), np.eye(chain.sites)
    dilated = np.kron(same, H) + 2j * np.kron(chain.F, K - shift * np.eye(size))
    jumps = [qutip.Qobj(np.kron(same, V)).to("csr") for V in B]
    solver = qutip.MESolver(qutip.Qobj(dilated).to("csr"), jumps, options=options)
    read, moment = np.kron(chain.kept() / chain.overlap(), np.eye(size)), np.outer(x0, x0)
    for _ in range(ours.segments):
        trace = moment.trace().real
        start = qutip.Qobj(np.kron(np.outer(chain.r, chain.r), moment / trace))
        end = solver.run(start, [0, duration]).final_state.full()
        moment = trace * np.exp(2 * shift * duration) * read @ end @ read.T
    return moment.real


def run() -> Rows:
    A, B, x0 = spde(16)
    exact = moment_equation(A, B, np.outer(x0, x0), [0, 1])[-1]
    solve = partial(qd.second_moment, qd.LinearSDE(A, B), x0, [0, 1])
    ours = solve()
    error = np.abs(ours.moments[-1].numpy() - exact).max()

    # Each of QuTiP's solvers gets the loosest tolerance at which its error is within twice ours.
    rivals: dict[str, Callable[[], np.ndarray]] = {}
    errors = {}
    for name, options in SOLVERS.items():
        for rtol in 10.0 ** -np.arange(2, 10):
            rival = partial(by_mesolve, A, B, x0, ours, {**options, "rtol": rtol, "atol": rtol / 1000})
            errors[name] = np.abs(rival() - exact).max()
            if errors[name] <= 2 * error:
                rivals[name] = rival
                break

    seconds, *others = best_times(solve, *rivals.values(), repeats=3)
    yield (
        f"`qd.second_moment`, {ours.segments} segments on {ours.chain.sites} sites",
        f"{seconds:.3f} s, error {error:.1e}",
    )
    for name, other in zip(rivals, others, strict=True):
        yield f"`mesolve`, {name}", f"{other:.2f} s, error {errors[name]:.1e}"
    yield "Ratio to the quickest of those", f"{min(others) / seconds:.1f}×"
    (direct,) = best_times(partial(moment_equation, A, B, np.outer(x0, x0), [0, 1]), repeats=3)
    yield "The moment equation itself by SciPy, without a dilation", f"{direct:.3f} s"

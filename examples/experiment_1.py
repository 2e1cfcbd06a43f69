"""The paper's first experiment: one path against its closed form, read at two sites of the chain."""

import warnings

import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import expm

import qdiffuse as qd

A = np.array([[-1.0, 10, 0], [0, -1, 10], [0, 0, -1]])
sde, x0 = qd.LinearSDE(A, B=[np.eye(3) / np.sqrt(3)] * 3), np.ones(3)


def path_and_closed_form(ts, **options):
    """X_t = exp(At − t/2 + ΣW_j/√3)·x0, on the Brownian motion that drove the circuit."""
    solution = qd.solve(sde, x0, ts, dt=0.005, law="gaussian", seed=1, **options)
    walk = np.append(0, solution.increments.sum((1, 2)).cumsum(0))
    W = np.interp(ts, solution.step_times, walk)
    exact = np.array([expm(A * t) @ x0 * np.exp(w / np.sqrt(3) - t / 2) for t, w in zip(ts, W, strict=True)])
    return solution.ys[:, 0].numpy(), exact


short, runs = np.linspace(0, 0.3, 31), {}
for p in (0.4, 0.1):
    chain = qd.Chain(sites=64, h=0.1, window=63 + round(np.log(p) / 0.1))
    with warnings.catch_warnings(action="ignore"):  # Leaving the light cone is the point of these two runs.
        runs[f"p* = {p}, no refresh"] = (
            short,
            *path_and_closed_form(short, chain=chain, refresh=None, readout="site"),
        )
long = np.linspace(0, 2, 41)
runs["the default chain, with refresh"] = long, *path_and_closed_form(long)

figure = Figure(figsize=(11, 5), layout="constrained")
columns = figure.subplots(2, 3, sharex="col", height_ratios=(2, 1)).T
for (above, below), (name, (ts, path, exact)) in zip(columns, runs.items(), strict=True):
    error = np.linalg.norm(path - exact, axis=1) / np.linalg.norm(exact, axis=1)
    good = ts[np.maximum.accumulate(error) < 0.01][-1]
    print(f"{name}: within 1% up to t = {good:.2f}; the largest relative error is {error.max():.1e}")
    for k in range(3):
        above.plot(ts, exact[:, k], color=f"C{k}", label=f"$X_{k + 1}$, closed form")
        above.plot(ts, path[:, k], ".", color=f"C{k}", label=f"$X_{k + 1}$, circuit")
    above.set(title=name)
    below.semilogy(ts[1:], error[1:], "k")
    below.set(xlabel="t", ylabel="relative error", ylim=(1e-6, 10))
figure.legend(*above.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
figure.savefig("experiment_1.png", dpi=90)
print("wrote experiment_1.png")

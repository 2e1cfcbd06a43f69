"""The paper's second experiment: the weak order of the two-qubit step, for f = cos(x₁ + x₂ + x₃²).

Sampling noise hides the smaller errors of the quick run. ``--full`` takes a few minutes and resolves them.
"""

import itertools
import sys
import warnings

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import curve_fit

import qdiffuse as qd

ROUNDS, BATCH = (20, 50_000) if "--full" in sys.argv else (1, 15_000)
warnings.filterwarnings("ignore", ".* effective paths")  # f is bounded, so no few paths can carry its mean.

B = np.array(
    [
        [-0.79312248, 0.24057128, -1.89632635],
        [1.39577171, 0.63829474, -0.29204749],
        [-0.31194933, 0.30383537, -0.2676603],
    ]
)
B1 = np.array(
    [
        [-1.9250645, -3.01879523, 1.15446315],
        [1.56278191, 1.32951737, -0.4295925],
        [-0.07288832, -0.29154696, 1.36824268],
    ]
)
B2 = np.array(
    [
        [0.87196735, 0.05837772, 0.70812363],
        [1.36030603, 0.37452505, -1.08551679],
        [-0.07479491, -0.42665655, -1.59184729],
    ]
)
A2 = np.diag([0.05, -0.025, 0.0125]) - (B1.T @ B1 + B2.T @ B2) / 2
SYSTEMS = {  # The drift, the channels, the circuit's and the reference's steps to T = 1, and the batches.
    "one channel": (-B.T @ B / 2, [B], [4, 6, 8, 12], 96, 5 * ROUNDS),
    "two channels": (A2, [B1, B2], [6, 8, 11, 16], 192, ROUNDS),
}


def estimate(batches):
    """The mean of f over batches of end points, and its standard error."""
    values = np.concatenate([np.cos(x[:, 0] + x[:, 1] + x[:, 2] ** 2) for x in batches])
    return values.mean(), values.std() / np.sqrt(len(values))


def circuit_ends(A, channels, steps, batches):
    sde = qd.LinearSDE(A, channels)
    for batch in range(batches):
        seed = 1000 * steps + batch
        yield (
            qd.solve(
                sde, [1, 1, 1], [0, 1], 1 / steps, BATCH, seed=seed, device="qdiffuse.torch", check_dt=False
            )
            .ys[-1]
            .numpy()
        )


def reference_ends(A, channels, steps, batches):
    """Kloeden and Platen's simplified weak order 2 Taylor scheme: no dilation, and no splitting."""
    dt, maps, rng = 1 / steps, [], np.random.default_rng(0)
    law = np.sqrt(3 * dt) * np.array([-1, 0, 0, 0, 0, 1])
    for *dW, area in itertools.product(*[law] * len(channels), (-dt, dt)):
        noise = np.tensordot(dW, channels, 1)
        ito = noise @ noise - dt * sum(V @ V for V in channels)
        twist = area * (channels[0] @ channels[-1] - channels[-1] @ channels[0])
        maps.append(
            np.eye(3) + A * dt + noise + (ito + twist + dt * (A @ noise + noise @ A) + dt**2 * A @ A) / 2
        )
    # A table of every product of three steps makes a path three times cheaper.
    distinct, which = np.unique(maps, axis=0, return_inverse=True)
    products = np.einsum("aij,bjk,ckl->abcil", distinct, distinct, distinct).reshape(-1, 3, 3)
    picks = np.ravel_multi_index(np.ix_(which, which, which), (len(distinct),) * 3).ravel().astype(np.int16)
    for _ in range(batches):
        x = np.ones((BATCH, 3))
        for _ in range(steps // 3):
            x = np.einsum("nij,nj->ni", products.take(rng.choice(picks, BATCH), 0), x)
        yield x


figure = Figure(figsize=(9, 3.8), layout="constrained")
for axes, (name, (A, channels, counts, fine, batches)) in zip(
    figure.subplots(1, 2), SYSTEMS.items(), strict=True
):
    truth, doubt = estimate(reference_ends(A, channels, fine, 3 * batches))
    means, spreads = np.array([estimate(circuit_ends(A, channels, steps, batches)) for steps in counts]).T
    dt, errors = 1 / np.array(counts), means - truth
    shared = np.diag(spreads**2) + doubt**2  # All points share the reference's noise.
    guess = errors[0] / dt[0] ** 2, 2
    (size, order), fit = curve_fit(lambda dt, c, p: c * dt**p, dt, errors, guess, shared, True, maxfev=10**5)
    summary = f"order {order:.2f} ± {fit[1, 1] ** 0.5:.2f}"
    print(f"{name}: E f = {truth:.5f} ± {doubt:.5f}; {summary} from {batches * BATCH:,} paths a point")
    for steps, error, bar in zip(counts, errors, shared.diagonal() ** 0.5, strict=True):
        print(f"  dt = 1/{steps}: error {error:+.5f} ± {bar:.5f}", flush=True)
    axes.errorbar(dt, abs(errors), shared.diagonal() ** 0.5, fmt="o", capsize=3, label="error ± 1 s.e.")
    axes.plot(dt, abs(size) * dt**order, label=f"fit: {summary}")
    axes.plot(dt, abs(errors[0]) * (dt / dt[0]) ** 2, "k:", label="order 2")
    axes.set(xscale="log", yscale="log", xlabel="Δt", ylabel="weak error", title=name)
    axes.set_xticks(dt, [f"1/{steps}" for steps in counts])
    axes.set_xticks([], minor=True)
    axes.legend()
figure.savefig("experiment_2.png", dpi=90)
print("wrote experiment_2.png")

"""Tuning `digits` to 6 steps on a chain of 4 sites, as sampled afterwards on lightning.qubit."""

import copy
import time

import numpy as np
import torch

import qdiffuse as qd
from benchmarks._measure import Rows

SAMPLES = 50_000


@torch.no_grad()
def distance_to_law(model: qd.DiffusionModel, samples: torch.Tensor) -> float:
    """The Fréchet distance from the samples' mean and covariance to the mixture's exact ones, in pixels."""
    score, scale = model.score, model.space.scale.numpy()
    weights, means = score.log_weights().exp().numpy(), score.means.detach().numpy()
    mean = weights @ means
    second = np.einsum("k,kij->ij", weights, score.covariances().numpy() + means[:, :, None] * means[:, None])
    exact = (second - np.outer(mean, mean)) * scale * scale[..., None]
    x = samples.flatten(1).numpy()
    cross = np.sqrt(np.linalg.eigvals(exact @ np.cov(x.T)).real.clip(0)).sum()
    offset = x.mean(0) - model.space.shift.numpy() - scale * mean
    return offset @ offset + np.trace(exact + np.cov(x.T)) - 2 * cross


def run() -> Rows:
    model, started = qd.load("digits"), time.perf_counter()
    tuned = qd.tune(model, steps=6, sites=4)
    yield "Time to tune", f"{time.perf_counter() - started:.0f} s"
    untuned = copy.deepcopy(tuned)
    for weight in untuned.tuning.parameters():
        torch.nn.init.zeros_(weight)
    distances = []
    for name, one in (("Small circuit, untuned", untuned), ("Tuned", tuned), ("Default circuit", model)):
        result = qd.sample(one, SAMPLES, seed=1)
        distances.append(distance_to_law(model, result.samples))
        yield (
            name,
            f"Fréchet distance {distances[-1]:.5f}, {result.qubits} qubits, {result.refreshes} refreshes, "
            f"success {result.log_success.median().exp():.0e}, "
            f"{1000 * result.seconds / SAMPLES:.2f} ms a sample",
        )
    yield f"Untuned over tuned, on {SAMPLES:,} samples", f"{distances[0] / distances[1]:.0f}×"

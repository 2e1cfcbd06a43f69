"""Samples given part of the data: a mixture's exact posterior, and the bias of a network's inpainting."""

import time
import warnings

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

import qdiffuse as qd
from benchmarks._measure import Rows
from qdiffuse.io.datasets import mnist

FAST = {"dilation": "compact", "device": "qdiffuse.torch"}
PAIR, FOURS = torch.tensor([[1.0, 0.9], [0.9, 1.0]], dtype=torch.float64), 50


def perfect_network() -> qd.DiffusionModel:
    """The pair's true estimate of x₀, so that all of the bias is the method's."""
    betas = torch.linspace(1e-4, 0.02, 1000, dtype=torch.float64)

    def net(x: Tensor, t: Tensor) -> Tensor:
        signal = (1 - betas).cumprod(0)[t, None, None]
        noisy = signal * PAIR + (1 - signal) * torch.eye(2)
        return (signal.sqrt() * PAIR @ torch.linalg.solve(noisy, x.double()[..., None]))[..., 0]

    return qd.from_denoiser(net, shape=(2,), prediction="sample", schedule=qd.DiscreteSchedule(betas))


def pair() -> Rows:
    model, known = qd.from_moments([1.0], [[0.0, 0.0]], PAIR[None]), {"image": [2, 0], "mask": [0, 1]}
    results = {
        "condition": qd.sample(qd.condition(model, {0: 2}), 20_000, **FAST),
        "image and mask": qd.sample(model, 20_000, **known, **FAST),
        **{
            f"a perfect network, {k} steps": qd.sample(perfect_network(), 20_000, k, **known, **FAST)
            for k in (20, 200)
        },
    }
    for name, result in results.items():
        second = result.samples[:, 1]
        yield f"Correlation 0.9, given 2 (1.80 ± 0.44): {name}", f"{second.mean():.2f} ± {second.std():.2f}"


def pictures() -> Rows:
    model, (_, held) = qd.load("mnist-mixture"), mnist()
    fours, mask = held.data[held.labels == 4][:FOURS], np.arange(784).reshape(28, 28) >= 392
    for name, settings in {"exact": {}, "frozen": {"linearisation": "frozen"}}.items():
        result = qd.sample(model, FOURS, image=fours, mask=mask, **FAST, **settings)
        yield f"Top halves of {FOURS} held-out fours, {name}: labelled 4", str(result.label_names.count(4))

    rng, x = np.random.default_rng(0), fours[0].flatten()
    blur, pooling = gaussian_filter1d(np.eye(28), 2, axis=0), np.repeat(np.eye(7), 4, 1) / 4
    matrices = {"from 7×7": np.kron(pooling, pooling), "from a blur": np.kron(blur, blur)}
    measurements = {"from its top half": {"observed": fours[0], "mask": mask}} | {
        name: {"observed": matrix @ x + 0.02 * rng.normal(size=len(matrix)), "matrix": matrix, "noise": 0.02}
        for name, matrix in matrices.items()
    }
    for name, measurement in measurements.items():
        started = time.process_time()
        posterior = qd.condition(model, **measurement)
        seconds, size = time.process_time() - started, sum(part.nbytes for part in posterior.parameters())
        yield (
            f"A four {name}: CPU time and weights",
            f"{seconds:.2f} s, {size / 1e6:.0f} MB",
        )


def run() -> Rows:
    with warnings.catch_warnings(action="ignore", category=qd.QdiffuseWarning):
        yield from pair()
        yield from pictures()

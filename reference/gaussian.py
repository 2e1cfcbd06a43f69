"""A Gaussian's reverse diffusion and a mixture's posterior, by conditioning with whole matrices."""

import numpy as np


def root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def reverse_diffusion(mean, covariance, alphas, sigmas, latents, noise, start=None):
    """Draw x at each level from its law given the level before, with the given standard normal values."""
    spread = [a**2 * covariance + s**2 * np.eye(len(mean)) for a, s in zip(alphas, sigmas, strict=True)]
    x = alphas[0] * mean + latents @ root(spread[0]) if start is None else start
    for k, xi in enumerate(noise):
        cross = alphas[k] / alphas[k + 1] * spread[k + 1]
        gain = np.linalg.solve(spread[k], cross)
        x = alphas[k + 1] * mean + (x - alphas[k] * mean) @ gain + xi @ root(spread[k + 1] - cross @ gain)
    return x


def mixture_posterior(weights, means, covariances, matrix, observed, noise):
    """The weights, means and covariances given observed = matrix @ x + noise·N(0, 1)."""
    spreads = matrix @ covariances @ matrix.T + noise**2 * np.eye(len(matrix))
    gains, surprises = np.linalg.solve(spreads, matrix @ covariances).mT, observed - means @ matrix.T
    squares = np.einsum("ki,kij,kj->k", surprises, np.linalg.inv(spreads), surprises)
    logs = np.log(weights) - (squares + np.linalg.slogdet(spreads)[1]) / 2
    shares = np.exp(logs - logs.max())
    moved = means + np.einsum("kij,kj->ki", gains, surprises)
    return shares / shares.sum(), moved, covariances - gains @ matrix @ covariances

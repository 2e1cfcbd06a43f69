"""A Gaussian's reverse diffusion, by conditioning with whole matrices."""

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

"""Stationary fields in plain NumPy."""

import itertools

import numpy as np


def radii(shape):
    """|k| of each entry of np.fft.fftn, in cycles across the grid."""
    return np.sqrt(sum(k**2 for k in np.meshgrid(*(np.fft.fftfreq(n) * n for n in shape), indexing="ij")))


def asked_power(shape, power):
    with np.errstate(all="ignore"):
        return np.nan_to_num(power(radii(shape)), posinf=0.0)


def gaussian_fields(n, shape, power, seed=0):
    """White noise, filtered."""
    white, axes = np.random.default_rng(seed).standard_normal((n, *shape)), range(1, len(shape) + 1)
    return np.fft.ifftn(np.fft.fftn(white, axes=axes) * asked_power(shape, power) ** 0.5, axes=axes).real


def mean_power(fields):
    fields = np.asarray(fields)
    return (abs(np.fft.fftn(fields, axes=range(1, fields.ndim), norm="ortho")) ** 2).mean(0)


def by_octave(power):
    """The mean of a spectrum over 1 ≤ |k| < 2, then 2 ≤ |k| < 4 and so on."""
    k = radii(power.shape)
    return np.array(
        [power[(k >= 2**j) & (k < 2 ** (j + 1))].mean() for j in range(int(np.log2(k.max())) + 1)]
    )


def slope(power):
    """Of log power against log |k|, over rings one cycle wide, each weighted by its width in log |k|."""
    k = radii(power.shape)
    rings = [np.round(k) == ring for ring in range(1, min(power.shape) // 2)]
    x, y = (np.array([np.log(values[ring].mean()) for ring in rings]) for values in (k, power))
    return np.polyfit(x, y, 1, w=np.exp(-x / 2))[0]


def phase_noise(form, shape):
    """exp(i·q) for each mode in the order of np.fft.fftn. Its bits are its place in 0, −1, 1, −2, 2, …"""
    noise = np.empty(shape, complex)
    for mode in np.ndindex(*shape):
        bits = ""
        for k, n in zip(mode, shape, strict=True):
            bits += format(2 * k if k < n // 2 else 2 * (n - k) - 1, f"0{n.bit_length() - 1}b")
        spins = [1 - 2 * int(bit) for bit in bits]
        noise[mode] = np.exp(
            1j * np.dot(form, [1, *spins, *(a * b for a, b in itertools.combinations(spins, 2))])
        )
    return noise


def reverse_steps(variances, alpha, sigma, forms):
    """The complex field after the exact reverse steps of each mode, whose noise has the variance 2."""
    noises = [2**0.5 * phase_noise(form, variances.shape) for form in forms]
    total = [a**2 * variances + s**2 for a, s in zip(alpha, sigma, strict=True)]
    x = total[0] ** 0.5 * noises[0]
    for t, noise in enumerate(noises[1:]):
        decay, shrink = alpha[t] / alpha[t + 1], total[t + 1] / total[t]
        x = decay * shrink * x + np.sqrt((sigma[t] ** 2 - (decay * sigma[t + 1]) ** 2) * shrink) * noise
    return np.fft.fftn(x, norm="ortho")

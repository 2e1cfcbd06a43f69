"""Stationary fields: their gates against loading a drawn field, their statistics, and one of 1024×1024."""

import time

import numpy as np
import pennylane as qp
from scipy.stats import kurtosis

import qdiffuse as qd
from benchmarks._measure import Rows, best_times, peak_megabytes

SLOPES = {"0": 0, "−2": -2, "−3": -3, "−11/3": -11 / 3}


def radii(shape: tuple[int, ...]) -> np.ndarray:
    return np.sqrt(sum(k**2 for k in np.ix_(*(np.fft.fftfreq(n, 1 / n) for n in shape))))


def power_law(shape: tuple[int, ...], slope: float) -> np.ndarray:
    k = radii(shape)
    return np.where(k > 0, k.clip(min=1) ** slope, 0)


def classical_fields(n: int, shape: tuple[int, int], slope: float) -> np.ndarray:
    white = np.random.default_rng(0).standard_normal((n, *shape))
    return np.fft.irfft2(np.fft.rfft2(white) * power_law(shape, slope)[:, : shape[1] // 2 + 1] ** 0.5)


def octaves(power: np.ndarray) -> np.ndarray:
    octave = np.frexp(radii(power.shape))[1].ravel()
    return (np.bincount(octave, power.ravel()) / np.bincount(octave))[1:]


def loading_cnots(qubits: int) -> int:
    """What PennyLane counts for its exact state preparation."""
    (rule,) = qp.list_decomps(qp.MottonenStatePreparation)
    return rule.compute_resources(num_wires=qubits).gate_counts[qp.resource_rep(qp.CNOT)]


def cost_rows() -> Rows:
    qd.resources(qd.from_spectrum(2, lambda k: k))  # So that no row pays for the imports.
    for bits in (4, 6, 7, 10, 20):
        started = time.perf_counter()
        costs = qd.resources(qd.from_spectrum((2**bits, 2**bits), lambda k: k**-3))
        yield (
            f"2^{bits} a side, k^−3",
            f"{costs.qubits} qubits, {costs.two_qubit_gates:,} CNOTs against {loading_cnots(2 * bits):,} to "
            f"load it, depth {costs.depth:,}, success {costs.success_probability:.3f}, "
            f"{costs.total_shots:.1e} shots to read it to 0.1, in {time.perf_counter() - started:.1f} s",
        )


def statistics(fields: np.ndarray, slope: float) -> str:
    modes = np.fft.fft2(fields, norm="ortho")
    errors = octaves((abs(modes) ** 2).mean(0)) / octaves(power_law(fields.shape[1:], slope)) - 1
    each = modes.real[:, 1:] / modes.real[:, 1:].std(0)
    parts = {"pixels": fields, "differences": np.diff(fields, axis=1), "single modes": each}
    return f"worst octave off by {abs(errors).max():.1%}; excess kurtosis " + ", ".join(
        f"{kurtosis(part.ravel()):+.2f} {name}" for name, part in parts.items()
    )


def quality_rows(shape: tuple[int, int] = (128, 128), n: int = 200) -> Rows:
    for name, slope in SLOPES.items():
        result = qd.sample(qd.from_spectrum(shape, lambda k, slope=slope: k**slope), n)
        success, drawn = result.log_success.exp(), classical_fields(n, shape, slope)
        yield f"Slope {name}, {n} samples", statistics(result.samples.numpy(), slope)
        yield f"Slope {name}, drawn classically", statistics(drawn, slope)
        yield (
            f"Slope {name}: success",
            f"{success.mean():.3f}, from {success.min():.3f} to {success.max():.3f}",
        )
        learnt, k = qd.fit(drawn, score="field").score.spectrum().detach().numpy(), radii(shape)
        found = np.polyfit(np.log(k[k > 0]), np.log(learnt[k > 0]), 1, w=1 / k[k > 0])[0]
        yield f"Slope {name}: trained on the classical fields", f"{found:.3f}"


def gaussian_rows(shape: tuple[int, int] = (32, 32), n: int = 200) -> Rows:
    """What it takes to bring single modes nearer to a Gaussian."""
    for steps, schedule in ((4, "ve"), (16, "ve"), (16, qd.VESchedule(0.1, 10.0))):
        model = qd.from_spectrum(shape, lambda k: k**-3, schedule=schedule)
        costs, found = (
            qd.resources(model, steps=steps),
            statistics(qd.sample(model, n, steps).samples.numpy(), -3),
        )
        yield (
            f"{shape}, k^−3, {steps} steps, {schedule}",
            f"{found}; {costs.two_qubit_gates:,} CNOTs, success {costs.success_probability:.3f}",
        )


def anisotropy_rows(slope: float = -11 / 3) -> Rows:
    for shape in ((1024, 1024), (128, 128, 128)):
        model, asked, k = qd.from_spectrum(shape, lambda k: k**slope), power_law(shape, slope), radii(shape)
        found = (model.score.spectrum() * model.space.scale**2).detach().numpy()
        inside = (k >= 16) & (k < shape[0] / 2)
        ratios = found[inside] / asked[inside]
        largest = np.abs(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), sparse=False)).max(0)
        sectors = (np.degrees(np.arccos((largest[inside] / k[inside]).clip(max=1))) // 10).astype(int)
        means = np.bincount(sectors, ratios) / np.bincount(sectors)
        yield (
            f"Power over k^−11/3 at {shape}, from |k| = 16",
            f"{ratios.min():.2f} to {ratios.max():.2f} by mode, {means.min():.2f} to {means.max():.2f} by "
            "direction, in sectors of 10°",
        )


def megapixel_rows() -> Rows:
    code = "import qdiffuse as qd; qd.sample(qd.from_spectrum((1024, 1024), lambda k: k**-3), 1)"
    model = qd.from_spectrum((1024, 1024), lambda k: k**-3)
    ours, classical = best_times(
        lambda: qd.sample(model, 1), lambda: classical_fields(1, (1024, 1024), -3), repeats=3
    )
    yield (
        "One 1024×1024 sample on lightning.qubit",
        f"{ours:.1f} s, {ours / classical:.0f} times a classical draw; {peak_megabytes(code):,.0f} MB",
    )


def run() -> Rows:
    for rows in (cost_rows, anisotropy_rows, megapixel_rows, quality_rows, gaussian_rows):
        yield from rows()

"""What shots and gate noise do to samples. Errors are root mean squares against the projector form."""

import numpy as np
import pennylane as qp
from sklearn.datasets import load_digits
from sklearn.neighbors import KNeighborsClassifier
from torch import Tensor

import qdiffuse as qd
from benchmarks._measure import Rows

DIGIT_SHOTS = (50_000, 100_000, 400_000)
NOISE_RATES = (1e-4, 1e-3, 1e-2)


def rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())


def digit_rows() -> Rows:
    model, labels = qd.load("digits"), list(range(10))
    pixels, known = load_digits(return_X_y=True)
    reader, exact = KNeighborsClassifier().fit(pixels / 16, known), qd.sample(model, 10, labels=labels)
    errors = []
    for shots in DIGIT_SHOTS:
        found = qd.sample(model, 10, labels=labels, shots=shots)
        errors.append(rms(found.samples - exact.samples))
        yield (
            f"Digits 0 to 9, {shots:,} shots a circuit",
            f"{found.spent_shots.double().mean():,.0f} spent and {found.accepted_shots.double().mean():,.0f} "
            f"accepted a digit; error {errors[-1]:.3f}, stated {rms(found.standard_errors):.3f}; "
            f"log success off by {rms(found.log_success - exact.log_success):.3f}; "
            f"{10 * reader.score(found.samples.flatten(1), labels):.0f} of 10 recognised",
        )
    yield (
        "Slope of log error against log shots",
        f"{np.polyfit(np.log(DIGIT_SHOTS), np.log(errors), 1)[0]:.2f}",
    )


def noise_rows() -> Rows:
    mean = np.array([0.5, -2.0])
    model = qd.from_moments([1.0], [mean], [[[1.0, 0.6], [0.6, 0.7]]], schedule=qd.VESchedule(0.4, 0.8))
    options = {"n": 4, "steps": 2, "tolerance": 1e-2}
    exact = qd.sample(model, **options)
    for rate in NOISE_RATES:
        noise = qp.NoiseModel(
            {
                qp.noise.op_eq(qp.CNOT): lambda op, **kw: [
                    qp.DepolarizingChannel(kw["rate"], wire) for wire in op.wires
                ]
            },
            rate=rate,
        )
        found = qd.sample(model, device=qp.add_noise(qp.device("default.mixed"), noise), **options)
        spread = rms(found.samples - found.samples.new_tensor(mean)) / rms(
            exact.samples - exact.samples.new_tensor(mean)
        )
        yield (
            f"Two values, depolarising {rate:g} on both wires of each CNOT",
            f"error {rms(found.samples - exact.samples):.3f}; distance from the mean × {spread:.2f}; "
            f"success × {(found.log_success - exact.log_success).mean().exp():.2f}",
        )


def run() -> Rows:
    yield from digit_rows()
    yield from noise_rows()

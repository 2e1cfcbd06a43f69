"""The calls whose results were recorded from the release. They use public names only."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import torch

import qdiffuse as qd

FIXTURES = Path(__file__).parents[1] / "fixtures" / "release-938300c"
DOUBLE, SINGLE = 1e-9, 1e-4  # The second is for whatever passes through a float32 network.


@cache
def recorded(name, fixtures=FIXTURES):
    return json.loads((fixtures / f"{name}.json").read_text("utf-8"))


def model(name):
    """A model that the release saved, or else a bundled one."""
    folder = FIXTURES / "models" / name
    return qd.load(folder if folder.exists() else name)


def plain(value):
    """A value as JSON holds it."""
    if isinstance(value, torch.Tensor):
        value = value.detach()
        if value.is_complex():
            return {"real": value.real.tolist(), "imag": value.imag.tolist()}
        return value.tolist()
    if isinstance(value, qd.Chain):
        return fields(value, "sites h window grid reach")
    if isinstance(value, np.generic):
        return value.item()
    return [plain(one) for one in value] if isinstance(value, list | tuple) else value


def fields(result, names):
    return {name: plain(getattr(result, name)) for name in names.split()}


def assert_matches(actual, expected, tolerance, where="result"):
    """Floats agree to the tolerance, and all else exactly. ``actual`` may have more keys."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert key in actual, f"{where} has no {key}"
            assert_matches(actual[key], value, tolerance, f"{where}.{key}")
    elif isinstance(expected, list) and expected and isinstance(expected[0], dict):
        assert len(actual) == len(expected), where
        for place, pair in enumerate(zip(actual, expected, strict=True)):
            assert_matches(*pair, tolerance, f"{where}[{place}]")
    elif np.asarray(expected).dtype.kind == "f":
        assert np.shape(actual) == np.shape(expected), where
        np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance, err_msg=where)
    else:
        assert actual == expected, where


SHOTS = "standard_errors accepted_shots spent_shots"
SAMPLE = (
    "samples labels label_names log_success path qubits steps refreshes chain error_estimate linearisation "
    f"device form {SHOTS}"
)
REPORT = "ts log_success chain qubits steps segments k_max light_cone_ratio error_estimate device"
SOLUTION = f"{REPORT} ys increments step_times form {SHOTS}"
COSTS = (
    "circuits qubits gates two_qubit_gates depth measurements log_success shots success_probability "
    "total_shots"
)

A, B = [[-1.0, 2.0], [0.0, -0.5]], [[0.0, 0.6], [0.3, 0.0]]
SDES = {
    "plain": lambda: qd.LinearSDE(A, B=[B]),
    "channels": lambda: qd.LinearSDE(A, B=[B, [[0.2, 0.0], [0.1, -0.3]]]),
    "affine": lambda: qd.LinearSDE(A, B=[B, None], D=[0.5, -0.25], C=[[0.1, 0.0], [0.0, 0.3]]),
    "varying": lambda: qd.LinearSDE(
        lambda t: [[-1.0, 2.0 - t], [t, -0.5]],
        B=[lambda t: [[0.0, 0.5 + t], [0.25, 0.0]]],
        D=lambda t: [t, 0.25],
        C=[lambda t: [0.125, t]],
    ),
    "complex": lambda: qd.LinearSDE([[-0.5 + 1j, 0.3], [0.2j, -1.0]], B=[[[0.0, 0.4j], [0.3, 0.0]]]),
    "scaled": lambda: qd.LinearSDE([[-1.0, 20.0], [0.0, -0.5]], C=[[1.0, 0.1]], scale=[10.0, 1.0]),
}
X0, TS = [0.6, -0.8], [0.0, 0.125, 0.375]
LONG_CHAIN = {"sites": 32, "h": 0.25, "window": 20}
IMAGE = [[(row * column % 5) / 4 for column in range(8)] for row in range(8)]
MASK = [[int(column >= 4) for column in range(8)] for _ in range(8)]


def sample(name, n=2, steps=3, **options):
    return fields(qd.sample(model(name), n, steps, **{"seed": 3, **options}), SAMPLE)


def solve(name, ts=TS, paths=2, **options):
    return fields(qd.solve(SDES[name](), X0, ts, dt=0.125, paths=paths, seed=5, **options), SOLUTION)


def moment(name, x0=X0, ts=TS, **options):
    result = qd.second_moment(SDES[name](), x0, ts, dt=0.125, **options)
    return fields(result, f"{REPORT} moments means growth_factors")


def resources(*arguments, **options):
    result = qd.resources(*arguments, **options)
    forms = {name: getattr(result, name) for name in ("stepwise", "amplified")}
    return fields(result, f"{COSTS} error chain growth_factors gamma gamma_1 gamma_2") | {
        name: None if costs is None else fields(costs, COSTS) for name, costs in forms.items()
    }


DOUBLE_CASES = {
    "digits": lambda: sample("digits"),
    "digits-defaults": lambda: fields(qd.sample(model("digits"), 1), SAMPLE),
    "mnist-mixture": lambda: sample("mnist-mixture", 1, 2),
    "digits-labels": lambda: sample("digits", labels=[7, 2]),
    "digits-guidance": lambda: sample("digits", 1, labels=4, guidance=1.5),
    "digits-image": lambda: sample("digits", 1, 4, image=IMAGE, strength=0.5),
    # The release took the frozen sampler here unasked, which is biased. Its values are kept under that name.
    "digits-mask": lambda: sample("digits", 1, image=IMAGE, mask=MASK, clip=True, linearisation="frozen"),
    "digits-torch": lambda: sample("digits", device="qdiffuse.torch"),
    "pair-path": lambda: sample("pair", keep_path=True),
    "pair-ode": lambda: sample("pair", eta=0.0),
    "pair-eta": lambda: sample("pair", eta=0.5),
    "pair-frozen": lambda: sample("pair", linearisation="frozen"),
    "pair-jacobian": lambda: sample("pair", linearisation="jacobian"),
    "pair-tolerance": lambda: sample("pair", tolerance=1e-2, device="default.qubit"),
    "pair-own-noise": lambda: sample("pair", 1, 2, latents=[[0.5, -1]], noise=[[[1, 0.25]], [[-0.5, 2]]]),
    "tuned": lambda: sample("tuned", steps=None),
    "tiny-measure": lambda: sample("tiny", 1, 2, form="measure"),
    "tiny-stepwise": lambda: sample("tiny", 1, 2, form="stepwise"),
    "tiny-amplified": lambda: sample("tiny", 1, 2, amplify=True),
    "tiny-amplified-settings": lambda: sample(
        "tiny", 1, 2, amplify=qd.amplification.Settings(peak=0.8, tolerance=1e-2, unit=2.0)
    ),
    "solve-1-discrete": lambda: solve("channels", order=1),
    "solve-1-gaussian": lambda: solve("channels", order=1, law="gaussian"),
    "solve-2-discrete": lambda: solve("channels"),
    "solve-2-gaussian": lambda: solve("channels", law="gaussian"),
    "solve-window-refresh": lambda: solve("plain", refresh="window"),
    "solve-no-refresh": lambda: solve("plain", refresh=None, chain=qd.Chain(**LONG_CHAIN)),
    "solve-site-readout": lambda: solve("plain", readout="site"),
    "solve-long-segments": lambda: solve("plain", segment=None),
    "solve-increments": lambda: solve("plain", paths=1, increments=[[[0.25]], [[-0.5]], [[0.125]]]),
    "solve-affine": lambda: solve("affine"),
    "solve-varying": lambda: solve("varying"),
    "solve-varying-1": lambda: solve("varying", order=1, law="gaussian"),
    "solve-complex": lambda: solve("complex"),
    "solve-scaled": lambda: solve("scaled"),
    "solve-torch": lambda: solve("affine", device="qdiffuse.torch"),
    "solve-measure": lambda: solve("plain", TS[:2], 1, form="measure"),
    "solve-stepwise": lambda: solve("plain", TS[:2], 1, form="stepwise"),
    "moment": lambda: moment("channels"),
    "moment-varying": lambda: moment("varying"),
    "moment-complex": lambda: moment("complex"),
    "moment-mixed-start": lambda: moment("affine", [[1.0, 0.25], [0.25, 0.5]], mean=[0.5, 0.25]),
    "moment-circuit-1": lambda: moment("plain", ts=TS[:2], order=1, device="default.mixed", tolerance=1e-2),
    "moment-circuit-2": lambda: moment("plain", ts=TS[:2], device="default.mixed", tolerance=1e-2),
    "resources-mixture": lambda: resources(model("pair"), steps=3),
    "resources-sde": lambda: resources(SDES["affine"](), X0, TS, 0.125),
}
SINGLE_CASES = {
    "mnist": lambda: sample("mnist", 1),
    "moons": lambda: sample("moons", 3, 4),
    "moons-path": lambda: sample("moons", labels=[1, 0], keep_path=True),
    "moons-guidance": lambda: sample("moons", labels=1, guidance=2.0),
    "moons-eta": lambda: sample("moons", eta=0.25),
    "moons-mask": lambda: sample("moons", image=[0.5, 0.25], mask=[0, 1]),
    "moons-jacobian": lambda: sample("moons", steps=6, linearisation="jacobian"),
    "moons-torch": lambda: sample("moons", device="qdiffuse.torch"),
    "resources-moons": lambda: resources(model("moons"), steps=3),
}
SHOT_CASES = {
    "tiny-measure-shots": lambda: sample("tiny", 1, 1, shots=20_000, form="measure"),
    "tiny-stepwise-shots": lambda: sample("tiny", 2, 2, shots=20_000, form="stepwise"),
    "tiny-chosen-shots": lambda: sample("tiny", 1, 2, shots=20_000, device="default.qubit"),
    "solve-shots": lambda: solve("plain", TS[:2], 1, shots=20_000),
    "solve-stepwise-shots": lambda: solve("plain", shots=20_000, form="stepwise"),
}


def sample_rows(name, n, steps, **options):
    result = qd.sample(model(name), n, steps, seed=3, **options)
    rows = {"samples": result.samples, "log_success": result.log_success}
    return rows if result.labels is None else rows | {"labels": result.labels}


def solve_rows(name, paths, ts=TS, **options):
    result = qd.solve(SDES[name](), X0, ts, dt=0.125, paths=paths, seed=5, **options)
    by_time = {"ys": result.ys, "increments": result.increments}
    return {name: part.transpose(0, 1) for name, part in by_time.items()} | {
        "log_success": result.log_success
    }


# Each has a call and a tolerance. Their inputs are saved models and literals, with the same bits anywhere.
STREAMS = {
    "mixture": (lambda **to: sample_rows("pair", 5, 3, batch_size=2, **to), DOUBLE),
    "mixture-default-batch": (lambda **to: sample_rows("digits", 258, 3, **to), DOUBLE),
    "tuned": (lambda **to: sample_rows("tuned", 5, None, batch_size=2, **to), DOUBLE),
    "network": (
        lambda **to: sample_rows("moons", 5, 3, labels=[0, 1, 1, 0, 1], guidance=1.5, batch_size=2, **to),
        SINGLE,
    ),
    "network-default-batch": (
        lambda **to: sample_rows("moons", 4098, 3, device="qdiffuse.torch", **to),
        SINGLE,
    ),
    "solve": (lambda **to: solve_rows("affine", 5, batch_size=2, **to), DOUBLE),
    "solve-default-batch": (lambda **to: solve_rows("affine", 4098, **to), DOUBLE),
    "solve-varying": (lambda **to: solve_rows("varying", 5, law="gaussian", batch_size=2, **to), DOUBLE),
}
LAST_ROWS = 6  # So many rows of each whole run are recorded. They include all the unfinished ones.

# Each column has mean 0, range 2 and variance 1/4, so standardising it is exact on any processor.
DATA = [[1, 0], [-1, 0], [0, 1], [0, -1], [0, 0], [0, 0], [0, 0], [0, 0]] * 4
LABELS = [0, 1] * 16
TRAININGS = {"mixture": {"components": 1}, "mlp": {"width": 8, "depth": 1}}


def fit(score, **options):
    settings = {"iterations": 6, "batch_size": 8, **TRAININGS[score], **options}
    fitted = qd.fit(DATA, LABELS, score, seed=2, **settings)
    return {
        "history": fitted.history,
        "loss": plain(fitted.loss(DATA, LABELS, seed=0)),
        "samples": plain(qd.sample(fitted, 2, 3).samples),
    }

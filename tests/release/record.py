"""How tests/fixtures/release-938300c was made. Never make it again with later code.

In a checkout of commit 938300c, with this folder copied in and no fixtures yet:

    python -m tests.release.record

Streams are stopped by an executor that runs only the first batch, and trainings by Ctrl-C after three steps.
"""

import inspect
import json
import signal
from concurrent.futures import Executor, Future
from contextlib import suppress
from itertools import count

import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

import qdiffuse as qd
from qdiffuse.cli.main import commands
from tests.release import cases, surface
from tests.release.cases import FIXTURES

# The methods and properties that are meant for users. The others serve the package itself, or PennyLane.
MEMBERS = {
    "Chain": "qubits points couplings F r p_window transfer error light_cone_ratio",
    "CosineSchedule": "marginal",
    "DiffusionModel": "shape classes forward loss reverse_sde covariance save",
    "DiscreteSchedule": "marginal",
    "LinearSDE": "at is_constant",
    "LinearSchedule": "marginal",
    "MixtureScore": "log_weights covariances",
    "MomentSolution": "covariances expectation",
    "Resources": "success_probability total_shots gamma_1 gamma_2",
    "SamplerLayer": "forward",
    "VESchedule": "marginal",
    "amplification.Amplified": "distortion",
    "amplification.Settings": "ramp",
}


class FirstBatchOnly(Executor):
    used = False

    def submit(self, function, *arguments):
        future = Future()
        if self.used:
            future.set_exception(KeyboardInterrupt())
        else:
            future.set_result(function(*arguments))
        self.used = True
        return future


def write(name, entries, fixtures=FIXTURES):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (fixtures / f"{name}.json").write_text(f"{{\n{lines}\n}}\n", "utf-8")


def describe(name, members=MEMBERS):
    found = surface.public(name)
    if inspect.ismodule(found):
        return {}
    return {
        "parameters": surface.parameters(found),
        "fields": surface.field_names(found),
        "members": {one: surface.member(found, one) for one in members.get(name, "").split()},
    }


def save_models():
    covariances = [[[1.0, 0.6], [0.6, 0.7]], [[0.3, -0.1], [-0.1, 0.5]]]
    tiny = qd.from_moments([1.0], [[0.5, -2.0]], covariances[:1], schedule=qd.VESchedule(0.4, 0.8))
    pair = qd.from_moments([0.4, 0.6], [[0.5, -2.0], [-1.0, 1.0]], covariances)
    tuned = qd.tune(pair, steps=3, iterations=10, batch_size=32)
    for name, model in {"tiny": tiny, "pair": pair, "tuned": tuned}.items():
        model.save(FIXTURES / "models" / name)


def stop_stream(name, call, fixtures=FIXTURES):
    with suppress(KeyboardInterrupt):
        call(stream=fixtures / "streams" / name, executor=FirstBatchOnly())
    return {column: cases.plain(rows[-cases.LAST_ROWS :]) for column, rows in call().items()}


def stop_training(score):
    steps = count(1)

    def interrupt(*_):
        if next(steps) == 3:
            signal.raise_signal(signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    with register_optimizer_step_post_hook(interrupt), suppress(KeyboardInterrupt):
        cases.fit(score, resume=FIXTURES / "trainings" / score)
    return cases.fit(score)


def main():
    torch.set_num_threads(1)
    FIXTURES.mkdir(parents=True)
    write("names", {name: describe(name) for name in surface.public_names()})
    write("commands", {name: surface.command(name) for name in ["", *commands.commands]})
    save_models()
    calls = cases.DOUBLE_CASES | cases.SINGLE_CASES | cases.SHOT_CASES
    write("values", {name: call() for name, call in calls.items()})
    write("streams", {name: stop_stream(name, call) for name, (call, _) in cases.STREAMS.items()})
    write("trainings", {score: stop_training(score) for score in cases.TRAININGS})


if __name__ == "__main__":
    main()

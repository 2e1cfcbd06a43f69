"""Small calls of several batches each, for the tests of workers and of streaming."""

import dataclasses
import math
import multiprocessing
import os
import signal

import numpy as np
import torch

import qdiffuse as qd
from qdiffuse.execution import batching, workers
from tests.execution.shot_cases import CHAIN, sample_pair

DRIFT, NOISE = np.array([[-1.0, 2.0], [0.0, -0.5]]), np.array([[0.0, 0.6], [0.3, 0.0]])

# These processes share one import of torch and PennyLane, which takes seconds.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload([qd.sample.__module__, qd.solve.__module__])


def mixture(**options):
    return qd.sample(qd.load("digits"), **{"n": 7, "steps": 3, "batch_size": 2, "keep_path": True} | options)


def moons(**options):
    latents = torch.linspace(-1, 1, 14).reshape(7, 2)
    return qd.sample(qd.load("moons"), **{"n": 7, "steps": 3, "batch_size": 2, "latents": latents} | options)


def shots(**options):
    return sample_pair(3, shots=20_000, **options)


def network(visit=lambda: None, **options):
    """``visit`` is called wherever a batch runs."""
    model = qd.from_denoiser(lambda x, t: visit() or x.tanh(), (2,), prediction="sample")
    return qd.sample(model, **{"n": 16, "steps": 3, "batch_size": 2, "chain": CHAIN} | options)


def paths(visit=lambda: None, **options):
    """Its 12 steps ask for more times than an SDE remembers, so each batch calls ``visit``."""
    sde = qd.LinearSDE(lambda t: visit() or DRIFT * (1 + t), lambda t: [NOISE], D=[1.0, 0.0])
    arguments = {"x0": np.arange(32.0).reshape(16, 2) / 32, "ts": [0, 0.3, 0.6], "dt": 0.05, "batch_size": 2}
    return qd.solve(**{"sde": sde, "chain": CHAIN, "device": "qdiffuse.torch"} | arguments | options)


def measured_paths(**options):
    increments = np.array([[[0.1], [-0.2], [0.3]]])
    sde = qd.LinearSDE(DRIFT + 1j * NOISE, [NOISE])
    return qd.solve(sde, [1, 1], [0, 0.1], 0.1, shots=20_000, increments=increments, chain=CHAIN, **options)


def ode(**options):
    """It has no increments."""
    return qd.solve(qd.LinearSDE(DRIFT), [1, 1], [0, 0.2], 0.1, paths=3, batch_size=2, **options)


CALLS = [mixture, moons, shots, paths, measured_paths, ode]


def stream_until_killed(call, folder):
    """For a process of its own. At the SIGKILL, the files hold 10 rows, and the record knows of 4."""
    add = batching.OnDisk.add

    def add_and_die(store, batch):
        add(store, batch)
        if store.done == 4:
            store.keep()
        if store.done == 10:
            signal.raise_signal(signal.SIGKILL)

    batching.OnDisk.add, batching._SECONDS_BETWEEN_SAVES = add_and_die, math.inf
    call(stream=folder)


def die_before_a_worker(file):
    """For a process of its own. It leaves the worker's id in the file."""
    (worker,) = workers.map_batches(lambda _: os.getpid(), [0], 2, None)
    file.write_text(str(worker))
    signal.raise_signal(signal.SIGKILL)


def assert_identical(found, expected):
    for name in {field.name for field in dataclasses.fields(expected)} - {"seconds"}:
        ours, theirs = getattr(found, name), getattr(expected, name)
        assert torch.equal(ours, theirs) if isinstance(theirs, torch.Tensor) else ours == theirs, name

"""Local workers, executors and a Dask cluster change no bit of a result."""

import functools
import itertools
import os
import signal
import socket
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing import forkserver

import dask
import numpy as np
import pennylane as qp
import psutil
import pytest
import torch
from distributed import Client, LocalCluster

import qdiffuse as qd
from qdiffuse.execution import workers
from qdiffuse.execution.backend import Backend
from tests.execution.shot_cases import after_cnots, sample_pair
from tests.execution.worker_cases import (
    CALLS,
    DRIFT,
    PROCESSES,
    assert_identical,
    die_before_a_worker,
    mixture,
    network,
    paths,
)

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "threads_per_worker": 1,
    "silence_logs": 50,
}


@functools.cache
def alone(call):
    return call()


def dying(marker=None, after=0):
    """A function that kills the worker that calls it often enough: once in all, if it can leave a marker."""
    home, calls = os.getpid(), itertools.count()

    def visit():
        if os.getpid() != home and next(calls) >= after and not (marker and marker.exists()):
            if marker:
                marker.touch(exist_ok=True)
            os.kill(os.getpid(), signal.SIGKILL)

    return visit


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, PROCESSES) as executor:
        yield executor


@pytest.fixture(scope="module")
def client():
    forkserver.ensure_running()  # Before Dask puts its own modules in the place of those that we preload.
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}),
        LocalCluster(n_workers=2, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.mark.parametrize("call", CALLS)
def test_two_workers_give_the_same(call):
    assert_identical(call(workers=2), alone(call))


def test_workers_and_a_stream_give_the_same_fields(tmp_path):
    small = qd.from_spectrum((4, 4), lambda k: 9 / (1 + k**3))
    result = qd.sample(small, 3, batch_size=1, workers=2, stream=tmp_path)
    torch.testing.assert_close(result.samples, qd.sample(small, 3).samples)


def test_the_command_line_uses_workers(cli, monkeypatch):
    monkeypatch.setattr(Backend, "batch_size", lambda *_: 2)
    expected = qd.sample(qd.load("digits"), 5, 3).samples
    monkeypatch.setattr(Backend, "run", lambda *_: pytest.fail("a circuit ran in the calling process"))
    status, _, err = cli("sample", "-n", 5, "--steps", 3, "--out", "x.npy", "--workers", 2)
    assert status == 0, err
    np.testing.assert_array_equal(np.load("x.npy"), expected)


def test_a_local_worker_ends_when_its_caller_is_killed(tmp_path):
    caller = PROCESSES.Process(target=die_before_a_worker, args=(tmp_path / "worker",))
    caller.start()
    caller.join()
    worker, deadline = int((tmp_path / "worker").read_text()), time.monotonic() + 30
    with suppress(psutil.NoSuchProcess):
        while psutil.Process(worker).status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < deadline
            time.sleep(0.05)


@pytest.mark.parametrize("call", CALLS)
def test_threads_give_the_same(call):
    with ThreadPoolExecutor(3) as threads:
        assert_identical(call(executor=threads), alone(call))


@pytest.mark.parametrize("call", CALLS)
def test_a_process_pool_gives_the_same(pool, call):
    assert_identical(call(executor=pool), alone(call))


def test_a_pool_that_breaks_says_so_and_keeps_the_finished_batches(tmp_path):
    trials = 2  # A function is called so many more times at first, to see whether it is random.
    with ProcessPoolExecutor(1, PROCESSES) as pool, pytest.raises(ChildProcessError, match="process died"):
        network(dying(after=trials + 9), executor=pool, stream=tmp_path)
    calls = []
    assert_identical(network(lambda: calls.append(1), stream=tmp_path), alone(network))
    assert len(calls) == trials + (8 - 3) * 3


@pytest.mark.parametrize("call", CALLS)
def test_a_dask_cluster_gives_the_same(client, call):
    assert_identical(call(executor=client), alone(call))


@pytest.mark.parametrize("place", ["workers", "dask"])
def test_aer_reaches_a_worker(client, place):
    call = functools.partial(sample_pair, steps=1, dilation="compact", chain=None, shots=2000)
    spread = {"workers": 2} if place == "workers" else {"executor": client}
    assert_identical(call(device="qiskit.aer", **spread), call(device="qiskit.aer"))


@pytest.mark.parametrize("name, options", [("lightning.qubit", {}), ("qiskit.aer", {"wires": 4})])
def test_a_noisy_device_that_has_run_can_be_sent(name, options):
    call = functools.partial(sample_pair, steps=1, dilation="compact", chain=None, shots=2000)
    call(device=(used := qp.device(name, **options)))
    expected = call(device=(noisy := after_cnots(qp.RY, 0.1, used)))
    with ThreadPoolExecutor(1) as threads:
        assert_identical(call(device=noisy, executor=threads), expected)


# An error ends the local workers, which take seconds to start. So this follows the other tests of them.
def test_workers_are_other_processes_and_their_errors_come_home():
    home = os.getpid()

    def visit():
        if os.getpid() != home:
            raise ValueError("raised abroad")

    with pytest.raises(ValueError, match="raised abroad"):
        paths(visit, workers=2)


def endless():
    endless()


def refuse():
    raise ValueError("raised abroad")


def refuse_with_a_lock():
    raise KeyError("raised abroad", threading.Lock())


@pytest.mark.parametrize(
    "fail, kind, message",
    [
        (refuse, ValueError, "raised abroad"),
        (endless, RecursionError, "recursion"),
        (refuse_with_a_lock, RuntimeError, "KeyError.*raised abroad"),
    ],
)
def test_any_error_of_a_dask_worker_comes_home_with_its_trace(client, fail, kind, message):
    with pytest.raises(kind, match=message) as caught:
        list(workers.map_batches(lambda _: fail(), [0], 1, client))
    assert fail.__name__ in str(caught.value.__cause__)


def test_the_command_line_uses_a_scheduler(client, cli):
    before = client.cluster.scheduler.n_tasks
    status, _, err = cli(
        "sample", "-n", 3, "--steps", 3, "--out", "x.npy", "--scheduler", client.scheduler.address
    )
    assert status == 0, err
    assert client.cluster.scheduler.n_tasks > before
    np.testing.assert_array_equal(np.load("x.npy"), qd.sample(qd.load("digits"), 3, 3).samples)


@pytest.mark.parametrize("call, after", [(network, 7), (paths, 60)])
def test_killing_a_dask_worker_loses_and_changes_nothing(client, tmp_path, call, after):
    found = call(dying(tmp_path / "killed", after), executor=client)
    assert (tmp_path / "killed").exists()
    assert_identical(found, alone(call))


def test_a_batch_that_kills_every_dask_worker_ends_in_one_line(client, monkeypatch):
    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 0)
    with pytest.raises(ChildProcessError, match="a worker process died"):
        network(dying(), n=1, executor=client)


def test_a_cluster_without_workers_is_named_and_so_is_its_end():
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster, Client(cluster, set_as_default=False) as idle:
        closing = threading.Timer(1, idle.close)
        closing.start()
        with pytest.warns(match="no workers"), pytest.raises(ConnectionError, match="cancelled"):
            paths(executor=idle)
        closing.join()


def test_a_scheduler_that_does_not_answer_is_named(cli, monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        status, _, err = cli("sample", "--scheduler", address)
    assert (status, err.count("\n")) == (1, 1)
    assert f"no Dask scheduler answers at {address}" in err


class Counting(ThreadPoolExecutor):
    """Keeps the size of each task that it is sent."""

    def __init__(self):
        super().__init__(1)
        self.sizes = []

    def submit(self, function, job, task):
        self.sizes.append(len(task))
        return super().submit(function, job, task)


def test_a_worker_is_sent_its_own_rows_alone():
    increments = torch.zeros(12, 4000, 1)
    with Counting() as executor:
        paths(x0=torch.ones(4000, 2), increments=increments, batch_size=1000, executor=executor)
    assert len(executor.sizes) == 4
    assert max(executor.sizes) < 1.1 * 1000 * 8 * (12 + 2)


def test_few_batches_are_under_way_at_once():
    with Counting() as executor:
        results = workers.map_batches(abs, range(0, -10_000, -1), 1, executor)
        assert list(itertools.islice(results, 3)) == [0, 1, 2]
        assert len(executor.sizes) < 100


def test_no_grad_reaches_the_workers():
    sde = qd.LinearSDE(torch.tensor(DRIFT, requires_grad=True))
    with ThreadPoolExecutor(1) as threads, torch.no_grad():
        assert not qd.solve(sde, [1, 1], [0, 0.1], 0.1, executor=threads).ys.requires_grad
    with pytest.raises(ValueError, match="gradients cannot pass between processes"):
        qd.solve(sde, [1, 1], [0, 0.1], 0.1, device="qdiffuse.torch", workers=2)


@pytest.mark.parametrize("call", [mixture, paths])
@pytest.mark.parametrize(
    "options, message",
    [
        ({"workers": 0}, "workers must be a whole number"),
        ({"workers": 10**6}, "workers must be at most"),
        ({"executor": "here"}, "executor must be"),
        ({"executor": ThreadPoolExecutor(1), "workers": 2}, "not both"),
    ],
)
def test_a_bad_choice_is_named(call, options, message):
    with pytest.raises(ValueError, match=message):
        call(**options)


@pytest.mark.parametrize("call", [network, paths])
def test_work_that_cannot_be_sent_is_named(call):
    lock = threading.Lock()
    with pytest.raises(ValueError, match="cannot be sent to a worker"):
        call(lambda: lock.locked() or None, workers=2)

"""Spreading batches over local processes, an executor or a Dask cluster."""

import os
import pickle
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import suppress
from functools import lru_cache
from typing import Any, TypeVar

import cloudpickle
import joblib
import psutil

from qdiffuse.base.checks import import_extra

Task = TypeVar("Task")
Result = TypeVar("Result")

_LEAST_IN_FLIGHT = 64
_CONNECT_SECONDS = 10
_DIED = "a worker process died, perhaps for lack of memory: try fewer workers, or a smaller batch_size"
_one_at_a_time = threading.Lock()  # PennyLane records operations in one queue for the whole process.


def dask_client(address: str) -> Any:
    """Connect to a Dask scheduler. The client is a context manager."""
    distributed = import_extra("distributed", "dask")
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise ConnectionError(f"no Dask scheduler answers at {address}: {error}") from error


def map_batches(
    job: Callable[[Task], Result], tasks: Iterable[Task], workers: int, executor: Any
) -> Generator[Result, None, None]:
    """Yield ``job(task)`` for each task in order, with a bounded number of them under way."""
    try:
        packed = cloudpickle.dumps(job)
    except (pickle.PicklingError, TypeError) as error:
        raise ValueError(
            f"the model, the SDE or the device cannot be sent to a worker ({error}): name the device, or "
            "drop workers and executor"
        ) from error
    try:
        if executor is None:
            start = {"initializer": _end_with, "initargs": (os.getpid(),)}
            parallel = joblib.Parallel(workers, backend="loky", return_as="generator", batch_size=1, **start)
            results = parallel(joblib.delayed(_work)(packed, pickle.dumps(task)) for task in tasks)
        elif hasattr(executor, "nthreads"):
            results = _on_dask(packed, tasks, executor)
        else:
            results = _submitted(packed, tasks, executor, _LEAST_IN_FLIGHT)
        yield from map(pickle.loads, results)
    except BrokenExecutor as error:
        raise ChildProcessError(_DIED) from error


def _on_dask(packed: bytes, tasks: Iterable[Any], client: Any) -> Iterator[bytes]:
    distributed = import_extra("distributed", "dask")
    threads = sum(client.nthreads().values())
    if not threads:
        warnings.warn("the Dask cluster has no workers: waiting for one to join", stacklevel=1)
    try:
        # As a Dask task of its own, the job travels once, and is made again if the worker that held it dies.
        job = client.submit(bytes, packed)
        yield from _submitted(job, tasks, client, max(_LEAST_IN_FLIGHT, 4 * threads))
    except distributed.KilledWorker as error:
        raise ChildProcessError(_DIED) from error
    except (CancelledError, distributed.client.ClosedClientError) as error:
        raise ConnectionError("the Dask cluster cancelled the work: it has closed, or is cut off") from error


def _submitted(job: Any, tasks: Iterable[Any], executor: Any, most: int) -> Iterator[bytes]:
    pending: deque[Any] = deque()
    try:
        for task in tasks:
            pending.append(executor.submit(_work, job, pickle.dumps(task)))
            if len(pending) >= most:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def _end_with(caller: int) -> None:
    """Make a local worker exit when its caller dies. It would otherwise block for ever on an unread pipe."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            psutil.Process(caller).wait()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _work(packed: bytes, task: bytes) -> bytes:
    """Run one task. Tensors travel as bytes, since torch would share them by files that die with a worker."""
    with _one_at_a_time:
        return pickle.dumps(_unpacked(packed)(pickle.loads(task)))


@lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Any:
    return pickle.loads(packed)

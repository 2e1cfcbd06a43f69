"""A run that streams to a folder gives the same result, however it is stopped and resumed."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch

import qdiffuse as qd
from qdiffuse.execution import batching
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.batching import PROGRESS
from tests.execution.worker_cases import (
    CALLS,
    DRIFT,
    NOISE,
    PROCESSES,
    assert_identical,
    mixture,
    network,
    ode,
    paths,
    stream_until_killed,
)


def rows_done(folder):
    return json.loads((folder / PROGRESS).read_text())["done"] if (folder / PROGRESS).exists() else 0


@pytest.fixture
def circuits(monkeypatch):
    """The rows of each circuit that runs. Set ``circuits.limit`` to press Ctrl-C after so many."""

    class Rows(list):
        limit = None

    rows, run = Rows(), Backend.run

    def counted(backend, batch, *seeds):
        if len(rows) == rows.limit:
            rows.limit = None
            signal.raise_signal(signal.SIGINT)
        rows.append(len(batch))
        return run(backend, batch, *seeds)

    monkeypatch.setattr(Backend, "run", counted)
    return rows


@pytest.mark.parametrize("call", CALLS)
def test_streaming_gives_the_same_and_so_does_reading_it_again(call, tmp_path):
    expected = call()
    assert_identical(call(stream=tmp_path / "new" / "run"), expected)
    assert_identical(call(stream=tmp_path / "new" / "run"), expected)


@pytest.mark.parametrize("call", [mixture, network, paths])
def test_an_interrupted_run_goes_on_where_it_stopped_on_any_workers(call, tmp_path, circuits):
    expected, whole = call(), len(circuits)
    circuits.clear()
    circuits.limit = whole // 2
    with pytest.raises(KeyboardInterrupt):
        call(stream=tmp_path)
    with ThreadPoolExecutor(2) as threads:
        assert_identical(call(stream=tmp_path, executor=threads), expected)
    assert len(circuits) == whole
    call(stream=tmp_path)
    assert len(circuits) == whole


@pytest.mark.parametrize("call", [network, paths])
def test_a_killed_run_resumes_to_the_same_result(call, tmp_path, circuits):
    process = PROCESSES.Process(target=stream_until_killed, args=(call, tmp_path))
    process.start()
    process.join()
    assert (process.exitcode, rows_done(tmp_path)) == (-signal.SIGKILL, 4)
    expected, whole = call(), sum(circuits)
    assert_identical(call(stream=tmp_path), expected)
    assert sum(circuits) - whole == whole * 12 / 16


def test_the_record_follows_a_run_as_it_goes(tmp_path, monkeypatch):
    monkeypatch.setattr(batching, "_SECONDS_BETWEEN_SAVES", 0)
    seen = set()
    network(lambda: seen.add(rows_done(tmp_path)), stream=tmp_path)
    assert seen == set(range(0, 16, 2))


def test_ctrl_c_on_the_command_line_keeps_the_work_and_says_how_to_go_on(cli, circuits, monkeypatch):
    monkeypatch.setattr(Backend, "batch_size", lambda *_: 2)
    command, circuits.limit = ("sample", "-n", 7, "--steps", 3, "--out", "x.npy", "--quiet"), 2
    status, _, err = cli(*command)
    assert status == 130
    assert "x.npy.unfinished holds the work so far: repeat the command" in err
    assert [path.name for path in Path().iterdir()] == ["x.npy.unfinished"]

    status, _, err = cli(*command, "--seed", 1)
    assert status == 1 and "other settings" in err
    assert cli(*command)[0] == 0
    assert circuits == [2, 2, 2, 1]
    assert [path.name for path in Path().iterdir()] == ["x.npy"]
    np.testing.assert_array_equal(np.load("x.npy"), qd.sample(qd.load("digits"), 7, 3).samples)


@pytest.mark.parametrize(
    "call, changes",
    [
        (mixture, [{"seed": 1}, {"n": 8}, {"steps": 4}, {"labels": 3}, {"clip": True}, {"tolerance": 1e-2}]),
        (mixture, [{"keep_path": False}, {"device": "qdiffuse.torch"}, {"latents": torch.zeros(7, 8, 8)}]),
        (paths, [{"seed": 1}, {"dt": 0.1}, {"ts": [0, 0.2, 0.6]}, {"order": 1}, {"law": "gaussian"}]),
        (paths, [{"x0": np.ones((16, 2))}, {"increments": np.zeros((12, 16, 1))}, {"segment": 2}]),
        (paths, [{"chain": None}, {"readout": "site"}, {"form": "stepwise"}, {"device": "default.qubit"}]),
        (paths, [{"sde": qd.LinearSDE(lambda t: DRIFT * (1 + t + (0.4 < t < 0.45)), [NOISE], D=[1.0, 0.0])}]),
    ],
)
def test_a_folder_from_other_settings_is_refused_and_left_whole(call, changes, tmp_path):
    call(stream=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for change in changes:
        with pytest.raises(ValueError, match="other settings"):
            call(stream=tmp_path, **change)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_folder_of_other_files_is_refused(tmp_path):
    (tmp_path / "ys.npy").write_text("mine")
    with pytest.raises(ValueError, match="holds other files"):
        ode(stream=tmp_path)
    with pytest.raises(ValueError, match="a file has that name"):
        ode(stream=tmp_path / "ys.npy")
    assert (tmp_path / "ys.npy").read_text() == "mine"


@pytest.mark.parametrize(
    "name, spoil",
    [
        ("ys.npy", lambda content: content[:-8]),
        ("ys.npy", lambda content: b""),
        ("ys.npy", lambda content: content.replace(b"(3, ", b"(2, ")),
        (PROGRESS, lambda content: content[:20]),
        (PROGRESS, lambda content: content.replace(b'"done": 3', b'"done": 4')),
    ],
)
def test_a_damaged_folder_is_named(name, spoil, tmp_path):
    ode(stream=tmp_path)
    (tmp_path / name).write_bytes(spoil((tmp_path / name).read_bytes()))
    with pytest.raises(ValueError, match="is damaged"):
        ode(stream=tmp_path)


def test_changing_a_result_leaves_its_files_alone(tmp_path):
    ode(stream=tmp_path).ys.zero_()
    assert_identical(ode(stream=tmp_path), ode())


def test_what_cannot_be_streamed_is_refused_before_a_folder_is_made(tmp_path):
    with pytest.raises(ValueError, match="gradients cannot pass through files"):
        paths(x0=torch.ones(2, requires_grad=True), stream=tmp_path / "run")
    with pytest.raises(ValueError, match="stream must be the path"):
        paths(x0=[1, 1], stream=True)
    with pytest.raises(ValueError, match="GiB is free"):
        paths(x0=[1, 1], paths=10**14, stream=tmp_path / "run")
    assert list(tmp_path.iterdir()) == []

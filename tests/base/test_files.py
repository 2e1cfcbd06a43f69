import os
import re
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import qdiffuse as qd
from qdiffuse.base.checks import require_memory
from qdiffuse.base.files import check_writable, locked, replacing


def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path):
    target = tmp_path / "out.txt"
    target.write_text("earlier")
    with pytest.raises(KeyboardInterrupt), replacing(target) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_bad_path_is_refused_without_making_anything(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="is a file, not a folder"):
        check_writable(tmp_path / "file" / "out.npy")
    with pytest.raises(ValueError, match="a folder has that name"):
        check_writable(tmp_path)
    check_writable(tmp_path / "new" / "out.npy")
    assert not (tmp_path / "new").exists()


def in_a_thread(call):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(call).result()


@contextmanager
def writer(*blocks):
    """A process that stays inside these blocks, until it is killed at the end of this one."""
    ready, tell = os.pipe()
    if not (child := os.fork()):
        try:
            with ExitStack() as stack:
                for block in blocks:
                    if scratch := stack.enter_context(block()):
                        (scratch / "half").mkdir(parents=True)
                os.write(tell, b".")
                signal.pause()
        finally:
            os._exit(1)
    os.close(tell)
    try:
        assert os.read(ready, 1)
        yield
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        os.close(ready)


def names(folder):
    return sorted(path.name for path in folder.iterdir())


forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
SMALL = ("--steps", 1, "--dilation", "compact", "-n", 1)


@forks
@pytest.mark.parametrize(
    "command, out, inside",
    [
        (("sample", "model", *SMALL, "--out"), "same.npz", False),
        (("sample", "model", *SMALL, "--plot"), "same.png", False),
        (("export", "model", *SMALL, "--out"), "job", False),
        (("train", "moons", "--iterations", 1, "--components", 1, "--out"), "trained", True),
        (("tune", "model", "--steps", 1, "--iterations", 1, "--out"), "tuned", True),
    ],
)
def test_a_command_is_refused_while_its_output_is_written_and_runs_after_a_kill(
    cli, small_model, tmp_path, command, out, inside
):
    small_model.save("model")
    with writer(lambda: locked(out, inside)):
        status, _, error = cli(*command, out)
        assert status == 1 and "another run is writing" in error and out in error
    assert cli(*command, out)[0] == 0
    assert names(tmp_path) == sorted(["model", out]) and not list(tmp_path.rglob(".*"))


def test_a_stream_a_training_and_a_model_take_one_writer_even_among_threads(small_model, tmp_path):
    folder = tmp_path / "new" / "run"
    with locked(folder, inside=True):
        for call in (
            lambda: qd.sample(small_model, 1, 1, stream=folder),
            lambda: qd.fit(np.arange(20.0)[:, None], resume=folder),
            lambda: small_model.save(folder),
        ):
            with pytest.raises(FileExistsError, match="another run is writing"):
                in_a_thread(call)
    assert names(tmp_path) == []


def test_a_lock_lasts_until_its_outermost_block_ends(tmp_path):
    def write(name):
        with replacing(tmp_path / name) as scratch:
            scratch.touch()

    first, second = ("x" * 200 + end for end in "ab")
    with locked(tmp_path / first):
        write(first)
        in_a_thread(lambda: write(second))
        with pytest.raises(FileExistsError):
            in_a_thread(lambda: write(first))
    assert names(tmp_path) == [first, second]


@forks
def test_the_next_write_removes_what_killed_ones_left_and_spares_living_ones(small_model, tmp_path):
    job = qd.export(small_model, 1, steps=1)
    with writer(lambda: replacing(tmp_path / "job"), lambda: replacing(tmp_path / "other.csv")):
        assert len(names(tmp_path)) == 4
    (tmp_path / ".notes.0123abcd.partial").touch()
    with writer(lambda: locked(tmp_path / "busy")):
        (tmp_path / ".busy.0123abcd.partial").touch()
        job.save(tmp_path / "job")
    assert names(tmp_path) == [".busy.0123abcd.partial", ".busy.lock", ".notes.0123abcd.partial", "job"]


@pytest.mark.parametrize("name", ["out.npy", "out.npz", "out.csv", "model", "job", "stream"])
def test_a_write_that_runs_out_of_room_names_the_path_and_the_sizes(small_model, tmp_path, name):
    resource, path = pytest.importorskip("resource"), tmp_path / name
    options = {"steps": 1, "dilation": "compact"}
    result, job = qd.sample(small_model, 400, **options), qd.export(small_model, 1, steps=1)
    calls = {"model": small_model.save, "job": job.save}
    calls["stream"] = lambda path: qd.sample(small_model, 400, stream=path, **options)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(OSError) as caught:
        resource.setrlimit(resource.RLIMIT_FSIZE, (300, usual[1]))
        try:
            calls.get(name, partial(qd.write_samples, small_model, result))(path)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    after = "" if name == "stream" else " after 300 B" if name != "job" else ".*"
    assert re.search(
        rf"{re.escape(str(path))}\S*: it ran out of room{after}, and .*iB free", str(caught.value)
    )
    assert "partial" not in str(caught.value) and not list(tmp_path.rglob(".*"))


def test_small_sizes_are_not_rounded_to_nothing(small_model, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=2048))
    with pytest.raises(ValueError, match=r"100,000 rows need about \d+\.\d MiB in .*, and 2\.0 KiB is free"):
        qd.sample(small_model, 100_000, stream=tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100))
    with pytest.raises(ValueError, match=r"3\.0 MiB of memory and 100 B is free"):
        require_memory("this", 3 * 2**20, "use less")

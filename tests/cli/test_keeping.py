"""The commands lose no work: neither an earlier model, nor a run that is cut off or has nowhere to go."""

import re
import signal
from itertools import count
from pathlib import Path

import numpy as np
import pytest

import qdiffuse as qd
from qdiffuse.execution.batching import OnDisk
from qdiffuse.models.training.trainer import Trainer

TRAIN = ("train", "data.npy", "--components", 1, "--iterations", 6, "--quiet", "--out")


@pytest.fixture(autouse=True)
def _data(cli):
    np.save("data.npy", np.random.default_rng(0).normal(size=(40, 2)))
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores Ctrl-C.
    yield
    signal.signal(signal.SIGINT, usual)


def press_ctrl_c(monkeypatch, owner, method, after):
    """Send the signal after that many calls of the method. Returns the counter of its calls."""
    real, calls = getattr(owner, method), count(1)

    def counted(*args):
        real(*args)
        if next(calls) == after:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(owner, method, counted)
    return calls


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_training_goes_on_after_ctrl_c_to_the_same_model(cli, monkeypatch):
    cli(*TRAIN, "unbroken")
    steps = press_ctrl_c(monkeypatch, Trainer, "_step", after=4)
    status, _, err = cli(*TRAIN, "model")
    assert status == 130
    assert "repeat the command" in err
    assert "remove that folder" in cli(*TRAIN, "model", "--seed", 1)[2]
    assert cli(*TRAIN, "model")[0] == 0
    assert next(steps) == 7
    assert contents("model") == contents("unbroken")


@pytest.mark.parametrize("after", [4, 6, 9], ids=["in the autoencoder", "between", "in the mixture"])
def test_a_latent_models_training_goes_on_from_either_stage(cli, monkeypatch, after):
    cli(*TRAIN, "unbroken", "--latent", 1)
    steps = press_ctrl_c(monkeypatch, Trainer, "_step", after)
    assert cli(*TRAIN, "model", "--latent", 1)[0] == 130
    for other in (("--latent", 2), ()):
        assert "remove that folder" in cli(*TRAIN, "model", *other)[2]
    assert cli(*TRAIN, "model", "--latent", 1)[0] == 0
    assert next(steps) == 13
    assert contents("model") == contents("unbroken")


def test_sampling_goes_on_after_ctrl_c_to_the_same_samples(cli, monkeypatch, small_model):
    small_model.save("model")
    command = ("sample", "model", "-n", 40_000, "--steps", 1, "--device", "qdiffuse.torch", "-q", "--out")
    batches = press_ctrl_c(monkeypatch, OnDisk, "add", after=1)
    status, _, err = cli(*command, "broken.npy")
    assert status == 130
    assert "repeat the command" in err
    assert not Path("broken.npy").exists()
    assert cli(*command, "broken.npy")[0] == 0
    in_two_runs = next(batches)
    cli(*command, "unbroken.npy")
    assert next(batches) == 2 * in_two_runs > 4
    np.testing.assert_array_equal(np.load("broken.npy"), np.load("unbroken.npy"))
    assert not list(Path().glob("*.unfinished"))


def test_a_model_is_replaced_only_when_asked(cli, small_model):
    small_model.save("model")
    before = contents("model")
    assert "--overwrite" in cli(*TRAIN, "model")[2]
    assert contents("model") == before
    assert cli(*TRAIN, "model", "--overwrite")[0] == 0
    assert qd.load("model").shape == (2,)


@pytest.mark.parametrize(
    "args, cause",
    [
        ([*TRAIN, "data.npy/model"], "is a file, not a folder"),
        ([*TRAIN, "m" * 300], "too long|at most 255"),
        (["sample", "--out", "data.npy/x.csv"], "is a file, not a folder"),
        (["sample", "--out", "x.doc"], "must end in .npy"),
        (["sample", "--out", "."], "in use"),
        (["sample", "moons", "--out", "pictures"], "not pictures"),
        (["sample", "--plot", "x.pgf"], "cannot draw"),
        (["sample", "--plot-path", "data.npy/x.png"], "is a file, not a folder"),
    ],
)
def test_a_bad_output_path_is_found_before_the_work(cli, monkeypatch, args, cause):
    for name in ("fit", "sample"):
        monkeypatch.setattr(qd, name, lambda *_, **__: pytest.fail("the work began"))
    status, _, err = cli(*args)
    assert status == 1
    assert re.search(cause, err)
    assert [path.name for path in Path().iterdir()] == ["data.npy"]

import gc
import signal

import numpy as np
import pytest
import torch

import qdiffuse as qd
from qdiffuse.cli.main import main

torch.set_num_threads(1)  # Two test processes share the machine.
# A background job starts with SIGINT ignored, and so would the tests that press Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The imports make millions of objects that stay. Spare the garbage collector from going over them."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session")
def digits():
    return qd.load("digits")


@pytest.fixture
def small_model():
    """One correlated Gaussian in three dimensions."""
    root = np.array([[1.0, 0.0, 0.0], [0.6, 0.5, 0.0], [-0.3, 0.2, 0.1]])
    return qd.from_moments([1.0], [[0.5, -2.0, 1.0]], [root @ root.T])


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run the command line in an empty folder, and return its status, output and error output."""
    monkeypatch.chdir(tmp_path)

    def run(*args):
        status = 0
        try:
            main([str(arg) for arg in args])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run

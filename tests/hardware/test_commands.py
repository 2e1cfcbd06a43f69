"""``qdiffuse export`` and ``qdiffuse collect``."""

import json
from pathlib import Path

import numpy as np
import pytest

import qdiffuse as qd
from tests.hardware.cases import ideal_counts, mixture


def test_digits_go_out_as_programs_and_come_back_as_pictures(cli):
    status, out, err = cli("export", "mnist-latent", "-n", 2, "--label", 3, "--seed", 4, "--out", "job")
    assert status == 0 and "131, in the heavy-hex layout" in out, err
    job = qd.load_job("job")
    assert [path.read_text() for path in sorted(Path("job/programs").iterdir())] == job.qasm
    Path("counts.json").write_text(json.dumps(ideal_counts(job, 50_000)), encoding="utf-16")
    status, out, err = cli(
        *["collect", "job", "counts.json", "--out", "x.npy", "--plot", "x.png", "--errors", "errors.npy"]
    )
    assert status == 0 and "accepted of 200,000" in out and Path("x.png").exists(), err
    misses = np.load("x.npy") - qd.sample(job.model, 2, seed=4, labels=3).samples.numpy()
    assert 0.4 < np.linalg.norm(misses) / np.linalg.norm(np.load("errors.npy")) < 2


@pytest.mark.parametrize(
    "command, text, message",
    [
        ("export moons --out new", "", "no coherent run"),
        ("export digits --out job", "", "name a new or empty folder"),
        ("collect new counts.json", "[]", "not an exported job"),
        ("collect job counts.json", '[{"0": 1}', "cut short or is not valid JSON"),
        ("collect job counts.json", '[{"0": 1, "0": 2}]', "'0' comes twice"),
        ("collect job counts.json", '[{"0": 1}, {"0": 1}]', "wrong width"),
        ("collect job counts.json --errors x.png", "[]", "must name an .npy file"),
        ("collect job counts.json --errors samples.npy", "[]", "must not be the file"),
    ],
)
def test_bad_input_gives_one_line_and_leaves_nothing(cli, command, text, message):
    qd.export(mixture(2), 1).save("job")
    Path("counts.json").write_text(text)
    status, _, err = cli(*command.split())
    assert status == 1 and message in err and err.count("\n") == 1
    assert sorted(path.name for path in Path().iterdir()) == ["counts.json", "job"]

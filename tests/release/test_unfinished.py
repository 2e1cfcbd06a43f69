"""Work that the release left unfinished is taken up where it stopped."""

import json
import shutil

import numpy as np
import pytest

from tests.release import cases
from tests.release.cases import FIXTURES, LAST_ROWS, assert_matches, recorded

MARK = 123.0


@pytest.mark.parametrize("name", cases.STREAMS)
def test_a_stream_resumes(name, tmp_path):
    folder = shutil.copytree(FIXTURES / "streams" / name, tmp_path / "run")
    assert_resumes(folder, *cases.STREAMS[name], recorded("streams")[name])


def assert_resumes(folder, call, tolerance, expected):
    progress = json.loads((folder / "progress.json").read_text("utf-8"))
    done = progress["done"]
    assert 0 < progress["of"] - done < min(LAST_ROWS, progress["of"])
    column = "ys" if "ys" in progress["columns"] else "samples"
    stored = np.load(folder / f"{column}.npy")
    marked = stored.copy()
    marked[done - 1] = MARK
    np.save(folder / f"{column}.npy", marked)

    rows = {key: part.numpy().copy() for key, part in call(stream=folder).items()}

    assert len(rows[column]) == progress["of"]
    np.testing.assert_array_equal(rows[column][:done], marked[:done], "finished rows were run again")
    rows[column][done - 1] = stored[done - 1]
    last = {key: part[-LAST_ROWS:].tolist() for key, part in rows.items()}
    assert_matches(last, expected, tolerance)


@pytest.mark.parametrize("score", cases.TRAININGS)
def test_a_training_resumes(score, tmp_path):
    folder = shutil.copytree(FIXTURES / "trainings" / score, tmp_path / "run")
    config = json.loads((folder / "config.json").read_text("utf-8"))
    assert config["training"]["done"] == 3
    last = config["training"]["history"][3]
    stored, last["loss"] = last["loss"], MARK
    (folder / "config.json").write_text(json.dumps(config), "utf-8")

    result = cases.fit(score, resume=folder)

    assert result["history"][3]["loss"] == MARK, "finished iterations were run again"
    result["history"][3]["loss"] = stored
    # Training noise is drawn in float32, for a mixture too.
    assert_matches(result, recorded("trainings")[score], cases.SINGLE if score == "mlp" else 1e-6)

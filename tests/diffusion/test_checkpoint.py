import json

import pytest
import torch

import qdiffuse as qd


def test_a_saved_model_draws_the_same_samples(digits, tmp_path):
    digits.save(tmp_path / "model")
    assert sorted(path.name for path in (tmp_path / "model").iterdir()) == [
        "config.json",
        "model.safetensors",
    ]
    loaded = qd.load(tmp_path / "model")
    assert loaded.history == digits.history
    assert torch.equal(qd.sample(loaded, 2).samples, qd.sample(digits, 2).samples)


def test_a_model_is_replaced_only_when_asked(digits, small_model, tmp_path):
    small_model.save(tmp_path)
    with pytest.raises(FileExistsError, match="overwrite"):
        digits.save(tmp_path)
    assert qd.load(tmp_path).shape == (3,)
    digits.save(tmp_path, overwrite=True)
    assert qd.load(tmp_path).shape == (8, 8)


@pytest.mark.parametrize("name", ["config.json", "model.safetensors"])
def test_a_cut_file_is_named(small_model, tmp_path, name):
    small_model.save(tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-20])
    with pytest.raises(ValueError, match=f"{name} is cut short"):
        qd.load(tmp_path)


def test_a_newer_format_asks_for_an_upgrade(small_model, tmp_path):
    small_model.save(tmp_path)
    config = tmp_path / "config.json"
    config.write_text(json.dumps({**json.loads(config.read_text()), "format_version": 99}))
    with pytest.raises(ValueError, match="upgrade qdiffuse"):
        qd.load(tmp_path)


def test_an_unknown_name_lists_the_bundled_models():
    with pytest.raises(FileNotFoundError, match=r"bundled model \(digits"):
        qd.load("digts")

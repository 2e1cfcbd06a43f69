import copy

import pytest
import torch

import qdiffuse as qd


@pytest.fixture(scope="module")
def mixture():
    covariances = [[[1.0, 0.6], [0.6, 0.5]], [[0.02, 0.0], [0.0, 2.0]]]
    return qd.from_moments([1, 2], [[0, 0], [5, -1]], covariances)


@pytest.fixture(scope="module")
def tuned(mixture):
    return qd.tune(mixture, iterations=60, batch_size=64)


def untrained(tuned):
    raw = copy.deepcopy(tuned)
    for weight in raw.tuning.parameters():
        torch.nn.init.zeros_(weight)
    return raw


def test_tuning_brings_lightnings_samples_to_the_full_circuits(mixture, tuned):
    full = qd.sample(mixture, 64, 6, seed=9)
    before, after = (qd.sample(model, 64, seed=9) for model in (untrained(tuned), tuned))
    assert (after.steps, after.refreshes, after.chain.sites) == (6, 6, 4)
    assert after.qubits == full.qubits - 2
    assert (after.samples - full.samples).norm() < (before.samples - full.samples).norm() / 5


def test_tuning_leaves_the_model_and_its_score_alone(mixture, tuned):
    assert mixture.tuning is None
    torch.testing.assert_close(tuned.score.state_dict(), mixture.score.state_dict(), atol=0, rtol=0)
    assert all(weight.requires_grad for weight in tuned.score.parameters())


def test_a_tuned_model_saves_and_loads(tuned, tmp_path):
    tuned.save(tmp_path / "tuned")
    loaded = qd.load(tmp_path / "tuned")
    assert loaded.tuning.losses == tuned.tuning.losses
    assert torch.equal(qd.sample(loaded, 4).samples, qd.sample(tuned, 4).samples)


@pytest.mark.parametrize("options", [{"steps": 7}, {"tolerance": 1e-3}, {"eta": 0.5}])
def test_a_tuned_model_refuses_another_circuit(tuned, options):
    with pytest.raises(ValueError, match=r"model\.tuning = None"):
        qd.sample(tuned, 1, **options)


def test_a_tuned_network_refuses_another_eta():
    tuned = qd.tune(qd.load("moons"), iterations=5, batch_size=8)
    assert torch.equal(qd.sample(tuned, 2, eta=1).samples, qd.sample(tuned, 2).samples)
    with pytest.raises(ValueError, match="tuned to eta=1"):
        qd.sample(tuned, 1, eta=0.5)


def test_tuning_that_gains_nothing_says_so(mixture):
    with pytest.warns(UserWarning, match="did not lower the loss"):
        qd.tune(mixture, iterations=1, batch_size=8, learning_rate=5.0)


def test_a_network_can_be_tuned_from_the_command_line(cli):
    status, out, _ = cli("tune", "moons", "--out", "small", "--iterations", 40, "--batch-size", 32, "-q")
    assert status == 0 and "6 steps on a chain of 4 sites" in out
    before, after = qd.load("small").tuning.losses
    assert after < before / 2
    assert "chain of 4 sites" in cli("sample", "small", "-n", 2, "--out", "x.npy")[1]
    status, _, error = cli("tune", "moons", "--out", "small")
    assert status == 1 and "overwrite" in error


def test_a_device_without_gradients_names_those_that_have_them(mixture):
    with pytest.raises(ValueError, match=r"qdiffuse\.torch or default\.qubit"):
        qd.tune(mixture, iterations=1, batch_size=2, device="lightning.qubit")

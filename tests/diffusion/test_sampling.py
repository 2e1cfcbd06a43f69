import numpy as np
import pennylane as qp
import pytest
import torch
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits

import qdiffuse as qd
from reference.gaussian import reverse_diffusion


def error_against_classical(model, steps, n=4, **settings):
    """The largest error of a sample, against the nearest of its label's components on the same noise."""
    latents, *noise = np.random.default_rng(0).normal(size=(steps + 1, n, *model.shape))
    result = qd.sample(model, n, steps, latents=latents, noise=np.array(noise), **settings)
    levels = [level.numpy() for level in model.schedule.levels(steps)]
    flat = latents.reshape(n, -1), np.reshape(noise, (steps, n, -1))
    means, covariances = model.score.means.detach().numpy(), model.score.covariances().detach().numpy()
    encoded = np.array(
        [reverse_diffusion(*one, *levels, *flat) for one in zip(means, covariances, strict=True)]
    )
    classical = model.space.shift.numpy() + model.space.scale.numpy() * encoded
    errors = np.abs(classical - result.samples.numpy().reshape(n, -1)).max(-1)
    if model.classes is not None:
        labels = np.array(model.classes)[model.score.component_classes]
        errors[labels[:, None] != settings.get("labels", result.labels.numpy())] = np.inf
    return errors.min(0).max()


def test_digits_equal_the_same_steps_done_classically(digits):
    assert error_against_classical(digits, 16) < 1e-3


def test_each_label_gives_a_sample_of_its_own_class(digits):
    labels = np.array([3, 1, 4, 0, 5, 9, 2, 6, 8, 7])
    assert error_against_classical(digits, 4, n=10, labels=labels) < 1e-3


@pytest.mark.parametrize("labels", [None, np.arange(100) % 10], ids=["drawn", "given"])
def test_a_sample_looks_like_the_real_digits_of_its_label(digits, labels):
    result, real = qd.sample(digits, 100, 4, labels=labels, dilation="compact"), load_digits()
    nearest = real.target[cdist(result.samples.flatten(1), real.data / 16).argmin(1)]
    assert labels is None or np.array_equal(result.labels, labels)
    assert np.mean(nearest == result.labels.numpy()) >= 0.9
    assert set(nearest) == set(range(10))


@pytest.mark.parametrize("schedule", ["ve", "linear", "cosine"])
@pytest.mark.parametrize("size", [1, 2, 5])
def test_any_schedule_and_size_equal_the_classical_steps(schedule, size):
    roots = np.random.default_rng(size).normal(size=(2, size, size))
    model = qd.from_moments([1, 2], [[0] * size, [5] * size], roots @ roots.mT, schedule=schedule)
    assert error_against_classical(model, 12) < 1e-3


def test_the_error_falls_as_the_chain_grows(small_model):
    chains = [qd.design_chain(1e-12, sites=sites) for sites in (4, 8, 16, 32)]
    errors = np.array([error_against_classical(small_model, 16, chain=chain) for chain in chains])
    assert errors[0] > 1e-3
    assert all(errors[1:] < errors[:-1] / 5)


def test_a_chain_outside_its_light_cone_gets_a_warning(small_model):
    with pytest.warns(UserWarning, match="light cone"):
        qd.sample(small_model, 1, 2, chain=qd.Chain(4, 0.1, 1))


@pytest.mark.parametrize("steps", [1, 2, 3])
def test_too_few_steps_get_extra_refreshes(digits, steps):
    assert qd.sample(digits, 1, steps).refreshes > steps
    assert error_against_classical(digits, steps) < 1e-3


@pytest.mark.parametrize(
    "device, form",
    [("default.qubit", "projector"), ("lightning.qubit", "measure"), ("default.qubit", "measure")],
)
def test_devices_and_forms_agree(small_model, device, form):
    expected = qd.sample(small_model, 2, 4, tolerance=1e-2)
    found = qd.sample(small_model, 2, 4, tolerance=1e-2, device=device, form=form)
    assert (found.device, found.form) == (device, form)
    torch.testing.assert_close(found.samples, expected.samples, atol=1e-8, rtol=0)
    torch.testing.assert_close(found.log_success, expected.log_success, atol=1e-8, rtol=0)


def test_samples_come_from_the_devices_output(small_model):
    class Flipping(qp.devices.DefaultQubit):
        def execute(self, circuits, execution_config=None):
            flipped = [
                one.copy(operations=[*one.operations, qp.Z(6)]) if one.num_wires > 6 else one
                for one in circuits
            ]
            return super().execute(flipped, execution_config)

    usual, flipped = qd.sample(small_model, 3, 4), qd.sample(small_model, 3, 4, device=Flipping())
    mean = torch.tensor([0.5, -2.0, 1.0], dtype=torch.float64)
    torch.testing.assert_close(flipped.samples - mean, mean - usual.samples)


def test_a_known_mixture_comes_back_within_sampling_error():
    weights, means = np.array([0.2, 0.5, 0.3]), np.array([[-20.0, 0], [0, 20], [20, 0]])
    covariances = np.array([[[1, 0.8], [0.8, 1]], [[4, 0], [0, 0.01]], [[0.3, -0.5], [-0.5, 2]]])
    x = qd.sample(qd.from_moments(weights, means, covariances), 6000).samples.numpy()
    nearest = np.linalg.norm(x[:, None] - means, axis=2).argmin(1)
    for k, (weight, mean, covariance) in enumerate(zip(weights, means, covariances, strict=True)):
        own, variances = x[nearest == k], np.diag(covariance)
        assert abs(len(own) / len(x) - weight) < 4 * np.sqrt(weight * (1 - weight) / len(x))
        assert np.all(abs(own.mean(0) - mean) < 4 * np.sqrt(variances / len(own)))
        spread = np.sqrt((covariance**2 + np.outer(variances, variances)) / len(own))
        assert np.all(abs(np.cov(own.T) - covariance) < 4 * spread)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_any_data_scale_works(scale):
    unit, scaled = (
        qd.from_moments([1], [[s, 2 * s]], [s**2 * np.array([[1, 0.5], [0.5, 2]])]) for s in (1, scale)
    )
    torch.testing.assert_close(qd.sample(scaled, 4).samples / scale, qd.sample(unit, 4).samples)


def test_a_sample_depends_on_the_seed_and_its_index_alone(digits):
    many = qd.sample(digits, 21, seed=5)
    for n, batch_size in [(1, None), (7, 3), (21, 1)]:
        few = qd.sample(digits, n, seed=5, batch_size=batch_size)
        assert few.samples.shape == (n, 8, 8)
        assert few.labels.shape == few.log_success.shape == (n,)
        torch.testing.assert_close(few.samples, many.samples[:n], atol=1e-12, rtol=0)
    assert not torch.allclose(qd.sample(digits, 1, seed=6).samples, many.samples[:1], atol=0.1)


def test_global_generators_are_left_alone(small_model):
    state = torch.get_rng_state()
    qd.sample(small_model, 1)
    qd.fit(np.arange(40.0).reshape(20, 2), iterations=2).loss([[0, 1]])
    assert torch.equal(torch.get_rng_state(), state)


def test_thousands_of_steps_do_not_underflow(small_model):
    result = qd.sample(small_model, 1, 2000)
    assert result.log_success < -2000
    assert result.samples.isfinite().all()


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"steps": 0}, "steps must be a whole number of at least 1, got 0"),
        ({"n": 0}, "n must be"),
        ({"seed": -1}, "seed must be"),
        ({"labels": 11}, "unknown label 11"),
        ({"labels": [1, 2, 3]}, "one for each of the 2 samples"),
        ({"device": "lightning.qbit"}, "unknown device 'lightning.qbit'"),
        ({"latents": np.zeros((2, 64))}, r"latents must have shape \(2, 8, 8\)"),
        ({"noise": np.full((16, 2, 8, 8), np.nan)}, "noise must be finite"),
        ({"n": 10**12}, "GiB of memory"),
        ({"device": "cpu"}, "PennyLane device.*torch.s.*model.to"),
        ({"device": torch.device("cuda:0")}, "PennyLane device.*torch.s.*model.to"),
        ({"device": qp.device("default.qubit", wires=45)}, "45 qubits.*GiB of memory"),
        ({"tolerance": 1e-3, "chain": qd.Chain(8, 0.3, 1)}, "not both"),
    ],
)
def test_bad_input_is_named(digits, settings, message):
    with pytest.raises(ValueError, match=message):
        qd.sample(digits, **{"n": 2, **settings})


def test_a_mixtures_path_follows_the_classical_steps_and_changes_no_sample(small_model):
    latents, *noise = np.random.default_rng(0).normal(size=(6, 3, 3))
    plain, kept = (
        qd.sample(small_model, 3, 5, latents=latents, noise=np.array(noise), keep_path=keep)
        for keep in (False, True)
    )
    assert torch.equal(kept.samples, plain.samples) and torch.equal(kept.log_success, plain.log_success)
    score, levels = small_model.score, [level.numpy() for level in small_model.schedule.levels(5)]
    moments = score.means[0].detach().numpy(), score.covariances()[0].detach().numpy()
    for k, state in enumerate(kept.path):
        expected = reverse_diffusion(*moments, *levels, latents, noise[:k])
        np.testing.assert_allclose(small_model.space.encode(state), expected, atol=1e-3, rtol=1e-3)

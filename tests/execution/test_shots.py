"""What shots give: errors, counts, forecasts and refusals."""

import math
import re

import numpy as np
import pennylane as qp
import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.neighbors import KNeighborsClassifier

import qdiffuse as qd
from qdiffuse.base.draws import Draws
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.flagged import shot_budget
from qdiffuse.readout.reading import Uncertainty
from tests.execution.shot_cases import CHAIN, Failing, Watched, pair_model, rms, sample_pair
from tests.tracing import trace_runs


@pytest.mark.parametrize("form", ["measure", "stepwise"])
def test_stated_errors_are_the_scatter_of_each_value(form):
    """One path, read 60 times. Its start is far out, where the error that the values share is the largest."""
    latents, noise = torch.tensor([3.0, 2.0]).expand(60, 2), torch.full((2, 60, 2), 0.5)
    exact = sample_pair(60, latents=latents, noise=noise)
    found = sample_pair(
        60, latents=latents, noise=noise, form=form, shots=60_000 if form == "measure" else 10_000
    )
    scores = (found.samples - exact.samples) / found.standard_errors
    assert scores.square().mean(0).sqrt().tolist() == pytest.approx([1, 1], abs=0.28)
    assert scores.mean(0).abs().max() < 3 / 60**0.5


def test_errors_turn_with_the_values():
    generator = torch.Generator().manual_seed(0)
    W, Y, shared = torch.randn(3, 5, 2, generator=generator, dtype=torch.float64)
    own = torch.rand(5, generator=generator, dtype=torch.float64)
    covariance, turn = own.diag() + shared @ shared.T, torch.eye(5) - W @ Y.T
    uncertainty = Uncertainty(own[None], shared[None])
    for found in (uncertainty.turned(W, Y), uncertainty.carried(turn[None])):
        torch.testing.assert_close(found.variances[0], (turn @ covariance @ turn.T).diag())


def test_error_falls_as_the_root_of_the_shots():
    root = np.random.default_rng(0).normal(size=(32, 32)) / 32**0.5
    model = qd.from_moments(
        [1.0], [np.zeros(32)], [root @ root.T + np.eye(32)], schedule=pair_model().schedule
    )
    exact, shots = qd.sample(model, 3, 2, chain=CHAIN).samples, [4_000, 40_000, 400_000]
    errors = [
        rms(qd.sample(model, 3, 2, chain=CHAIN, shots=s, form="stepwise").samples - exact) for s in shots
    ]
    assert np.polyfit(np.log(shots), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.08)


@pytest.mark.parametrize("form", ["measure", "stepwise"])
def test_counts_match_the_forecast(small_model, form):
    """In the stepwise case a hop is cut into pieces, and three values leave one place of padding."""
    model, shots = (pair_model(), 10**6) if form == "measure" else (small_model, 50_000)
    runs = trace_runs(model, 2, qd.design_chain())
    assert form == "measure" or runs[0].steps[0].hop.pieces > 1
    budget, draws = shot_budget([runs[0].flagged()], form == "stepwise"), Draws(0, 0, 1)
    exact = Backend("lightning.qubit").run(runs[0].flagged(), draws)
    found = Backend("lightning.qubit", form, shots).run(runs[0].flagged(), draws)
    readouts = 1 if form == "measure" else sum(step.hop.pieces for step in runs[0].steps)
    spread = readouts / found.accepted.item() ** 0.5
    assert found.log_success.item() == pytest.approx(exact.log_success.item(), abs=4 * spread)
    assert found.spent.item() == 2 * readouts * shots
    assert budget.shots_for(rms(found.errors)) == pytest.approx(shots, rel=0.09)
    assert ((found.values - exact.values).abs() < 4 * found.errors).all()


def test_a_forecast_too_large_for_a_float_is_infinite(small_model):
    budget = shot_budget([trace_runs(small_model, 500, CHAIN)[0].flagged()], stepwise=False)
    assert -math.inf < budget.log_weight < -800
    assert (budget.least_shots, budget.shots_for(0.1)) == (math.inf, math.inf)


def test_a_digit_from_shots_is_readable(digits):
    exact, found = (qd.sample(digits, 1, labels=3, shots=shots) for shots in (None, 300_000))
    assert found.form == "stepwise"
    pixels, labels = load_digits(return_X_y=True)
    assert KNeighborsClassifier().fit(pixels / 16, labels).predict(found.samples.reshape(1, -1).numpy()) == 3
    error = rms(found.samples - exact.samples)
    assert error < 0.06  # Black is 0, and white is 1.
    assert error == pytest.approx(rms(found.standard_errors), rel=0.35)


def test_a_network_is_read_with_shots_a_step_at_a_time():
    model = qd.from_denoiser(lambda x, t: x / 2, (2,), prediction="sample")
    exact, found = (qd.sample(model, 2, 3, shots=shots, chain=CHAIN) for shots in (None, 100_000))
    assert ((found.samples - exact.samples).abs() < 5 * found.standard_errors).all()
    assert (found.spent_shots > found.accepted_shots).all()


def test_stated_errors_follow_shot_noise_through_a_trained_network():
    exact, found = (qd.sample(qd.load("moons"), 12, 6, shots=shots) for shots in (None, 50_000))
    assert rms((found.samples - exact.samples) / found.standard_errors) == pytest.approx(1, abs=0.4)


def test_a_sample_depends_on_the_seed_and_its_place_alone():
    state = np.random.get_state()[1].copy(), np.random.get_state()[2]  # noqa: NPY002
    three, two = sample_pair(3, shots=30_000, batch_size=3), sample_pair(2, shots=30_000)
    assert torch.equal(three.samples[:2], two.samples)
    torch.testing.assert_close(three.standard_errors[:2], two.standard_errors)
    assert torch.equal(three.accepted_shots[:2], two.accepted_shots)
    np.testing.assert_equal(np.random.get_state()[1:3], state)  # noqa: NPY002


@pytest.mark.parametrize("form", [None, "measure"])
def test_too_few_shots_are_refused_with_the_number_needed_before_any_circuit_runs(form):
    device = Watched()
    with pytest.raises(ValueError, match="shots must be at least") as refusal:
        sample_pair(device=device, form=form, shots=20)
    assert device.tapes == []
    needed = int(re.search(r"least ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    assert sample_pair(form=form, shots=needed).samples.isfinite().all()
    with pytest.raises(ValueError, match="shots must be at least"):
        sample_pair(form=form, shots=needed - 1)


def test_a_whole_digit_is_refused_and_the_other_form_is_named(digits):
    with pytest.raises(ValueError, match=r"at least \d\.\de\+2\d .* form='stepwise'"):
        qd.sample(digits, 1, shots=10**6, form="measure")


@pytest.mark.parametrize("form", ["measure", "stepwise"])
def test_no_accepted_shot_is_an_error(form):
    with pytest.raises(ValueError, match=r"no accepted shot .* 0 of 60,000 shots"):
        sample_pair(device=Failing(), form=form, shots=30_000)


@pytest.mark.parametrize("form", ["measure", "stepwise"])
@pytest.mark.parametrize(
    "device", ["default.qubit", qp.device("lightning.qubit", c_dtype=np.complex64)], ids=["double", "single"]
)
def test_float32_input_works_with_shots(device, form):
    options = {
        "chain": CHAIN,
        "latents": torch.tensor([[0.3, -1.1]]),
        "noise": np.full((2, 1, 2), 0.7, "float32"),
    }
    exact = qd.sample(pair_model(), 1, 2, **options)
    found = qd.sample(pair_model().float(), 1, 2, device=device, form=form, shots=50_000, **options)
    assert ((found.samples - exact.samples).abs() < 4 * found.standard_errors).all()

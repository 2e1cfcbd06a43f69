"""Paths from real measurements, against the projector form."""

import re

import numpy as np
import pennylane as qp
import pytest
import torch

import qdiffuse as qd
from tests.execution.shot_cases import CHAIN, Failing, Watched, depolarising, rms

A, B = np.array([[-1.0, 2.0], [0.0, -0.5]]), np.array([[0.0, 0.6], [0.3, 0.0]])
REAL = qd.LinearSDE(A, [B])
COMPLEX = qd.LinearSDE(A + 3j * np.diag([1, -2]), [1j * B])
AFFINE = qd.LinearSDE(lambda t: A * (1 + t), [B, None], [1.0, -40.0], [None, [0.3, 5.0]], scale=[1, 10])


def solve(sde=REAL, x0=(0.6, -0.8), ts=(0, 0.1), dt=0.1, **options):
    return qd.solve(sde, x0, ts, dt, **{"chain": CHAIN} | options)


def assert_within_errors(found, exact):
    assert ((found.ys - exact.ys).abs() <= 4 * found.standard_errors).all()
    assert found.standard_errors.max() < 0.2 * exact.ys[-1].abs().max()
    assert torch.equal(found.increments, exact.increments)


@pytest.mark.parametrize(
    "device, form, chosen",
    [
        ("lightning.qubit", None, "measure"),
        ("lightning.qubit", "stepwise", "stepwise"),
        ("default.qubit", None, "measure"),
        ("default.qubit", "stepwise", "stepwise"),
        ("default.mixed", None, "stepwise"),
        ("qiskit.aer", None, "stepwise"),
    ],
)
def test_with_shots_a_path_lies_within_its_errors(device, form, chosen):
    shots = 10_000 if device == "qiskit.aer" else 100_000
    exact, found = solve(), solve(device=device, form=form, shots=shots)
    assert (found.device, found.form, found.qubits) == (device, chosen, exact.qubits + 1)
    assert_within_errors(found, exact)
    assert found.spent_shots.tolist() == [shots * (2 if chosen == "measure" else 4)]
    assert 0 < found.accepted_shots < found.spent_shots


@pytest.mark.parametrize(
    "device, form, chosen",
    [
        ("lightning.qubit", "measure", "measure"),
        ("lightning.qubit", "stepwise", "stepwise-exact"),
        ("default.qubit", "measure", "measure"),
        ("default.qubit", "stepwise-exact", "stepwise-exact"),
        ("qdiffuse.torch", "stepwise", "stepwise-exact"),
        ("default.mixed", None, "stepwise-exact"),
    ],
)
def test_without_shots_every_form_is_exact(device, form, chosen):
    exact, found = solve(COMPLEX), solve(COMPLEX, device=device, form=form)
    assert (found.form, found.standard_errors, found.spent_shots) == (chosen, None, None)
    torch.testing.assert_close(found.ys, exact.ys, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    "form, options",
    [
        ("stepwise", {}),
        ("stepwise", {"order": 1, "readout": "site"}),
        ("measure", {"segment": None, "law": "gaussian"}),
    ],
    ids=str,
)
def test_the_measuring_forms_take_every_term_time_and_start(form, options):
    arguments = {"sde": AFFINE, "x0": [[0, 0], [1, -20]], "ts": [0, 0.1, 0.3]} | options
    torch.testing.assert_close(solve(form=form, **arguments).ys, solve(**arguments).ys, atol=1e-8, rtol=0)


def test_a_measured_circuit_runs_on_to_its_refresh():
    arguments = {"sde": qd.LinearSDE([[0, 1], [-1, 0]]), "ts": [0, 1], "dt": 1 / 70, "segment": None}
    torch.testing.assert_close(solve(form="measure", **arguments).ys, solve(**arguments).ys)


@pytest.mark.parametrize(
    "sde, form, shots", [(REAL, "measure", 20_000), (COMPLEX, "stepwise", 4000), (AFFINE, "stepwise", 4000)]
)
def test_stated_errors_are_the_scatter_at_each_time(sde, form, shots):
    found, exact = (
        solve(sde, ts=[0, 0.1, 0.2], paths=40, order=1, **options)
        for options in ({"form": form, "shots": shots}, {})
    )
    scores = ((found.ys - exact.ys) / found.standard_errors)[1:]
    np.testing.assert_allclose(scores.abs().square().mean(1).sqrt(), 1, atol=0.35)
    assert scores.mean(1).abs().max() < 3.5 / 40**0.5
    assert not found.standard_errors[0].any()


def test_error_falls_as_the_root_of_the_shots():
    rng, shots = np.random.default_rng(0), [4_000, 40_000, 400_000]
    drift, noise = rng.normal(size=(2, 16, 16)) / 4
    arguments = {"sde": qd.LinearSDE(drift, [noise]), "x0": rng.normal(size=16), "paths": 5, "order": 1}
    exact = solve(**arguments).ys
    errors = [rms(solve(form="stepwise", shots=count, **arguments).ys - exact) for count in shots]
    assert np.polyfit(np.log(shots), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.08)


def test_the_counted_success_is_the_predicted_one():
    """The flag's reference holds half of the start, and pays for each postselection without growing."""
    exact, found = solve(order=1), solve(order=1, form="measure", shots=400_000)
    growth = float(exact.ys[-1].square().sum())
    centred = growth * np.exp(-2 * 0.1 * np.trace(A + B.T @ B / 2) / 2)
    predicted = float(exact.log_success) + np.log((1 + 1 / centred) / 2)
    assert float(found.log_success) == pytest.approx(predicted, abs=4 / float(found.accepted_shots) ** 0.5)
    exact, found = (solve(order=1, form="stepwise", shots=shots) for shots in (None, 400_000))
    assert float(found.log_success) == pytest.approx(float(exact.log_success), abs=0.02)


def test_noise_on_default_mixed_moves_a_path_in_proportion():
    options = {"chain": qd.design_chain(sites=4), "order": 1}
    exact = solve(**options)
    weak, strong = (solve(device=depolarising(rate), **options) for rate in (1e-5, 1e-4))
    moved = [(found.ys - exact.ys).norm() for found in (weak, strong)]
    assert moved[0] > 1e-5
    assert moved[1] / moved[0] == pytest.approx(10, rel=0.1)
    assert_within_errors(solve(device=depolarising(1e-4), shots=100_000, **options), strong)


def test_a_long_run_goes_stepwise():
    found = solve(ts=[0, 0.6], shots=50_000)
    assert found.form == "stepwise"
    assert_within_errors(found, solve(ts=[0, 0.6]))


def test_a_path_depends_on_the_seed_and_its_place_alone():
    three, two = solve(paths=3, batch_size=3, shots=20_000), solve(paths=2, shots=20_000)
    assert torch.equal(three.ys[:, :2], two.ys)
    assert torch.equal(three.accepted_shots[:2], two.accepted_shots)


@pytest.mark.parametrize("form", ["measure", "stepwise"])
def test_a_device_runs_every_shot_on_its_own_wires(form):
    device = Watched(wires=list("gfedcbaz"))
    found = solve(device=device, form=form, shots=50_000)
    assert_within_errors(found, solve())
    assert {wire for tape in device.tapes for wire in tape.wires} == set("gfedcba")
    assert sum(tape.shots.total_shots for tape in device.tapes) == found.spent_shots


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"form": "measure", "shots": 20}, "accepted shots"),
        ({"shots": 20}, "accepted shots"),
        ({"sde": qd.LinearSDE(np.diag([-3, 3])), "x0": [1, 0], "ts": [0, 0.6], "shots": 1000}, "add up"),
    ],
)
def test_too_few_shots_are_refused_with_the_number_needed_before_any_circuit_runs(options, cause):
    device = Watched()
    with pytest.raises(ValueError, match=f"shots must be at least .*{cause}") as refusal:
        solve(device=device, **options)
    assert device.tapes == []
    needed = int(re.search(r"least ([\d,]+)", str(refusal.value))[1].replace(",", ""))
    assert solve(**options | {"shots": needed}).ys.isfinite().all()
    with pytest.raises(ValueError, match="shots must be at least"):
        solve(**options | {"shots": needed - 1})


@pytest.mark.parametrize("form", ["measure", "stepwise"])
def test_no_accepted_shot_is_an_error(form):
    with pytest.raises(ValueError, match=r"no accepted shot .* 0 of 60,000 shots"):
        solve(device=Failing(), form=form, shots=30_000)


@pytest.mark.parametrize("form", ["measure", "stepwise"])
def test_float32_input_works_with_shots(form):
    sde = qd.LinearSDE(torch.tensor(A).float(), B[None].astype("float32"))
    arguments = {"x0": torch.tensor([0.6, -0.8]), "increments": np.full((1, 1, 1), 0.2, "float32")}
    device = qp.device("lightning.qubit", c_dtype=np.complex64)
    assert_within_errors(solve(sde, device=device, form=form, shots=50_000, **arguments), solve(**arguments))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"device": "qiskit.aer", "shots": None}, "shots must be set"),
        ({"device": "qdiffuse.torch"}, "does not run gates with shots"),
        ({"device": "default.mixed", "form": "measure"}, "cannot postselect mid-circuit"),
        ({"device": qp.device("default.qubit", wires=6)}, "needs 7 qubits"),
        ({"device": "default.mixed", "segment": 2}, "segment=1"),
        ({"refresh": "window"}, "use refresh='mode'"),
        ({"x0": torch.ones(2, requires_grad=True)}, "gradients need the projector form"),
    ],
)
def test_what_a_device_or_form_cannot_do_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        solve(**{"shots": 10**5} | options)

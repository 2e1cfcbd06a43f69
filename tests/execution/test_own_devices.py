"""A device's own noise, transforms, code and shots are never passed over, in any of the three calls."""

import numpy as np
import pennylane as qp
import pytest
import torch

import qdiffuse as qd
from tests.execution.shot_cases import Watched, after_cnots, depolarising, sample_pair

SHORT = qd.design_chain(sites=4)
DRIFT, NOISE = np.array([[-1.0, 0.7], [0.0, -0.5]]), np.array([[0.0, 0.6], [0.3, 0.0]])
PROBLEM = {"sde": qd.LinearSDE(DRIFT, [NOISE]), "x0": [0.6, -0.8], "ts": [0, 0.1], "dt": 0.1, "chain": SHORT}


def paper(**options):
    return sample_pair(steps=1, chain=SHORT, **options).samples


def compact(**options):
    return sample_pair(dilation="compact", chain=None, **options).samples


def path(**options):
    return qd.solve(**PROBLEM | {"order": 1} | options).ys


def moment(**options):
    return qd.second_moment(**PROBLEM | {"order": 1, "device": "default.mixed"} | options).moments


def gap(found, expected):
    return float((found - expected).abs().max())


class OverRotating(qp.devices.DefaultQubit):
    def execute(self, circuits, execution_config=None):
        def spoilt(gate):
            return [gate, *(qp.RY(0.01, wire) for wire in gate.wires if gate.name == "CNOT")]

        tapes = [
            tape.copy(operations=[op for gate in tape.operations for op in spoilt(gate)]) for tape in circuits
        ]
        return super().execute(tapes, execution_config)


@pytest.mark.parametrize("call", [paper, compact, path])
def test_an_error_after_each_cnot_shows_alike_on_every_simulator(call):
    names = ("default.mixed", "lightning.qubit", "default.qubit", "qdiffuse.torch")
    first, *others = (call(device=after_cnots(qp.RY, 0.01, qp.device(name))) for name in names)
    assert gap(first, call()) > 1e-3
    assert max(gap(other, first) for other in others) < 1e-9


@pytest.mark.parametrize("call", [paper, compact, path])
@pytest.mark.parametrize("form", ["projector", "stepwise"])
def test_a_subclass_errs_as_the_same_noise_model_does(call, form):
    found = call(device=OverRotating(), form=form)
    assert gap(found, call()) > 1e-3
    assert gap(found, call(device=after_cnots(qp.RY, 0.01, qp.device("lightning.qubit")), form=form)) < 1e-9


@pytest.mark.parametrize(
    "call, options",
    [(paper, {"n": 2}), (compact, {"n": 2}), (path, {"paths": 2, "order": 2}), (path, {"refresh": "window"})],
)
def test_real_gates_give_what_matrices_give(call, options):
    device = Watched(wires=list("gfedcbaz"))
    assert gap(call(device=device, **options), call(**options)) < 1e-9
    assert max(len(op.wires) for op in device.tapes[-1].operations[1:]) == 2


@pytest.mark.parametrize("call", [compact, path, moment])
@pytest.mark.parametrize(
    "device",
    [
        depolarising,
        lambda rate: qp.insert(qp.device("default.mixed"), qp.BitFlip, rate, position="start"),
        lambda rate: qp.insert(qp.device("default.mixed"), qp.PhaseFlip, rate, position=qp.RY),
        lambda rate: qp.device("default.mixed", readout_prob=rate),
    ],
    ids=["add_noise", "at the start", "insert", "readout_prob"],
)
def test_channels_move_a_result_in_proportion(call, device):
    exact = call()
    weak, strong = (gap(call(device=device(rate)), exact) for rate in (1e-5, 1e-4))
    assert weak > 1e-7
    assert strong / weak == pytest.approx(10, rel=0.05)


def test_noise_on_measurements_shows():
    flips = {qp.noise.meas_eq(qp.probs): lambda measurement, **_: qp.RX(0.3, measurement.wires[-1])}
    noisy = qp.add_noise(qp.device("lightning.qubit"), qp.NoiseModel({}, flips))
    assert gap(compact(device=noisy), compact()) > 1e-3


def test_a_second_moment_from_real_gates_is_that_from_matrices():
    idle = qp.transforms.cancel_inverses(qp.device("default.mixed"))
    assert gap(moment(device=idle, order=2), moment(order=2)) < 1e-10


def test_an_amplified_run_gets_the_noise_too():
    options = {"steps": 1, "amplify": qd.amplification.Settings(tolerance=1e-2)}
    with pytest.warns(match="log_success assumes ideal gates"):
        idle, noisy = (
            compact(device=after_cnots(qp.RY, angle, qp.device("lightning.qubit")), **options)
            for angle in (0.0, 0.01)
        )
    assert gap(noisy, idle) > 1e-3
    assert gap(compact(device=OverRotating(), **options), compact(**options)) > 1e-3


@pytest.mark.parametrize("name", ["lightning.qubit", "default.qubit", "qdiffuse.torch"])
def test_a_channel_on_a_state_vector_is_refused_by_name(name):
    with pytest.raises(ValueError, match=r"cannot apply the BitFlip.*default\.mixed"):
        compact(device=qp.insert(qp.device(name), qp.BitFlip, 0.01))


def test_a_gradient_never_passes_over_noise_in_silence():
    sde = qd.LinearSDE(torch.tensor(DRIFT, requires_grad=True), [NOISE])
    noisy = after_cnots(qp.RY, 0.01, qp.device("default.qubit"))
    for call, options in [(path, {"form": "projector"}), (moment, {"device": depolarising(0.1)})]:
        with pytest.raises(ValueError, match="gradient"):
            call(**{"sde": sde, "device": noisy} | options)
    with pytest.warns(match="OverRotating gets a few large matrices"):
        assert path(sde=sde, device=OverRotating()).requires_grad


def with_shots(name, shots):
    with pytest.warns(qp.exceptions.PennyLaneDeprecationWarning):
        return qp.device(name, shots=shots)


@pytest.mark.parametrize(
    "call",
    [
        sample_pair,
        lambda **options: sample_pair(dilation="compact", chain=None, **options),
        lambda **options: qd.sample(qd.load("moons"), 1, 2, **options),
        lambda **options: qd.solve(**PROBLEM, **options),
    ],
)
@pytest.mark.parametrize("shots", [50_000, (20_000, 30_000)])
def test_a_devices_own_shots_give_the_error_bars_that_the_argument_gives(call, shots):
    found, expected = call(device=with_shots("lightning.qubit", shots)), call(shots=50_000)
    assert found.standard_errors.max() > 0
    assert torch.equal(found.standard_errors, expected.standard_errors)
    assert torch.equal(found.spent_shots, expected.spent_shots)


def test_a_second_moment_says_that_it_takes_no_shots():
    device = with_shots("default.mixed", 1000)
    with pytest.warns(match="1,000 shots are not used"):
        assert torch.equal(moment(device=device), moment())


def test_a_device_that_fails_blankly_on_shots_is_named():
    class Exact(qp.devices.Device):
        """Like default.tensor, it accepts a circuit with shots, and fails only when that runs."""

        def execute(self, circuits, execution_config=None):
            raise NotImplementedError

    with pytest.raises(ValueError, match="'Exact' does not run this circuit with shots"):
        compact(device=Exact(), shots=10_000)


@pytest.mark.filterwarnings("error")
def test_readout_noise_acts_or_is_said_not_to():
    def flip(read, **_):
        for wire in read.wires:
            qp.BitFlip(0.05, wire)

    device = qp.add_noise(qp.device("default.mixed"), qp.NoiseModel({}, {qp.noise.meas_eq(qp.probs): flip}))
    assert gap(compact(device=device), compact()) > 1e-3
    for call, options in [(moment, {}), (compact, {"shots": 20_000})]:
        with pytest.warns(match="readout noise does not act"):
            call(device=device, **options)


def test_the_gradient_of_a_second_moments_success_is_right_or_absent():
    def success(factor, device):
        sde = qd.LinearSDE(factor * torch.tensor(DRIFT), [NOISE])
        return qd.second_moment(**PROBLEM | {"sde": sde, "device": device}).log_success

    one = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    assert not success(one, None).requires_grad
    slope = (success(1 + 1e-5, "default.mixed") - success(1 - 1e-5, "default.mixed")) / 2e-5
    assert gap(torch.autograd.grad(success(one, "default.mixed"), one)[0], slope) < 1e-6


def test_a_paths_success_carries_no_partial_gradient():
    sde = qd.LinearSDE(torch.tensor(DRIFT, requires_grad=True), [NOISE])
    result = qd.solve(sde, [0.6, -0.8], [0, 0.1], dt=0.05, refresh="window", device="qdiffuse.torch")
    assert result.ys.requires_grad
    assert not result.log_success.requires_grad

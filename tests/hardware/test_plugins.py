"""Whole runs on devices that measure only at the end, and the jobs that such devices are sent."""

import numpy as np
import pennylane as qp
import pytest
import torch
from qiskit_aer import AerSimulator

import qdiffuse as qd
from qdiffuse.execution import meter
from tests.execution.shot_cases import CHAIN, Watched, depolarising, pair_model, rms, sample_pair
from tests.hardware.cases import mixture

NETWORK = qd.from_denoiser(lambda x, t: torch.tanh(x), (2,), prediction="sample")


class Remote(qp.devices.Device):
    """Stands for a queue: it takes only shots and plain gates, and notes the size of every job."""

    def __init__(self, wires):
        super().__init__(wires=wires)
        self.jobs, self.simulator = [], qp.device("default.qubit", seed=0)

    def preprocess_transforms(self, execution_config=None):
        steps, program = qp.devices.preprocess, qp.CompilePipeline()
        program.add_transform(steps.validate_device_wires, self.wires)
        program.add_transform(steps.decompose, lambda op: len(op.wires) <= 2 and op.has_matrix)
        program.add_transform(steps.no_analytic)
        return program

    def execute(self, circuits, execution_config=None):
        self.jobs.append(len(circuits))
        return self.simulator.execute(circuits)


def compact(model, n=2, **options):
    return qd.sample(model, n, dilation="compact", **options)


def assert_within_errors(found, exact):
    assert rms((found.samples - exact.samples) / found.standard_errors) < 2


@pytest.mark.parametrize("device", ["lightning.qubit", "default.mixed", Watched(wires=list("abcdefghij"))])
def test_the_deferred_form_is_exact(device):
    found, exact = compact(mixture(3), device=device, form="deferred"), compact(mixture(3))
    torch.testing.assert_close((found.samples, found.log_success), (exact.samples, exact.log_success))
    assert (found.form, found.qubits, exact.coherence) == ("deferred", 7, None)


def test_the_papers_dilation_and_solve_can_be_deferred_too():
    sde = qd.LinearSDE([[-1.0, 2.0], [0.0, -0.5]], B=[[[0.0, 0.6], [0.3, 0.0]]])
    found, exact = (qd.sample(pair_model(), 1, 2, chain=CHAIN, form=form) for form in ("deferred", None))
    torch.testing.assert_close((found.samples, found.log_success), (exact.samples, exact.log_success))
    options = {"dt": 0.1, "dilation": "compact"}
    found, exact = (qd.solve(sde, [0.6, -0.8], [0, 0.2], form=form, **options) for form in ("deferred", None))
    torch.testing.assert_close(found.ys, exact.ys)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")
@pytest.mark.parametrize("name", ["qiskit.aer", "qiskit.remote"])
def test_qiskits_devices_get_the_whole_run(name):
    device = (
        name if name == "qiskit.aer" else qp.device(name, wires=6, backend=AerSimulator(seed_simulator=0))
    )
    found = compact(mixture(4, steps=2) if name == "qiskit.aer" else mixture(2), device=device, shots=4000)
    assert (found.form, found.spent_shots.tolist()) == ("deferred", [8000] * 2)
    assert_within_errors(found, compact(mixture(found.samples.shape[1])))


@pytest.mark.parametrize(
    "model, wires, options, form, jobs",
    [
        (mixture(2, 3), 8, {}, "deferred", [10]),
        (mixture(2, 3), 8, {"batch_size": 3}, "deferred", [6, 4]),
        (mixture(2, 3), 7, {}, "stepwise", [10] * 3),
        (NETWORK, 8, {"steps": 3}, "stepwise", [10] * 2),
    ],
)
def test_independent_circuits_go_as_one_job_and_resources_counts_the_jobs(model, wires, options, form, jobs):
    device = Remote(wires)
    found = compact(model, 5, device=device, shots=4000, **options)
    assert (found.form, device.jobs) == (form, jobs)
    assert_within_errors(found, compact(model, 5, **options))
    costs = qd.resources(model, dilation="compact", steps=options.get("steps"))
    assert "batch_size" in options or len(jobs) == (costs if form == "deferred" else costs.stepwise).jobs


def test_the_paths_of_an_sde_share_their_jobs():
    sde, device = qd.LinearSDE([[-1.0, 2.0], [0.0, -0.5]], B=[[[0.0, 0.6], [0.3, 0.0]]]), Remote(16)
    options = {"dt": 0.1, "paths": 3, "dilation": "compact"}
    found = qd.solve(sde, [0.6, -0.8], [0, 0.1, 0.2], device=device, shots=4000, **options)
    exact = qd.solve(sde, [0.6, -0.8], [0, 0.1, 0.2], **options)
    assert (found.form, device.jobs) == ("deferred", [6, 6])
    assert rms(((found.ys - exact.ys) / found.standard_errors)[1:]) < 2
    assert found.coherence.tolist() == pytest.approx([1] * 3, abs=0.1)


def test_a_stream_is_one_job_too_and_goes_on_from_a_folder_of_single_samples(tmp_path):
    device = Remote(6)
    compact(mixture(2), 5, device=device, shots=1000, stream=tmp_path, batch_size=1)
    record = tmp_path / "progress.json"
    record.write_text(record.read_text().replace('"done": 5', '"done": 2'))
    found = compact(mixture(2), 5, device=device, shots=1000, stream=tmp_path)
    assert device.jobs == [2] * 5 + [6]
    assert_within_errors(found, compact(mixture(2), 5))


def test_a_job_that_would_return_too_much_is_split(monkeypatch):
    monkeypatch.setattr(meter, "_JOB_BITS", 4.5 * 6 * 1000)
    device = Remote(6)
    assert_within_errors(compact(mixture(2), 5, device=device, shots=1000), compact(mixture(2), 5))
    assert device.jobs == [4, 4, 2]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"shots": None}, "shots must be set"),
        ({"shots": None, "form": "projector"}, "shots must be set"),
        ({"shots": 5}, "shots must be at least"),
        ({"form": "measure"}, "use form='deferred'"),
        ({"form": "deferred"}, "fresh wire for each postselection, so the circuit needs 6 qubits"),
        ({"amplify": True}, "needs a state-vector simulator"),
        ({"latents": torch.ones(2, 2, requires_grad=True)}, "gradients need"),
        ({"clip": True}, "clip needs"),
    ],
)
def test_a_call_that_is_refused_submits_nothing(options, message):
    device = Remote(5)
    with pytest.raises(ValueError, match=message):
        compact(mixture(2), device=device, **{"shots": 4000} | options)
    assert device.jobs == []


@pytest.mark.filterwarnings("ignore")
def test_qiskits_devices_are_not_probed(monkeypatch):
    jobs = []
    monkeypatch.setattr(AerSimulator, "run", lambda *args, **options: jobs.append(args))
    for device in ("qiskit.aer", qp.device("qiskit.remote", wires=6, backend=AerSimulator())):
        with pytest.raises(ValueError, match="shots must be set"):
            compact(mixture(2), device=device)
    assert jobs == []


def test_a_noisy_simulator_reports_the_coherence_of_its_worst_step():
    quiet = compact(mixture(2), device=depolarising(2e-3))
    with pytest.warns(UserWarning, match="too little coherence"):
        loud = compact(mixture(2), device=depolarising(0.15))
    assert np.all((quiet.coherence.numpy() > 0.9) & (quiet.coherence.numpy() < 0.999))
    assert loud.coherence.max() < 0.4


def test_coherence_that_is_lost_over_many_readouts_is_announced():
    exact = sample_pair(steps=8)
    with pytest.warns(UserWarning, match="at every readout"):
        found = sample_pair(steps=8, device=depolarising(1e-2), form="stepwise")
    assert found.coherence > 0.4
    assert (found.samples - exact.samples).norm() > 0.2


def test_a_field_runs_whole_on_a_device_that_measures_at_the_end():
    model, device = qd.from_spectrum((4,), lambda k: 1 / (1 + k)), Remote(20)
    found = qd.sample(model, 2, 2, device=device, shots=20_000)
    assert (found.form, device.jobs, qd.resources(model, steps=2).jobs) == ("deferred", [6], 1)
    assert_within_errors(found, qd.sample(model, 2, 2))

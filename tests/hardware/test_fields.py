"""A field's programs, as Qiskit reads and runs them."""

import json
from pathlib import Path

import numpy as np
import pytest
from qiskit import qasm3
from qiskit_aer import AerSimulator

import qdiffuse as qd
from tests.hardware.cases import ideal_counts, parsed


def field(*shape):
    model = qd.from_spectrum(shape, lambda k: 9 / (1 + k**2))
    model.steps = 2
    return model


def misses(found, model, **options):
    """The root mean square distance from the exact samples, in standard errors."""
    exact = qd.sample(model, len(found.samples), **options).samples
    return float(((found.samples - exact) / found.standard_errors).square().mean().sqrt())


@pytest.mark.parametrize("shape, form", [((4, 4), "measure"), ((8,), "deferred")])
def test_exact_counts_read_back_to_the_sample(shape, form):
    job = qd.export(field(*shape), 1, seed=3, form=form)
    exact = qd.sample(job.model, 1, seed=3).samples
    np.testing.assert_allclose(job.read(ideal_counts(job)).samples, exact, atol=1e-8)


def test_aer_runs_the_programs_and_the_commands_read_its_counts(cli):
    field(4).save("model")
    assert cli("export", "model", "-n", 2, "--steps", 1, "--form", "deferred", "--out", "job")[0] == 0
    circuits = [qasm3.load(path) for path in sorted(Path("job/programs").iterdir())]
    counts = AerSimulator(seed_simulator=0).run(circuits, shots=5000).result().get_counts()
    Path("counts.json").write_text(json.dumps(counts))
    status, _, errors = cli("collect", "job", "counts.json")
    assert status == 0 and Path("samples.png").exists(), errors
    job = qd.load_job("job")
    np.testing.assert_array_equal(np.load("samples.npy"), job.read(counts).samples)
    assert 0.4 < misses(job.read(counts), job.model, steps=1) < 1.8
    with pytest.raises(ValueError, match="for another job"):
        job.read(counts[3:] + counts[:3])


def test_a_plugin_gets_as_many_wires_as_the_deferred_programs_have():
    model = field(8)
    found = qd.sample(model, 1, device="qiskit.aer", shots=5000)
    assert (found.form, found.qubits) == ("deferred", qd.export(model, 1, form="deferred").qubits)
    assert 0.4 < misses(found, model) < 1.8


def test_a_megapixel_program_has_the_gates_that_were_counted():
    model = qd.from_spectrum((1024, 1024), lambda k: k**-3)
    circuit, costs = parsed(qd.export(model, 1).qasm[0]), qd.resources(model)
    assert (circuit.num_qubits, circuit.count_ops()["cx"]) == (costs.qubits, costs.two_qubit_gates)
    assert circuit.num_nonlocal_gates() == costs.two_qubit_gates

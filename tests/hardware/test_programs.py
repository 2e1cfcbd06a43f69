"""The exported programs, as Qiskit parses, routes and runs them."""

import subprocess
import sys

import numpy as np
import pennylane as qp
import pytest
import torch
from qiskit import qasm3, transpile
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator

import qdiffuse as qd
from qdiffuse.hardware.programs import Program
from tests.execution.shot_cases import pair_model, rms
from tests.hardware.cases import accepted_shares, ideal_counts, mixture, parsed

KINDS = [{}, {"layout": "plain"}, {"form": "deferred"}]


@pytest.mark.parametrize("kind", KINDS[::2], ids=str)
def test_aers_counts_read_back_to_the_sample_within_the_stated_errors(kind):
    model = mixture(4)
    job, exact = qd.export(model, 4, seed=3, **kind), qd.sample(model, 4, seed=3, dilation="compact")
    circuits = [qasm3.loads(job.qasm[0]), *map(parsed, job.qasm[1:])]
    assert [len(circuit.cregs) for circuit in circuits] == [1] * 8
    aer = AerSimulator(seed_simulator=1, shot_branching_enable=True)
    found = job.read(aer.run(circuits, shots=2000).result().get_counts())
    assert rms((found.samples - exact.samples) / found.standard_errors) == pytest.approx(1, abs=0.5)
    assert found.standard_errors.max() < 0.25
    expected = exact.log_success.exp() * 4000
    assert ((found.accepted_shots - expected).abs() < 4 * expected.sqrt()).all()
    assert job.success == pytest.approx(exact.log_success.exp().tolist(), rel=1e-3)
    assert (found.spent_shots.tolist(), found.qubits) == ([4000] * 4, circuits[0].num_qubits)


@pytest.mark.parametrize(
    "size, kind", [*((size, {}) for size in (1, 2, 3, 8, 11, 32)), (3, KINDS[1]), (3, KINDS[2])], ids=str
)
def test_exact_probabilities_read_back_to_the_exact_sample(size, kind):
    model, rng = mixture(size), np.random.default_rng(0)
    given = {"latents": rng.normal(size=(1, size)), "noise": rng.normal(size=(2, 1, size)), "unit": 3}
    job, exact = qd.export(model, 1, **given, **kind), qd.sample(model, 1, dilation="compact", **given)
    found = job.read(ideal_counts(job))
    torch.testing.assert_close(found.samples, exact.samples, atol=1e-9, rtol=0)
    torch.testing.assert_close(found.log_success, exact.log_success, atol=1e-9, rtol=0)
    assert float(found.coherence) == pytest.approx(1)


@pytest.mark.parametrize("form", ["measure", "deferred"])
def test_the_papers_dilation_exports_too(form):
    options = {"steps": 2, "tolerance": 1e-2, "dilation": "paper"}
    job = qd.export(pair_model(), 1, form=form, **options)
    exact = qd.sample(pair_model(), 1, **options)
    torch.testing.assert_close(job.read(ideal_counts(job)).samples, exact.samples, atol=1e-8, rtol=0)
    assert job.layout == "plain"


def test_a_deferred_program_measures_only_at_its_end():
    job = qd.export(mixture(4, steps=3), 1, form="deferred")
    names = [step.name for step in parsed(job.qasm[1]).data]
    assert job.qubits == 3 + 2 * 3 and names.index("measure") == len(names) - job.qubits


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("size", [3, 8, 16, 64])
def test_the_lattice_takes_the_programs_without_a_swap(size):
    model = mixture(size, steps=4)
    job, plain = qd.export(model, 1), qd.export(model, 1, layout="plain")
    assert plain.two_qubit_gates == qd.resources(model, dilation="compact").two_qubit_gates
    lattice = {"coupling_map": CouplingMap.from_heavy_hex(5), "basis_gates": ["cz", "rz", "sx", "x"]}
    routed = transpile(parsed(job.qasm[0]), optimization_level=3, seed_transpiler=0, **lattice)
    assert routed.count_ops()["cz"] <= job.two_qubit_gates <= 1.5 * plain.two_qubit_gates


@pytest.mark.parametrize("place", range(2, 6))
def test_a_guard_rejects_every_shot_in_which_an_index_qubit_flipped(place):
    text = qd.export(mixture(16), 1).qasm[0]
    flipped = text.replace("c[6] = measure", f"x q[{place}];\nc[6] = measure")
    assert accepted_shares(flipped, 5)[0].sum() < 1e-20


def test_only_the_start_of_a_program_depends_on_the_latents():
    first, second = (qd.export(mixture(8), 1, latents=np.full((1, 8), x)).qasm[0] for x in (0.5, -2.0))
    changed = [
        k for k, (a, b) in enumerate(zip(first.split("\n"), second.split("\n"), strict=True)) if a != b
    ]
    assert 0 < len(changed) <= 8 and max(changed) < 25


@pytest.mark.parametrize("form", ["measure", "deferred"])
def test_any_operations_can_be_written_and_read_in_any_basis(form):
    def operations(postselect):
        gates = [qp.Hadamard(1), qp.RX(1e-7, 2), qp.Hadamard(2), qp.Toffoli([1, 2, 0]), qp.CRY(0.7, [2, 0])]
        return [*gates, postselect, qp.CRX(0.4, [1, 0]), postselect, qp.adjoint(qp.QFT([1, 2])), qp.T(1)]

    program = Program.of(operations(qp.ops.MidMeasure(0, True, 0)), qp.wires.Wires([1, 2]), form)
    whole = qp.tape.QuantumScript(operations(qp.Projector([0], 0)))
    state = qp.matrix(whole, wire_order=range(3))[:4, 0].reshape(2, 2)
    for basis, rows in {
        "Z": [[2**0.5, 0], [0, 2**0.5]],
        "X": [[1, 1], [1, -1]],
        "Y": [[1, 1j], [1, -1j]],
    }.items():
        expected = abs(np.array(rows) @ state).flatten() ** 2 / 2
        np.testing.assert_allclose(accepted_shares(program.qasm(basis), 2)[0], expected, atol=1e-12)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"n": 0}, "n must be"),
        ({"form": "stepwise"}, "form must be one of 'measure', 'deferred'"),
        ({"layout": "ring"}, "layout must be one of"),
        ({"layout": "heavy-hex", "form": "deferred"}, "use layout='plain'"),
        ({"latents": np.zeros((2, 2))}, "latents must have shape"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        qd.export(pair_model(), **{"n": 1} | options)


def test_a_network_is_told_what_to_use_instead():
    with pytest.raises(ValueError, match=r"no coherent run.*qd\.sample.*latent=8"):
        qd.export(qd.load("moons"), 1)


def test_a_run_that_no_device_can_pass_is_announced():
    with pytest.warns(UserWarning, match="use the compact dilation"):
        qd.export(pair_model(), 1, steps=8, dilation="paper", tolerance=1e-2)


def test_another_process_reads_the_counts_without_qiskit(tmp_path):
    job = qd.export(mixture(3), 2, seed=5)
    job.save(tmp_path / "job")
    counts = ideal_counts(job, 5000)
    code = (
        "import sys; sys.modules['qiskit'] = None; import qdiffuse as qd; job = qd.load_job('job');"
        f"print(job.read({counts}).samples.tolist()); print(qd.export(job.model, 2, 5).qasm == job.qasm)"
    )
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert run.stdout.splitlines() == [str(job.read(counts).samples.tolist()), "True"]

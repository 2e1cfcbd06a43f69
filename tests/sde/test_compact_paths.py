"""The compact dilation of solve, for matrices: against the paper's paths, and against its own gates."""

import numpy as np
import pennylane as qp
import pytest
import torch
from scipy.linalg import expm

import qdiffuse as qd
from qdiffuse.costs.paths import CostedPath
from qdiffuse.dilations.compact.scaled import ScaledMatrix
from qdiffuse.sde.chain_options import ChainOptions
from reference import paper
from tests.circuits.helpers import random, surviving_branch, unit

FAST = "qdiffuse.torch"
REAL = qd.LinearSDE([[-1.0, 2.0], [0.0, -0.5]], B=[[[0.0, 0.6], [0.3, 0.0]]])
VARYING = qd.LinearSDE(
    lambda t: [[-0.5, 1j], [t, -1]], [lambda t: [[0.3, t], [0, 0.2j]], None], [0.5, 0], [[0.2, 0], [0, 0.4]]
)


def compact(sde=REAL, x0=(0.6, -0.8), ts=(0, 0.1, 0.2), dt=0.1, **options):
    return qd.solve(sde, x0, ts, dt, **{"dilation": "compact", "check_dt": False} | options)


@pytest.mark.parametrize("sde", [REAL, VARYING], ids=["real", "varying"])
@pytest.mark.parametrize(
    "options",
    [{"paths": 20}, {"order": 1, "device": FAST}, {"law": "gaussian", "device": "default.qubit"}],
    ids=str,
)
def test_paths_are_the_papers_to_its_tolerance(sde, options):
    found, wanted = compact(sde, **options), compact(sde, **options, dilation="paper", tolerance=1e-10)
    torch.testing.assert_close(found.ys, wanted.ys, atol=1e-9, rtol=0)
    assert (found.chain, found.error_estimate, found.qubits) == (None, 0, 2 if sde is REAL else 3)


def test_the_papers_system_succeeds_once_in_a_thousand_runs():
    found = compact(qd.LinearSDE(*paper.one_channel()), [1, 1, 1], [0, 1], 1 / 16, paths=2000, device=FAST)
    assert found.log_success.median().exp() > 1e-3


@pytest.mark.parametrize("matrix", [random(0, 4, 4), random(1, 2, 2).real, np.diag([2.0, 0.0])])
def test_the_gates_apply_the_matrix_over_its_norm_to_any_state(matrix):
    op, state = ScaledMatrix(matrix, range(len(matrix).bit_length())), unit(random(2, len(matrix)))
    found = surviving_branch([op], np.pad(state, (0, len(state))))[: len(state)]
    np.testing.assert_allclose(found, matrix @ state / np.linalg.norm(matrix, 2), atol=1e-12)
    qp.ops.functions.assert_valid(op, skip_differentiation=True, skip_new_decomp=True, skip_wire_mapping=True)


def test_log_success_is_what_the_real_gates_leave_and_no_gate_depends_on_the_start():
    circuit, other = (
        CostedPath.of(REAL, x0, [0, 0.1, 0.2], 0.1, options=ChainOptions(dilation="compact")).circuit()
        for x0 in ([0.6, -0.8], [3.0, 1.0])
    )
    operations = circuit.operations(circuit.wiring())
    kept = np.linalg.norm(surviving_branch(operations, np.eye(4)[0])) ** 2
    assert compact(paths=20).log_success[0].exp() == pytest.approx(kept)
    assert all(map(qp.equal, operations[1:], other.operations(other.wiring())[1:]))


@pytest.mark.parametrize("form", ["measure", "stepwise"])
def test_measured_forms_give_the_same_path(form):
    arguments = VARYING, (0.6, -0.8), (0, 0.1), 0.1
    torch.testing.assert_close(compact(*arguments, order=1, form=form).ys, compact(*arguments, order=1).ys)


def test_shots_run_the_whole_path_and_count_its_success():
    arguments = {"ts": (0, 0.4)}
    found, exact = compact(**arguments, shots=20_000), compact(**arguments, form="measure")
    assert found.form == "measure" and found.standard_errors.max() < 0.03
    assert ((found.ys - exact.ys).abs() <= 4 * found.standard_errors).all()
    assert found.log_success.item() == pytest.approx(exact.log_success.item(), abs=0.03)


def test_a_stiff_drift_neither_underflows_nor_needs_many_gates():
    A = np.diag([0, -3e3])
    found = compact(qd.LinearSDE(A), [[1, 1], [0, 1e200]], [0, 0.2], 0.2)
    np.testing.assert_allclose(found.ys[-1], [[1, np.exp(-600)], [0, 1e200 * np.exp(-600)]], rtol=1e-9)
    np.testing.assert_allclose(compact(qd.LinearSDE(A + 1), ts=[0, 1]).ys[-1, 0], expm(A + 1) @ [0.6, -0.8])


def test_gradients_reach_the_coefficients_and_the_start():
    def ends(A, B, x0):
        return compact(qd.LinearSDE(A, B), x0, paths=2, device=FAST).ys

    values = np.zeros((2, 2)), [0.2 * np.eye(2)], [1.0, 0.5]
    inputs = [torch.tensor(np.array(one), requires_grad=True) for one in values]
    assert torch.autograd.gradcheck(ends, inputs, fast_mode=True)


def test_a_stream_knows_its_dilation(tmp_path):
    torch.testing.assert_close(compact(stream=tmp_path).ys, compact().ys)
    with pytest.raises(ValueError, match="other settings"):
        compact(stream=tmp_path, dilation="paper")


@pytest.mark.parametrize(
    "options",
    [
        {"tolerance": 1e-3},
        {"chain": qd.Chain(8, 0.3, 1)},
        {"refresh": None},
        {"readout": "site"},
        {"segment": 4},
        {"dilation": "small"},
    ],
    ids=str,
)
def test_the_chains_options_are_refused_by_name(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} "):
        compact(**options)

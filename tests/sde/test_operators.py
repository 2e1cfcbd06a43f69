"""SDEs whose coefficients are PennyLane operators."""

import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pennylane as qp
import pytest
import qutip
import scipy.sparse
import torch
from scipy.linalg import expm

import qdiffuse as qd
from qdiffuse.costs.paths import CostedPath
from qdiffuse.dilations.pauli import Factor, PauliHoppingLayer
from qdiffuse.sde.chain_options import ChainOptions
from reference.sde import moment_equation
from reference.spins import ising_in_qutip, ising_operators
from reference.trials.step_error import FAST, moment_by_parts, true_and_stated_local_errors, watched
from tests.circuits.helpers import projected, random, surviving_branch, unit
from tests.execution.worker_cases import PROCESSES

A3, B3 = ising_operators(3)
GROWTH = 0.4 * qp.X(0) @ qp.Y(1) - 0.3 * qp.Z(2) + (0.2 + 0.5j) * qp.I(0)
SYSTEMS = {
    "norm kept": (A3, B3),
    "growing": (A3 + GROWTH, [0.3 * qp.Z(0) @ qp.X(2) + 0.2j * qp.Y(0), B3[1]]),
    "varying": (lambda t: A3 + np.sin(3 * t) * GROWTH, [lambda t: B3[0] + 0.4 * t * qp.Z(1), B3[2]]),
}
TRAINED = torch.tensor(1.0, requires_grad=True)
START = unit(random(0, 8))
SMALL = qd.LinearSDE(-1j * qp.X(0) @ qp.Z(1) + 0.5 * qp.Y(1) - 0.4 * qp.Z(0) + 2j * qp.I(0), [B3[1]])


def as_matrix(one, wires=range(3)):
    return (lambda t: qp.matrix(one(t), wires)) if callable(one) else qp.matrix(one, wires)


def matrices(name):
    A, B = SYSTEMS[name]
    return as_matrix(A), list(map(as_matrix, B))


def solve(sde, x0=START, ts=(0, 0.2), dt=0.1, **options):
    return qd.solve(sde, x0, ts, dt, **{"check_dt": False} | options)


def up(spins):
    return qp.BasisState(np.zeros(spins, int), range(spins))


@pytest.mark.parametrize("name", SYSTEMS)
def test_paths_converge_to_those_of_the_matrices_on_the_same_noise(name):
    sdes, gaps = (qd.LinearSDE(*SYSTEMS[name]), qd.LinearSDE(*matrices(name))), []
    for dt in (0.1, 0.025):
        found, wanted = (solve(sde, dt=dt, paths=3, law="gaussian", dilation="compact") for sde in sdes)
        assert torch.equal(found.increments, wanted.increments)
        gaps.append((found.ys - wanted.ys).abs().max())
    assert gaps[1] < 1e-4 and gaps[0] / gaps[1] > 10


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_weak_order_is_two_and_the_stated_error_is_the_true_one(name):
    sde, counts = qd.LinearSDE(*SYSTEMS[name]), (4, 8, 16)
    A, B = matrices(name)
    exact = moment_equation(A, B, np.outer(START, START.conj()), [0, 0.5])[-1]
    errors = [
        np.linalg.norm(moment_by_parts(sde, START, 0.5, steps) - exact) / np.linalg.norm(exact)
        for steps in counts
    ]
    order = -np.polyfit(np.log(counts), np.log(errors), 1)[0]
    print(f"order {order:.3f}")
    assert order == pytest.approx(2, abs=0.15)
    stated = qd.solve(sde, START, [0, 0.5], 0.125, dilation="compact").step_error
    assert stated == pytest.approx(errors[0], rel=0.2)


@pytest.mark.parametrize(
    "options",
    [{}, {"segment": None, "refresh": "window"}, {"readout": "site", "device": FAST}, {"order": 1}],
    ids=str,
)
def test_the_two_dilations_give_the_same_paths_even_where_the_chain_cuts_a_hop(options):
    sde = qd.LinearSDE(A3 + 12 * GROWTH, B3[:1])
    paper = solve(sde, paths=2, **options)
    compact = solve(sde, paths=2, dilation="compact", order=options.get("order", 2))
    assert paper.segments > compact.segments and (paper.log_success < compact.log_success).all()
    assert (paper.ys - compact.ys).norm() < paper.error_estimate * compact.ys.norm() < 1e-2


def test_a_multiple_of_the_identity_in_k_needs_no_chain():
    kept, growing = (solve(qd.LinearSDE(A3 + rate * qp.I(0), B3)) for rate in (0, 3))
    assert (growing.chain, growing.qubits, growing.k_max, growing.error_estimate) == (None, 5, 0, 0)
    torch.testing.assert_close(growing.ys[-1], kept.ys[-1] * np.exp(0.6))
    assert solve(qd.LinearSDE(A3, B3), chain=qd.Chain(4, 0.5, 1)).qubits == 7


@pytest.mark.parametrize("chain", [None, qd.Chain(4, 0.5, 1)], ids=["ancilla", "chain"])
@pytest.mark.parametrize("flag", [False, True])
def test_the_gates_of_a_hop_apply_its_factors_to_any_state(chain, flag):
    long = ((0, "Y"), (1, "X"), (2, "Z"), (3, "Y"))
    words = [(), ((1, "X"),), ((0, "Y"),), ((0, "Z"), (3, "X")), long]
    factors = [
        Factor(word, stretches) for word in words for stretches in (False, True) if word or not stretches
    ]
    weights, extra = 0.3 * random(1, len(factors)).real, 1 if chain is None else 2
    op = PauliHoppingLayer(weights, factors, chain, range(extra + flag + 4), flag)
    state = random(2, 2 ** len(op.wires))
    state[len(state) // 2 :] *= chain is not None
    wanted = state = unit(state)
    for (word, stretches), weight in zip(factors, weights, strict=True):
        P = np.kron(np.diag([1, 0]) if flag else 1, qp.pauli.PauliWord(dict(word)).to_mat(range(4)))
        on_extra = -1j * np.eye(2**extra) if not stretches else np.eye(2) if chain is None else 2 * chain.F
        wanted = expm(weight * np.kron(on_extra, P)) @ wanted
    np.testing.assert_allclose(projected([op], state), wanted, atol=1e-12)
    lost = np.exp(-np.abs(weights[2::2]).sum()) if chain is None else 1
    np.testing.assert_allclose(surviving_branch([op], state), lost * wanted, atol=1e-12)
    qp.ops.functions.assert_valid(op, skip_differentiation=True, skip_new_decomp=True, skip_wire_mapping=True)


@pytest.mark.parametrize(
    "options", [ChainOptions(qd.Chain(4, 0.5, 1)), ChainOptions(dilation="compact")], ids=["paper", "compact"]
)
def test_paths_and_their_success_are_what_the_real_gates_leave(options):
    circuit = CostedPath.of(SMALL, unit(START[:4]), [0, 0.2], 0.1, options=options).circuit()
    end = surviving_branch(circuit.operations(circuit.wiring()), np.eye(2**circuit.qubits)[0])
    found = solve(SMALL, unit(START[:4]), chain=options.chain, dilation=options.dilation)
    assert found.log_success.exp() == pytest.approx(np.linalg.norm(end) ** 2)
    np.testing.assert_allclose(unit(end[:4]), unit(found.ys[-1, 0].numpy()), atol=1e-12)


@pytest.mark.parametrize("form", ["measure", "stepwise"])
@pytest.mark.parametrize(
    "options", [{"chain": qd.Chain(4, 0.5, 1)}, {"dilation": "compact"}], ids=["paper", "compact"]
)
def test_measured_forms_give_the_same_path(form, options):
    found, wanted = (solve(SMALL, START[:4], [0, 0.1], form=one, **options) for one in (form, None))
    torch.testing.assert_close(found.ys, wanted.ys, atol=1e-3 if "chain" in options else 1e-10, rtol=0)


def test_shots_give_states_with_error_bars_beside_the_expectations():
    arguments = {"ts": [0, 0.1], "dilation": "compact", "observables": [qp.Z(0)]}
    found, exact = (
        solve(SMALL, up(2), shots=20_000, **arguments),
        solve(SMALL, up(2), keep_states=True, **arguments),
    )
    assert (
        (found.ys - exact.ys).abs() <= 4 * found.standard_errors
    ).all() and found.standard_errors.max() < 0.03
    torch.testing.assert_close(found.expectations, exact.expectations, atol=0.1, rtol=0)


@pytest.mark.parametrize("dilation", ["paper", "compact"])
@pytest.mark.parametrize("form", [None, "projector"])
def test_a_devices_noise_moves_a_path_in_proportion(dilation, form):
    def moved(angle):
        noise = qp.NoiseModel({qp.noise.op_eq(qp.CNOT): lambda op, **_: qp.RX(angle, op.wires[1])})
        device = qp.add_noise(qp.device("lightning.qubit"), noise)
        return (solve(*problem, device=device, form=form, dilation=dilation).ys - solve(*problem).ys).norm()

    problem = qd.LinearSDE(*ising_operators(2)), up(2), [0, 0.1]
    small, large = moved(1e-5), moved(1e-4)
    assert small > 1e-6 and large / small == pytest.approx(10, rel=0.05)


def test_workers_give_the_same_expectations():
    arguments = {"paths": 4, "batch_size": 2, "observables": [qp.Z(0)], "dilation": "compact"}
    sde = qd.LinearSDE(*SYSTEMS["varying"])
    with ProcessPoolExecutor(1, PROCESSES) as pool:
        shared, alone = (solve(sde, executor=one, **arguments) for one in (pool, None))
    assert torch.equal(shared.expectations, alone.expectations)


def test_six_spins_agree_with_qutips_master_equation():
    H, jumps, ket, Z = ising_in_qutip(6)
    ts, observables = [0, 0.3, 0.6], [qp.Z(0), qp.Z(2) @ qp.Z(3), qp.I(0)]
    wanted = np.array(qutip.mesolve(H, ket, ts, jumps, e_ops=[Z[0], Z[2] * Z[3], Z[0] ** 2]).expect).T
    found = solve(qd.LinearSDE(*ising_operators(6)), up(6), ts, 0.06, paths=1024, observables=observables)
    errors = found.expectations.std(1).numpy() / 32
    assert found.ys is None and found.expectations.shape == (3, 1024, 3) and errors.max() < 0.02
    assert (abs(found.expectations.mean(1).numpy() - wanted) <= 3.5 * errors + 1e-12).all()


def test_sixteen_spins_build_nothing_larger_than_a_few_states():
    sde, string = ising_operators(16), qp.prod(*map(qp.Y, range(16)))
    tracemalloc.start()
    found = qd.solve(
        qd.LinearSDE(sde[0] - 1j * string, sde[1]), up(16), [0, 0.02], 0.02, observables=[string @ string]
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 32 * 16 * 2**16 and found.qubits == 18 and 0 < found.step_error < 1e-3
    assert found.expectations[-1].item() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    "extra",
    [-200j * qp.X(5), lambda t: 6j * np.cos(40 * np.pi * t) * qp.Y(3)],
    ids=["one fast spin", "a whole period each step"],
)
def test_a_step_that_is_too_long_somewhere_in_a_chain_is_warned_of(extra):
    A = -1j * qp.spin.transverse_ising("chain", [6])
    sde = qd.LinearSDE((lambda t: A + extra(t)) if callable(extra) else A + extra)
    _, advised = watched(qd.solve, sde, up(6), [0, 0.1], 0.05)
    found, wanted = (solve(sde, up(6), [0, 0.1], dt).ys[-1] for dt in (advised, advised / 4))
    assert (found - wanted).norm() < 0.015


@pytest.mark.parametrize("seed", [0, 1, 2, 5, 6, 8, 9, 13])
def test_random_operators_are_within_three_times_their_stated_error_and_a_large_one_is_warned_of(seed):
    error, stated, advised = true_and_stated_local_errors(seed)
    assert error < 3 * stated and (stated < 0.03 or advised)


def test_sorted_wires_index_the_state_and_the_start_may_add_some():
    sde = qd.LinearSDE(-1j * np.pi / 2 * qp.X("b") + 0 * qp.Z("d"))
    found = solve(sde, qp.BasisState(np.array([1, 0]), ["c", "a"]), [0, 1], 1)
    np.testing.assert_allclose(found.ys[:, 0], np.eye(16)[[0b0010, 0b0110]] * [[1], [-1j]], atol=1e-12)
    assert (
        solve(qd.LinearSDE(qp.Z(10) + 2 * qp.Z(2) + 0 * qp.Z("a")), np.ones(8)).ys[-1, 0].real.argmin() == 6
    )


@pytest.mark.parametrize(
    "x0",
    [qp.StatePrep(np.array([0, 0.6, 0, 0.8])[[0, 2, 1, 3]], [1, 0]), [qp.RY(2 * np.arccos(0.6), 0), qp.X(1)]],
    ids=["StatePrep", "gates"],
)
@pytest.mark.parametrize("sde", [SMALL, qd.LinearSDE(np.diag([0, 1, 2, 3.0]))], ids=["operators", "matrices"])
def test_a_start_may_be_operations(sde, x0):
    torch.testing.assert_close(solve(sde, x0).ys, solve(sde, [0, 0.6, 0, 0.8]).ys)


@pytest.mark.parametrize("sde", [SMALL, SMALL.as_matrices([0, 1])], ids=["operators", "matrices"])
def test_observables_of_every_kind(sde, tmp_path):
    M = random(3, 4, 4)
    given = [
        qp.Y(1) @ qp.X(0),
        qp.Projector([1], 1),
        M,
        scipy.sparse.csr_array(M),
        qutip.Qobj(M),
        0 * qp.Z(0),
    ]
    wanted = np.array([*(as_matrix(one, [0, 1]) for one in given[:2]), M, M, M, 0 * M])
    found = solve(sde, START[:4], paths=3, observables=given, keep_states=True, batch_size=2)
    ys = found.ys.numpy()
    np.testing.assert_allclose(found.expectations, np.einsum("tpi,oij,tpj->tpo", ys.conj(), wanted, ys))
    streamed = solve(sde, START[:4], paths=3, observables=given[:2], stream=tmp_path)
    torch.testing.assert_close(streamed.expectations, found.expectations[..., :2].real)
    assert not (tmp_path / "ys.npy").exists()
    with pytest.raises(ValueError, match="other settings"):
        solve(sde, START[:4], paths=3, observables=given[:1], stream=tmp_path)


def test_gradients_reach_the_start_through_expectations():
    def energy(angle):
        return solve(
            SMALL, qp.RX(angle, 0), dilation="compact", observables=[qp.Z(0)], device=FAST
        ).expectations

    assert torch.autograd.gradcheck(energy, torch.tensor(0.4, dtype=torch.float64, requires_grad=True))


def test_a_second_moment_takes_operators_too():
    H, jumps, ket, Z = ising_in_qutip(3)
    found = qd.second_moment(qd.LinearSDE(A3, B3), up(3), [0, 0.5]).expectation(qp.Z(1))
    np.testing.assert_allclose(found, qutip.mesolve(H, ket, [0, 0.5], jumps, e_ops=Z[1]).expect[0], atol=1e-4)
    np.testing.assert_allclose(qd.LinearSDE(*SYSTEMS["varying"]).at(0.3).A, matrices("varying")[0](0.3))


@pytest.mark.parametrize(
    "spins, x0, message",
    [
        (15, up(15), "15 wires as matrices needs about .* solve"),
        (100, up(100), "100 wires as matrices is too large"),
        (2, qp.StatePrep(np.eye(4), [0, 1]), "^x0 must prepare one state"),
    ],
)
def test_a_second_moment_refuses_at_once_what_it_cannot_do(spins, x0, message):
    with pytest.raises(ValueError, match=message):
        qd.second_moment(qd.LinearSDE(*ising_operators(spins)), x0, [0, 0.1])


@pytest.mark.parametrize(
    "terms, arguments, message",
    [
        ({"A": qp.Hermitian(np.eye(2), 0)}, {}, "^A must be a sum of Pauli words"),
        ({"B": [qp.X(0), lambda t: qp.Hadamard(0)]}, {}, r"^B\[1\]\(t=0\) must be a sum of Pauli words"),
        ({"B": [qp.sum(*map(qp.X, range(7)))]}, {}, r"^B\[0\] acts on 7 wires"),
        ({"B": qp.X(0) + qp.Z(0)}, {}, r"^B must be a list .* write B=\[B1\]"),
        ({"B": lambda t: qp.X(0) + qp.Z(0)}, {}, r"^B must be a list"),
        ({"B": [np.eye(2)]}, {}, r"^B\[0\] must be a PennyLane operator, since A is one"),
        ({"B": np.ones((1, 2, 2))}, {}, "^B must be a PennyLane operator"),
        ({"A": np.eye(2), "B": [qp.X(0)]}, {}, r"^A must be a PennyLane operator, since B\[0\] is one"),
        ({"A": np.eye(2), "B": lambda t: [qp.X(0)]}, {}, "^A must be a PennyLane operator"),
        ({"A": lambda t: qp.X(0) if t < 0.1 else np.eye(2)}, {}, r"^A\(t=0.1\) must be a PennyLane operator"),
        ({"A": lambda t: qp.X(0) if t else np.eye(2)}, {}, r"^A\(t=0.0125\) must hold numbers"),
        ({"A": np.eye(2), "D": qp.X(0)}, {}, "^D must hold numbers"),
        ({"D": [1, 0]}, {}, "^D cannot go with"),
        ({"A": lambda t: qp.X(0), "scale": [1, 2]}, {}, "^scale cannot go with"),
        ({"A": 0, "B": [qp.X(0)]}, {}, r"^A must be a PennyLane operator.* write 0 \* qp.I"),
        ({"B": [qp.FermiA(0)]}, {}, r"^B\[0\] must be a PennyLane operator.* qp.jordan_wigner"),
        ({"A": qp.pulse.constant * qp.X(0)}, {}, "^A must be a function of the time alone"),
        ({"A": np.nan * qp.X(0)}, {}, "^A must be finite"),
        ({"A": 2 * qp.I()}, {}, "^A must act on at least one wire"),
        ({"A": TRAINED * qp.X(0)}, {}, "^A has a weight that requires a gradient"),
        ({"B": lambda t: [qp.X(0)] * (1 + (t > 0.1))}, {}, "^B must keep its 1 channels"),
        ({}, {"x0": [1, 0, 0, 0]}, r"^x0 must have shape \(2,\) .* the wires 0"),
        ({}, {"x0": [0, 0]}, "^x0 must not be zero"),
        ({}, {"x0": qp.X(0) + qp.Z(0)}, "^x0 must be unitary"),
        ({}, {"x0": [up(1), qp.X(1) + qp.Z(1)]}, "^x0 must be unitary"),
        ({}, {"observables": [TRAINED * qp.Z(0)]}, r"^observables\[0\] .* requires a gradient"),
        ({}, {"observables": [TRAINED * qp.Hadamard(0)]}, r"^observables\[0\] requires a gradient"),
        ({}, {"x0": qp.BitFlip(0.1, 0)}, "^x0 must be an operation that prepares a state"),
        ({}, {"x0": up(100)}, "100 wires is too large to simulate: .*resources"),
        ({}, {"x0": up(9), "shots": 100}, "^shots .* at most 8 wires"),
        ({}, {"observables": qp.Z(0)}, r"^observables must be a list .*=\[O\]"),
        ({}, {"observables": [qp.Z(0), qp.Z(1)]}, r"^observables\[1\] acts on 1"),
        ({}, {"observables": [np.eye(3)]}, r"^observables\[0\] must have shape"),
        ({"A": np.eye(3)}, {"x0": [1, 0, 0], "observables": [qp.Z(0)]}, r"^observables\[0\] .* power of two"),
        ({}, {"keep_states": False}, "^keep_states=False"),
    ],
)
def test_bad_input_is_named(terms, arguments, message):
    with pytest.raises(ValueError, match=message):
        solve(qd.LinearSDE(**{"A": qp.X(0)} | terms), **{"x0": [1, 0]} | arguments)


@pytest.mark.parametrize("dilation", ["paper", "compact"])
@pytest.mark.parametrize("form", [None, "stepwise"])
@pytest.mark.parametrize(
    ("A", "B"),
    [
        (-0.125 * qp.I(0), [0.5 * qp.Z(0)]),
        (-1 * qp.I(0), []),
        (lambda t: -1j * (t < 0.1) * qp.X(0), []),
        (lambda t: (t < 0.1) * qp.X(0), []),
    ],
    ids=["dephasing alone", "decay alone", "a pulse that ends", "a stretch that ends"],
)
def test_a_hop_may_have_no_words(A, B, form, dilation):
    sde, dense = qd.LinearSDE(A, B), qd.LinearSDE(as_matrix(A, [0]), [as_matrix(one, [0]) for one in B])
    found, wanted = (solve(one, [1, 0], [0, 0.1, 0.2], form=form, dilation=dilation) for one in (sde, dense))
    torch.testing.assert_close(found.ys, wanted.ys.to(found.ys), atol=1e-4, rtol=0)
    costs = qd.resources(sde, up(1), [0, 0.1, 0.2], 0.1, dilation=dilation)
    assert costs.log_success == pytest.approx(
        float(solve(sde, up(1), [0, 0.1, 0.2], dilation=dilation).log_success), abs=1e-9
    )


def test_second_moment_makes_constant_channels_dense_once():
    dense = qd.LinearSDE(lambda t: t * A3, B3).as_matrices([0, 1, 2])
    assert dense.has_constant_noise
    np.testing.assert_allclose(dense.at(0.5).A, as_matrix(A3) / 2, atol=1e-14)
    np.testing.assert_allclose(dense.at(0.5).B, list(map(as_matrix, B3)), atol=1e-14)


def test_what_is_nearly_right_is_told_how():
    with pytest.raises(ValueError, match=r"A is a fermionic operator: qp\.jordan_wigner"):
        qd.LinearSDE(qp.FermiC(0) * qp.FermiA(1))
    with pytest.raises(ValueError, match=r"observables\[0\] is a measurement"):
        solve(SMALL, up(2), observables=[qp.expval(qp.Z(0))])
    with pytest.raises(ValueError, match=r"not bits: those go in qp\.BasisState"):
        solve(SMALL, [0, 1])

"""The measured law: every outcome of a weak step is kept, and is that step's noise."""

from functools import reduce
from itertools import product

import numpy as np
import pennylane as qp
import pytest
import torch
from scipy.linalg import expm
from scipy.stats import chisquare

import qdiffuse as qd
from qdiffuse.costs.paths import CostedPath
from qdiffuse.execution import collapse
from qdiffuse.execution.gate_by_gate import projected_gates
from qdiffuse.sde.chain_options import ChainOptions
from reference import paper
from reference.sde import moment_equation, weak_one_map, weak_two_map
from reference.spins import ising_operators, qutip
from tests.costs.test_counting import counts, operations, specs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, Y, Z = (qp.matrix(one(0)) for one in (qp.X, qp.Y, qp.Z))
POINTS = {1: [(1,), (-1,)], 2: [(3**0.5, 0), (-(3**0.5), 0), (0, 1.5**0.5), (0, -(1.5**0.5))]}
SHARES = {1: np.array([1, 1]) / 2, 2: np.array([1, 1, 2, 2]) / 6}
LOWER = (X - 1j * Y) / 2
DRIVEN = -1j * X - LOWER.T @ LOWER / 2
GROWING = DRIVEN + 0.6 * Z + 0.3 * np.eye(2)
START = np.array([0.9, 0.1]) ** 0.5


def solve(sde, x0=START, ts=(0, 0.4), dt=0.2, paths=None, **options):
    return qd.solve(sde, x0, ts, dt, paths, **{"law": "measured", "check_dt": False} | options)


def assert_mean(values, wanted, errors=3.5):
    values = np.asarray(values)
    assert np.all(abs(values.mean(0) - wanted) <= errors * values.std(0) / len(values) ** 0.5 + 1e-9)


def summed_moment(A, B, steps, order, power):
    """E[X ⊗ … ⊗ X] over all outcomes, from the matrices that the circuit's real gates multiply to."""
    compact = ChainOptions(dilation="compact")
    path = CostedPath.of(
        qd.LinearSDE(A, B), np.ones(3), [0, 1], 1 / steps, order, "measured", options=compact
    )
    wiring, moment, known = path.wiring, np.ones(3**power), {}
    for step, part in [(one, part) for one in path.steps for part in one.parts]:
        if id(part) not in known:
            (op,) = part.operations(wiring)
            gates = [gate for gate in op.decomposition() if gate.name != "MidMeasureMP"]
            whole = qp.matrix(qp.tape.QuantumScript(projected_gates(gates)), op.wires)
            shares = SHARES[order] if isinstance(step, collapse.RecordedStep) else np.ones(1)
            maps = whole.reshape(-1, 4, len(whole))[: len(shares), :3, :3].real * np.exp(step.shift)
            powers = [
                reduce(np.kron, [one / share**0.5] * power) for one, share in zip(maps, shares, strict=True)
            ]
            known[id(part)] = np.average(powers, 0, shares)
        moment = known[id(part)] @ moment
    return moment


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("power, steps", [(2, (32, 64, 128)), (4, (1024, 2048))])
@pytest.mark.parametrize("system", [paper.one_channel, paper.two_channels])
def test_the_weak_order_summed_over_all_outcomes(system, power, steps, order):
    """Weighted by X†X, an outcome counts as its point's share. The fourth moment tests those shares."""
    A, B = system()

    def spread(M):
        return sum(
            reduce(np.kron, [M if k == at else np.eye(3) for k in range(power)]) for at in range(power)
        )

    exact = expm(spread(A) + sum(spread(V) @ spread(V) - spread(V @ V) for V in B) / 2).sum(1)
    errors = [np.linalg.norm(summed_moment(A, B, count, order, power) - exact) for count in steps]
    fitted = -np.polyfit(np.log(steps), np.log(errors), 1)[0]
    print(f"order {fitted:.3f}")
    assert fitted == pytest.approx(order, abs=0.15)


def two_steps(A, order):
    """The weight of each record of ξ₁ after two steps of 0.2, from the paper's maps, and its E[X X†]."""
    half, law = expm((A + LOWER.T @ LOWER / 2) * 0.1), {}
    weak = weak_one_map if order == 1 else weak_two_map
    for path in product(zip(POINTS[order], SHARES[order], strict=True), repeat=2):
        x = START
        for point, share in path:
            x = share**0.5 * half @ weak(LOWER, 0.2, *point) @ half @ x
        record = tuple(round(point[0]) for point, _ in path)
        law[record] = law.get(record, 0) + np.outer(x, x.conj())
    return law


@pytest.mark.parametrize(
    "A, options",
    [
        (DRIVEN, {"paths": 4000}),
        (DRIVEN, {"shots": 4000}),
        (DRIVEN, {"paths": 40, "shots": 100, "order": 1, "device": "default.qubit"}),
        (DRIVEN, {"shots": 4000, "form": "deferred"}),
        (GROWING, {"shots": 4000, "dilation": "compact"}),
        (GROWING, {"shots": 4000, "dilation": "compact", "order": 1, "device": "default.mixed"}),
        (GROWING, {"shots": 20_000, "segment": None, "tolerance": 1e-2}),
    ],
)
def test_real_shots_and_the_fast_form_have_one_law(A, options):
    observables, law = [Z, Y + 0.5j * X, np.eye(2)], two_steps(A, options.get("order", 2))
    found = solve(qd.LinearSDE(A, [LOWER]), observables=observables, **options)
    records = (found.increments[..., 0].T / 0.2**0.5).round().long().tolist()
    weights = np.array([one.trace().real for one in law.values()])
    seen = [records.count(list(record)) for record in law]
    assert chisquare(seen, weights / weights.sum() * len(records)).pvalue > 1e-3
    wanted = np.array([(one @ sum(law.values())).trace() for one in observables])
    if "shots" not in options:
        assert_mean(found.expectations[-1], wanted)
        return
    assert found.ys is None and found.accepted_shots.sum() == len(records) == found.effective_paths[-1]
    assert (A is DRIVEN) == (len(records) == 4000)
    assert np.all(
        abs(found.expectations[-1].mean(0).numpy() - wanted) < 3.5 * found.standard_errors[-1].numpy() + 1e-9
    )
    assert found.standard_errors.max() < 0.06


def test_a_long_record_of_shots_tells_its_own_last_reading():
    sde = qd.LinearSDE(-0.5 * qp.I(0), [qp.Z(0)])
    found = solve(sde, [0.6, 0.8], [0, 5], 0.25, shots=100, observables=[qp.Z(0)])
    assert found.form == "measure" and found.spent_shots.sum() == 100
    assert torch.equal(found.increments.sum((0, 2)).sign(), found.expectations[-1, :, 0].round())


@pytest.mark.parametrize("kind", ["operators", "additive"])
def test_shots_read_every_observable_at_every_time(kind):
    if kind == "operators":
        (A, B), x0 = ising_operators(2), [0, 1, 0, 0]
        sde, observables = qd.LinearSDE(A, B[:1]), [qp.Y(0) @ qp.Z(1) - 2 * qp.X(0), qp.Z(1), qp.Hadamard(1)]
    else:
        sde, x0 = qd.LinearSDE([[-1, 1], [0, -1]], C=[[0.3, 1]], scale=[1, 3]), [1, 2]
        observables = [np.array([[1, 2], [0, -1]]), np.eye(2)]
    found = solve(sde, x0, [0, 0.1, 0.2], 0.1, shots=3000, observables=observables, dilation="compact")
    exact = qd.second_moment(sde, x0, [0, 0.1, 0.2])
    gaps = found.expectations.mean(1) - torch.stack([exact.expectation(one) for one in observables], 1)
    assert (gaps.abs() < 3.5 * found.standard_errors + 1e-3).all()


def test_error_bars_cover_the_scatter_of_both_the_readings_and_the_accepted_share():
    sde = qd.LinearSDE(DRIVEN - 4 * LOWER @ LOWER.T, [LOWER])
    runs = [
        solve(sde, [0.5, 0.9], [0, 0.2], shots=500, seed=seed, observables=[Z, np.eye(2)], dilation="compact")
        for seed in range(30)
    ]
    scatter = torch.stack([one.expectations[-1].mean(0) for one in runs]).std(0)
    np.testing.assert_allclose(scatter, runs[0].standard_errors[-1], rtol=0.35)


@pytest.mark.parametrize("H, B, end", [(0 * X, Z, 5), (X, LOWER, 20)], ids=["read out", "homodyne"])
def test_a_monitored_qubit_agrees_with_qutip_and_never_fails(H, B, end):
    sde, ts = qd.LinearSDE(-1j * H - B.conj().T @ B / 2, [B]), np.linspace(0, end, 6)
    found = solve(sde, START, ts, 0.1, 500, observables=[Z], check_dt=True)
    assert found.chain is None and found.log_success.abs().max() < 1e-11
    np.testing.assert_allclose(found.effective_paths, 500)
    given = {"H": qutip.Qobj(H), "tlist": ts, "e_ops": [qutip.sigmaz()]}
    exact = qutip.mesolve(rho0=qutip.Qobj(START), c_ops=[qutip.Qobj(B)], **given).expect[0]
    assert_mean(found.expectations[..., 0].T, exact)
    options = {"dt": end / 500, "keep_runs_results": True, "progress_bar": False}
    theirs = qutip.ssesolve(
        psi0=qutip.Qobj(START), sc_ops=[qutip.Qobj(B)], ntraj=100, seeds=0, options=options, **given
    )
    ours, theirs = found.expectations[1:, :, 0].numpy() ** 2, np.array(theirs.runs_expect)[0].T[1:].real ** 2
    errors = np.hypot(ours.std(1) / 500**0.5, theirs.std(1) / 100**0.5)
    assert np.all(abs(ours.mean(1) - theirs.mean(1)) < 3 * errors + 1e-3)
    with pytest.warns(qd.QdiffuseWarning, match="effective paths.*law='measured'"):
        presampled = solve(
            sde, START, ts, 0.1, 500, law="discrete", dilation="compact", device="qdiffuse.torch"
        )
    weights = presampled.ys.abs().square().sum(2)
    torch.testing.assert_close(presampled.effective_paths, weights.sum(1) ** 2 / weights.square().sum(1))


@pytest.mark.parametrize("options", [{"dilation": "compact"}, {}, {"segment": None, "refresh": "window"}])
def test_paths_that_grow_have_the_second_moment(options):
    A, B = paper.one_channel()
    A = A + 0.1 * np.diag([1, -1, 0])
    found = solve(qd.LinearSDE(A, B), np.ones(3), [0, 1], 1 / 64, 300, **options)
    ends = found.ys[-1].numpy()
    assert_mean(ends[:, :, None] * ends[:, None], moment_equation(A, B, np.ones((3, 3)), [0, 1])[-1])
    assert found.effective_paths[-1] > 280 and (found.chain or found.log_success.exp().median() > 0.7)


@pytest.mark.parametrize("convert", [np.asarray, lambda M: qp.pauli_decompose(M, check_hermitian=False)])
def test_a_k_within_the_tolerance_is_left_out_and_counted_as_an_error(convert):
    exact, rounded = (qd.LinearSDE(convert(DRIVEN), [convert(size * LOWER)]) for size in (1, 1.00001))
    found = solve(rounded, paths=3)
    assert found.chain is None and found.log_success.abs().max() < 1e-11
    assert found.error_estimate == pytest.approx(0.4 * 5e-6, rel=1e-3)
    torch.testing.assert_close(found.ys, solve(exact, paths=3).ys, rtol=0, atol=1e-4)
    assert solve(rounded, tolerance=1e-6).chain is not None


def test_coefficients_may_be_additive_and_depend_on_time():
    sde = qd.LinearSDE(
        lambda t: [[-1, 2 * t], [0, 0.5]], [lambda t: t * X.real, None], [0, 1], [None, [1, 0]]
    )
    ends = solve(sde, [0, 0], [0, 1], 0.1, 4000, dilation="compact").ys[-1].numpy()
    assert_mean(
        ends[:, :, None] * ends[:, None],
        qd.second_moment(sde, [0, 0], [0, 1], 0.1, tolerance=1e-3).moments[-1].numpy(),
    )


@pytest.mark.parametrize("dilation", ["paper", "compact"])
def test_wide_operators_draw_what_the_whole_state_would(dilation, monkeypatch):
    wires = 5 if dilation == "paper" else 9
    A, B = ising_operators(wires)
    sde = qd.LinearSDE(A + 0.3 * qp.X(1), [*B[2:], 0.5 * qp.Y(0) @ qp.X(3) + 0.2 * qp.Z(3)])
    found = solve(sde, np.eye(2**wires)[5], paths=3, dilation=dilation)
    monkeypatch.setattr(collapse, "_compressed", lambda state, _: (state, list(range(20)), lambda same: same))
    whole = solve(sde, np.eye(2**wires)[5], paths=3, dilation=dilation)
    assert torch.equal(found.increments, whole.increments)
    torch.testing.assert_close(found.ys, whole.ys, rtol=0, atol=1e-9)


def test_channels_that_overlap_keep_their_order():
    assert list(collapse._groups([[0], [2, 3, 4], [1], [4], [0]])) == [
        ([0, 2, 4], [0, 1]),
        ([1, 3], [2, 3, 4]),
    ]


class OwnDevice(qp.devices.DefaultQubit):
    """It gets real gates."""


@pytest.mark.parametrize("dilation", ["paper", "compact"])
@pytest.mark.parametrize(
    "options",
    [
        {"batch_size": 2},
        {"device": "qdiffuse.torch"},
        {"device": OwnDevice()},
        {"device": qp.device("lightning.qubit", wires=list("abcdefgh"))},
    ],
    ids=["batches", "torch", "real gates", "fixed wires"],
)
def test_the_paths_depend_on_the_seed_alone(options, dilation):
    sde = qd.LinearSDE(GROWING, [LOWER])
    usual, found = (solve(sde, paths=3, dilation=dilation, **own) for own in ({}, options))
    assert torch.equal(found.increments, usual.increments)
    torch.testing.assert_close((found.ys, found.log_success), (usual.ys, usual.log_success))


def test_the_outcomes_follow_the_device():
    class Deaf(qp.devices.DefaultQubit):
        """Its ancilla's gates do nothing."""

        def execute(self, circuits, execution_config=None):
            heard = [[op for op in tape.operations if op.name not in ("RY", "CNOT")] for tape in circuits]
            return super().execute(
                [tape.copy(operations=ops) for tape, ops in zip(circuits, heard, strict=True)],
                execution_config,
            )

    found = solve(qd.LinearSDE(DRIVEN, [LOWER]), paths=20, device=Deaf())
    np.testing.assert_allclose(found.increments, 0.6**0.5)


def test_a_stream_holds_the_record(tmp_path):
    sde = qd.LinearSDE(DRIVEN, [LOWER])
    kept, streamed = (solve(sde, paths=5, stream=stream) for stream in (None, tmp_path / "paths"))
    torch.testing.assert_close(
        (kept.increments, kept.effective_paths), (streamed.increments, streamed.effective_paths)
    )


@pytest.mark.parametrize("dilation", ["paper", "compact"])
@pytest.mark.parametrize("A, B", [(DRIVEN, LOWER), (GROWING, LOWER), (0.4 * qp.X(0), 0.5 * qp.Z(1))])
def test_resources_are_those_of_the_first_path(A, B, dilation):
    sde, x0 = qd.LinearSDE(A, [B]), np.ones(2 if B is LOWER else 4)
    costs = qd.resources(sde, x0, [0, 0.4], 0.2, order=1, law="measured", dilation=dilation, seed=1)
    found = solve(sde, x0, order=1, dilation=dilation, seed=1)
    assert (costs.qubits, costs.log_success) == (found.qubits, pytest.approx(found.log_success.item()))
    assert costs.growth_factors.prod().item() == pytest.approx(found.ys[-1].norm().item() ** 2 / len(x0))
    if dilation == "compact":
        path = CostedPath.of(sde, x0, [0, 0.4], 0.2, 1, "measured", options=ChainOptions(dilation=dilation))
        assert counts(costs) == specs(operations(path.circuit()))


def test_a_chain_too_wide_to_simulate_is_known_to_succeed():
    start = qp.BasisState(np.zeros(30, int), range(30))
    costs = qd.resources(qd.LinearSDE(*ising_operators(30)), start, [0, 0.2], 0.1, law="measured")
    assert (costs.qubits, costs.measurements, costs.log_success) == (32, 240, 0)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"increments": np.zeros((2, 1, 1))}, "increments cannot go with law='measured'"),
        (
            {"device": qp.device("default.mixed", wires=4), "shots": 9},
            "cannot measure in mid-circuit.* lacks the 5 wires",
        ),
        ({"device": "reference.qubit", "shots": 9, "dt": 0.01}, "lacks the 81 wires or the memory"),
        ({"device": "default.mixed"}, "set shots"),
        ({"form": "measure"}, "set shots"),
        ({"form": "stepwise", "shots": 9}, "no stepwise form"),
        ({"x0": torch.ones(2, requires_grad=True)}, "carries no gradient"),
        ({"x0": np.eye(2), "shots": 9}, "x0 must be one start"),
        ({"keep_states": True, "shots": 9}, "one shot shows no state"),
        ({"workers": 2, "shots": 9}, "do not apply"),
        ({"shots": 10**10}, "the record of 10,000,000,000 shots needs"),
        ({"A": GROWING, "shots": 9}, "shots must be at least 1e2 for one to pass"),
        ({"A": GROWING, "shots": 9, "refresh": "window"}, "must end with its chain"),
        ({"A": 40 * Z, "x0": [0, 1], "shots": 9, "dilation": "compact"}, "none of 9 shots passed"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    options = dict(options)
    with pytest.raises(ValueError, match=message):
        solve(qd.LinearSDE(options.pop("A", DRIVEN), [Z if "x0" in options else LOWER]), **options)

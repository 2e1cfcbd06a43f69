import numpy as np
import pennylane as qp
import pytest

import qdiffuse as qd
from qdiffuse.amplification import Segment, Settings, fixed_point, linear, oblivious
from qdiffuse.circuits.recipes import gate_form

STATE = np.array([0.6, 0.8j])
CHAIN = qd.design_chain()


def hop(K):
    return Segment([qd.HoppingLayer(K, chain=CHAIN, wires=range(5)), qd.Refresh(CHAIN, range(4))])


def unit(vector):
    return vector / np.linalg.norm(vector)


@pytest.mark.parametrize("count", [1, 2])
def test_a_segments_block_is_the_map_of_its_operations(steps, count):
    segment = Segment([op for operations, _ in steps[:count] for op in operations])
    expected = np.linalg.multi_dot([*(matrix for _, matrix in steps[:count][::-1]), STATE])
    result = oblivious(segment, STATE)
    found = result.plain_state.numpy() * (result.plain_success / segment.overhead) ** 0.5
    np.testing.assert_allclose(found, expected, atol=1e-10)
    assert list(segment.system) == ["x"]
    assert len(segment.work) == 4 + 2 * (count - 1)  # A flag for each postselection that is not the last.


def test_a_window_refresh_inside_a_segment_is_flagged():
    layer, close = qd.HoppingLayer([-0.3, 0.2], chain=CHAIN, wires=range(5)), qd.Refresh(CHAIN, range(4))
    segment = Segment([layer, qd.Refresh(CHAIN, [0, 1, 2, 3, "w"], "window"), layer, close])
    result = fixed_point(segment, [1, 1])
    np.testing.assert_allclose(result.state.numpy(), unit(np.exp([-0.6, 0.4])), atol=1e-3)
    assert result.plain_success == pytest.approx(CHAIN.p_window**2 * np.exp([-1.2, 0.8]).mean(), rel=1e-3)
    assert result.success > 0.99


@pytest.mark.parametrize("rounds", [1, 2, 3])
def test_the_oblivious_iterate_takes_the_sine_of_each_singular_value(steps, rounds):
    operations, matrix = steps[0]
    segment = Segment(operations)
    left, values, right = np.linalg.svd(matrix * segment.overhead**0.5)
    expected = left * np.sin((2 * rounds + 1) * np.arcsin(values)) @ right @ STATE
    result = oblivious(segment, STATE, rounds)
    assert result.success == pytest.approx(np.linalg.norm(expected) ** 2)
    assert abs(np.vdot(result.state.numpy(), unit(expected))) == pytest.approx(1, abs=1e-12)


def test_the_oblivious_iterate_keeps_only_a_multiple_of_a_unitary():
    assert oblivious(hop([0.2, 0.2]), [1, 1]).distortion < 1e-12
    assert oblivious(hop([-0.5, 0.1]), [1, 1]).distortion > 0.05


@pytest.mark.parametrize(("success", "least"), [(0.9, None), (0.999, None), (0.99, 0.002)])
def test_fixed_point_search_keeps_the_state_and_cannot_overshoot(steps, success, least):
    result = fixed_point(Segment(steps[0][0]), STATE, success, least)
    assert result.plain_success < 0.2 < success <= result.success
    assert result.distortion < 1e-10


def test_linear_amplification_gives_every_state_one_gain(steps):
    segment = Segment(steps[0][0])
    gain = 0.95 / np.linalg.norm(steps[0][1] * segment.overhead**0.5, 2)
    for state in ([1, 0], [0, 1], STATE):
        result = linear(segment, state)
        assert result.success / result.plain_success == pytest.approx(gain**2, rel=2e-3)
        assert result.distortion < 1e-3


def test_a_tighter_tolerance_buys_less_distortion_with_more_queries():
    loose, tight = (linear(hop([-0.5, 0.1]), [1, 1], Settings(0.8, one), norm=0.44) for one in (1e-2, 1e-5))
    assert tight.distortion < 1e-5 < loose.distortion
    assert tight.queries > loose.queries


@pytest.mark.parametrize("method", [oblivious, fixed_point, linear])
def test_the_operations_give_the_result_as_one_and_two_qubit_gates(steps, method):
    options = {"settings": Settings(0.7, 1e-2)} if method is linear else {}
    result = method(Segment(steps[0][0]), STATE, **options)
    wires = [*result.postselected, "x"]

    @gate_form
    @qp.qnode(qp.device("lightning.qubit", wires=wires), diff_method=None)
    def circuit():
        for op in result.operations:
            qp.apply(op)
        return qp.state()

    gates = qp.workflow.construct_tape(circuit, level="user")().operations
    assert all(len(op.wires) <= 2 and op.has_matrix for op in gates if op.name != "GlobalPhase")
    state = circuit()
    assert np.linalg.norm(state) == pytest.approx(1)
    assert abs(np.vdot(result.state.numpy(), state[:2])) ** 2 == pytest.approx(result.success, rel=1e-9)


@pytest.mark.parametrize("device", ["default.qubit", qp.device("lightning.qubit", wires=list("abcdefgh"))])
def test_other_devices_agree(steps, device):
    segment = Segment(steps[0][0])
    assert linear(segment, STATE, device=device).success == pytest.approx(linear(segment, STATE).success)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: Segment([]), "must end in a mode or site Refresh"),
        (lambda _: Segment([qd.Refresh(CHAIN, range(5), "window")]), "must end in a mode or site Refresh"),
        (lambda _: Segment(qp.X(0)), "must be a list"),
        (lambda _: Segment([qd.Refresh(CHAIN, range(4))]), "must act on a system"),
        (lambda _: Segment([qd.Prepare([1.0, 0], CHAIN, range(5)), qd.Refresh(CHAIN, range(4))]), "Prepare"),
        (lambda _: hop(np.zeros((3, 2, 2))), "must not be batched"),
        (lambda _: oblivious([], [1, 0]), "segment must be"),
        (lambda one: oblivious(one, [1, 0, 0]), "state must have shape"),
        (lambda one: oblivious(one, [0, 0]), "must not be zero"),
        (lambda one: oblivious(one, [1, 0], rounds=0), "rounds must"),
        (lambda one: fixed_point(one, [1, 0], success=1), "success must"),
        (lambda one: fixed_point(one, [1, 0], least=1e-12), "rounds"),
        (lambda one: linear(one, [1, 0], norm=0.01), "norm must bound"),
        (lambda one: linear(one, [1, 0], settings=0.9), "settings must"),
        (lambda one: linear(one, [1, 0], device="default.mixed"), "state-vector simulator"),
        (lambda one: linear(one, [1, 0], device=qp.device("lightning.qubit", wires=5)), "needs 6 qubits"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(hop([-0.5, 0.1]))

"""qdiffuse.torch gives what default.qubit gives on seeded random circuits, or refuses."""

import numpy as np
import pennylane as qp
import pytest
import torch

import qdiffuse as qd

TORCH, SEEDS = "qdiffuse.torch", 18
CHAIN = qd.Chain(4, 1.0, 1, reach=9)
LABELS = [[0, 1, 2, 3], [3, 1, 0, 2], ["a", 5, "b", 0]]
STARTS = [
    lambda w: None,
    lambda w: qp.BasisState(np.array([1, 0]), w[:2]),
    lambda w: qp.StatePrep(np.array([0.6, 0, 0.48j, 0.64]), w[:2]),
]
GATES = [
    lambda x, w: qp.RX(x, w[0]),
    lambda x, w: qp.Rot(x, 0.3, 2 * x, w[0]),
    lambda x, w: qp.CRY(x, w[:2]),
    lambda x, w: qp.IsingXY(x, w[:2]),
    lambda x, w: qp.PauliRot(x, "XYZ", w[:3]),
    lambda x, w: qp.adjoint(qp.RY(x, w[0])),
    lambda x, w: qp.ctrl(qp.RZ(x, w[0]), w[1:3], control_values=[0, 1]),
    lambda x, w: qp.Hadamard(w[0]),
    lambda x, w: qp.Toffoli(w[:3]),
    lambda x, w: qp.QFT(w[:3]),
    lambda x, w: qp.GlobalPhase(0.7),
    lambda x, w: qp.Barrier(w[:2]),
    lambda x, w: qp.StatePrep(np.array([0.8, 0.6]), w[0]),
]
SMOOTH = [
    lambda w: qp.expval(qp.Z(w[0])),
    lambda w: qp.expval(qp.X(w[0]) @ qp.Y(w[1])),
    lambda w: qp.expval(qp.Hamiltonian([0.5, -2.0], [qp.X(w[0]), qp.Z(w[1]) @ qp.Z(w[2])])),
    lambda w: qp.expval(qp.Hermitian(np.array([[1, 2j], [-2j, 0]]), w[0])),
    lambda w: qp.var(qp.Y(w[0])),
    lambda w: qp.probs(w[:2]),
    lambda w: qp.probs(op=qp.X(w[0])),
]
MEASUREMENTS = [
    *SMOOTH,
    lambda w: qp.state(),
    lambda w: qp.probs(),
    lambda w: qp.density_matrix(w[:2]),
    lambda w: qp.purity(w[:2]),
    lambda w: qp.vn_entropy(w[:1]),
    lambda w: qp.mutual_info(w[:1], w[1:2]),
    lambda w: qp.expval(qp.Projector([1, 0], w[:2])),
]


def random_circuit(seed, measurements, step=None):
    """A function of four angles, and the wires of its device."""
    labels = LABELS[seed % len(LABELS)]

    def circuit(angles):
        rng = np.random.default_rng(seed)

        def draw(choices, *arguments):
            return choices[rng.integers(len(choices))](*arguments, [labels[i] for i in rng.permutation(4)])

        if step:
            step(angles, labels)
        else:
            draw(STARTS)
            qp.RY(angles[0], labels[1])
        for angle in () if step is run else angles:
            draw(GATES, angle)
        found = [draw(measurements) for _ in range(rng.integers(1, 4))]
        return found[0] if len(found) == 1 else tuple(found)

    return circuit, labels[::-1] if seed % 2 else None


def run(angles, w):
    """Steps alone, which the device contracts."""
    qd.Prepare([0.6, 0.8], CHAIN, w[:3])
    qd.HoppingLayer(qp.math.stack([angles[0], angles[1]], -1), chain=CHAIN, wires=w[:3], diagonal=True)
    qd.WeakStep([[[0.2, 0.5], [0.0, 0.1]]], [[0.6, 0.8]], [w[3], w[2]])
    qd.Refresh(CHAIN, w[:2])


def run_and_gates(angles, w):
    run(angles, w)


def parts(result):
    return result if isinstance(result, tuple) else (result,)


@pytest.mark.parametrize("step", [None, run, run_and_gates])
@pytest.mark.parametrize("seed", range(SEEDS))
def test_results_agree(seed, step):
    circuit, wires = random_circuit(seed, MEASUREMENTS, step)
    ours, theirs = (qp.QNode(circuit, qp.device(name, wires=wires)) for name in (TORCH, "default.qubit"))
    theirs, rng = qd.projector_form(theirs) if step else theirs, np.random.default_rng(seed)
    for batch in [(), (1,), (3,)]:
        angles = rng.normal(size=(4, *batch))
        for given in (angles, torch.tensor(angles)):
            for found, right in zip(parts(ours(given)), parts(theirs(given)), strict=True):
                assert found.shape == right.shape
                np.testing.assert_allclose(found, right, atol=1e-7)


@pytest.mark.parametrize("method", ["best", "parameter-shift", "finite-diff"])
@pytest.mark.parametrize("seed", range(SEEDS // 3))
def test_gradients_agree(seed, method):
    circuit, wires = random_circuit(seed, SMOOTH)
    angles = np.random.default_rng(seed).normal(size=4)

    def cost(name, method):
        qnode = qp.QNode(circuit, qp.device(name, wires=wires), diff_method=method)
        return lambda x: sum(qp.math.sum((part + 1) ** 2) for part in parts(qnode(x)))

    expected, ours = qp.grad(cost("default.qubit", "backprop"))(qp.numpy.array(angles)), cost(TORCH, method)
    np.testing.assert_allclose(qp.grad(ours)(qp.numpy.array(angles)), expected, atol=1e-4)
    x = torch.tensor(angles, requires_grad=True)
    np.testing.assert_allclose(torch.autograd.grad(ours(x), x)[0], expected, atol=1e-4)


def test_an_observables_coefficient_has_a_gradient_after_steps():
    def circuit(weight):
        run([0.3, -0.2], [0, 1, 2, 3])
        return qp.expval(qp.s_prod(weight, qp.Z(2)))

    qnode = qp.QNode(circuit, qp.device(TORCH))
    assert qp.grad(qnode)(qp.numpy.array(2.0)) == pytest.approx(float(qnode(1.0)))


@pytest.mark.parametrize(
    "circuit, shots",
    [
        (lambda: qp.expval(qp.Z(0)), 10),
        (lambda: qp.counts(wires=0), 10),
        (lambda: qp.sample(wires=0), None),
        (lambda: qp.expval(qp.measure(0)), None),
    ],
)
def test_shots_and_measurements_in_mid_circuit_are_refused(circuit, shots):
    with pytest.raises(qp.exceptions.DeviceError, match=r"use lightning\.qubit"):
        qp.set_shots(qp.QNode(circuit, qp.device(TORCH, seed=0)), shots)()

"""A gradient through the projector form equals central differences, or is refused."""

import numpy as np
import pennylane as qp
import pytest
import torch
from pennylane.exceptions import DeviceError, QuantumFunctionError

import qdiffuse as qd
from qdiffuse.dilations.compact.affine import CompactHoppingLayer
from qdiffuse.dilations.compact.gates import CompactRefresh

CHAIN, AT = qd.Chain(4, 1.0, 1, reach=9), 0.4
METHODS = ["best", "backprop", "adjoint", "parameter-shift", "finite-diff", "hadamard"]
MEASUREMENTS = {
    "expval": lambda: qp.expval(qp.Z(2)),
    "var": lambda: qp.var(qp.Z(2)),
    "var of a sum": lambda: qp.var(qp.Z(2) + 0.5 * qp.X(2)),
    "probs": lambda: qp.probs(2),
}


def paper(turn, rate):
    qd.Prepare([0.6, 0.8], CHAIN, [0, 1, 2])
    qp.RY(turn, 2)
    qd.HoppingLayer(qp.math.stack([rate, -rate / 2]), chain=CHAIN, wires=[0, 1, 2], check=False)
    qd.Refresh(CHAIN, [0, 1])


def compact(turn, rate):
    qp.RY(turn + 1, 2)
    CompactHoppingLayer(qp.math.stack([rate, 1 - rate / 2]), [0, 2])
    CompactRefresh([0])


def first_result(circuit, device, method="best"):
    options = {"gradient_kwargs": {"aux_wire": 3}} if method == "hadamard" else {}
    qnode = qp.QNode(circuit, qp.device(device), diff_method=method, **options)
    qnode = qnode if device == "qdiffuse.torch" else qd.projector_form(qnode)
    return lambda x: qp.math.reshape(qnode(x), (-1,))[0]


def slope(function, interface):
    if interface == "autograd":
        return float(qp.grad(function)(qp.numpy.array(AT)))
    x = torch.tensor(AT, dtype=torch.float64, requires_grad=True)
    return float(torch.autograd.grad(function(x), x)[0])


def accepted_methods(circuit, device, interface):
    """The methods that give a gradient. Each such gradient must be right."""
    plain = first_result(circuit, "lightning.qubit", None)
    expected, accepted = (plain(AT + 1e-6) - plain(AT - 1e-6)) / 2e-6, set()
    assert abs(expected) > 1e-3
    for method in METHODS:
        try:
            found = slope(first_result(circuit, device, method), interface)
        except (DeviceError, QuantumFunctionError, ValueError) as error:
            assert any(word in str(error) for word in (method, "backprop", "adjoint", "Hadamard", "gradient"))
            continue
        assert found == pytest.approx(expected, abs=1e-5), method
        accepted.add(method)
    return accepted


@pytest.mark.parametrize("interface", ["autograd", "torch"])
@pytest.mark.parametrize("device", ["lightning.qubit", "default.qubit", "qdiffuse.torch"])
@pytest.mark.parametrize("step", [paper, compact])
class TestEachMethod:
    @pytest.mark.parametrize("measurement", MEASUREMENTS)
    def test_a_gate_before_a_step(self, step, device, interface, measurement):
        accepted = accepted_methods(lambda x: step(x, 0.3) or MEASUREMENTS[measurement](), device, interface)
        assert {"best", "finite-diff"} <= accepted
        assert "adjoint" not in accepted

    def test_a_steps_own_parameter_beside_a_gates(self, step, device, interface):
        accepted = accepted_methods(lambda x: step(x, x) or qp.expval(qp.Z(2)), device, interface)
        backpropagates = interface == "torch" and device != "lightning.qubit"
        assert accepted == ({"best", "backprop"} if backpropagates else set())


def test_the_adjoint_method_serves_a_hop_alone_which_is_unitary():
    def circuit(x):
        qp.RY(x, 2)
        qd.HoppingLayer(np.array([0.3, -0.2]), chain=CHAIN, wires=[0, 1, 2])
        return qp.expval(qp.X(2))

    assert "adjoint" in accepted_methods(circuit, "lightning.qubit", "torch")


def test_a_gradient_with_shots_is_refused():
    qnode = qp.QNode(lambda x: paper(x, 0.3) or qp.expval(qp.Z(2)), qp.device("lightning.qubit"))
    with pytest.raises(ValueError, match="needs exact results"):
        slope(qd.projector_form(qp.set_shots(qnode, 100)), "torch")


def test_several_measurements_of_a_batch_keep_their_values_while_a_gradient_is_recorded():
    def circuit(x):
        paper(x, 0.3)
        return qp.probs(2), qp.var(qp.X(2)), qp.expval(qp.Z(2))

    qnode, x = qd.projector_form(qp.QNode(circuit, qp.device("default.qubit"))), torch.rand(3).double()
    for found, expected in zip(qnode(x.clone().requires_grad_()), qnode(x), strict=True):
        torch.testing.assert_close(found, expected)

import numpy as np
import pennylane as qp
import pytest
import scipy.sparse
import torch
from pennylane.wires import Wires

from qdiffuse.circuits.operation import BlockGate
from qdiffuse.execution.projector import with_idle_wires


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
def test_lightning_applies_a_controlled_projector_without_renormalising(form):
    @qp.qnode(qp.device("lightning.qubit", wires=2))
    def circuit():
        qp.Hadamard(1)
        qp.ControlledQubitUnitary(form(np.diag([1, 0j])), [0, 1], control_values=[0])
        return qp.state()

    np.testing.assert_allclose(circuit(), [0.5**0.5, 0, 0, 0])


def test_a_wire_idles_until_a_gate_moves_it_and_again_after_its_projection():
    turn = torch.tensor([[0.6, -0.8], [0.8, 0.6]], dtype=torch.float64)
    gates = [
        BlockGate.single(turn, Wires([2])),
        BlockGate.single(torch.kron(turn, torch.eye(2)), Wires([0, 1])),
        BlockGate.single(turn, Wires([2])),
        BlockGate(torch.ones(1, 2, 1, 4), Wires([2, 0, 1])),
        BlockGate.single(turn, Wires([2])),
    ]
    found = list(with_idle_wires(gates, Wires([0, 1])))
    assert [set(idle) for _, idle in found] == [{0, 1}, {1}, {1}, {1}, {0, 1}]
    assert [list(gate.wires) for gate, _ in found] == [[2], [0], [2], [2, 0], [2]]
    torch.testing.assert_close(found[1][0].dense(), turn)

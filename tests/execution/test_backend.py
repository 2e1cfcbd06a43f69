import numpy as np
import pennylane as qp
import pytest
import scipy.sparse
import torch

import qdiffuse as qd
from qdiffuse.base.draws import Draws
from qdiffuse.dilations.paper.steps import PaperDilation
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.flagged import AffineRun
from reference.dilated import log_success


@pytest.mark.parametrize("device", ["lightning.qubit", "default.qubit"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
def test_simulators_apply_a_projector_without_renormalising(device, form):
    """The projector form rests on this, and PennyLane does not promise it."""

    @qp.qnode(qp.device(device))
    def circuit():
        qp.Hadamard(0)
        qp.QubitUnitary(form(np.diag([1, 0j])), 0)
        return qp.state()

    np.testing.assert_allclose(circuit(), [0.5**0.5, 0])


def affine_run(chain):
    generator = torch.Generator().manual_seed(0)
    start, *kicks = torch.randn(3, 2, 3, generator=generator, dtype=torch.float64)
    log_gains = torch.tensor([[-0.3, 0.1, -0.1], [-2.5, -0.2, 0.0]], dtype=torch.float64)
    units, dilation = torch.tensor([[2.0], [1.5], [1.0]], dtype=torch.float64), PaperDilation(chain)
    steps = [dilation.affine_step(log_gains[k], 0.7 * units[k + 1], *units[k : k + 2]) for k in range(2)]
    expected = log_gains[1].exp() * (log_gains[0].exp() * start + kicks[0]) + kicks[1]
    return AffineRun(dilation, start, steps, kicks), expected


def test_an_affine_run_multiplies_and_adds():
    run, expected = affine_run(qd.design_chain(1e-10))
    assert run.steps[1].hop.pieces > 1
    torch.testing.assert_close(
        Backend("lightning.qubit").run(run.flagged(), Draws(0, 0, 2)).values, expected, atol=1e-8, rtol=0
    )


@pytest.mark.parametrize("form", ["projector", "measure"])
def test_log_success_is_the_product_of_every_measurement(form):
    run, _ = affine_run(qd.Chain(8, 0.3, 1))
    circuit, found = (
        run.circuit(),
        Backend("lightning.qubit", form).run(run.flagged(), Draws(0, 0, 2)).log_success,
    )
    for row in range(2):
        steps = [
            (np.diag(step.hop.K), step.hop.pieces, weak.generators.numpy(), weak.states[row].numpy())
            for step in circuit.steps
            for weak in step.interactions
        ]
        assert found[row] == pytest.approx(
            log_success(8, 0.3, 1, circuit.initial[row].numpy(), steps), abs=1e-8
        )


def test_a_device_keeps_its_own_wire_labels(small_model):
    device = qp.device("default.qubit", wires=list("abcdefghijk"))
    own, usual = qd.sample(small_model, 2, 3, device=device), qd.sample(small_model, 2, 3)
    torch.testing.assert_close(own.samples, usual.samples, atol=1e-10, rtol=0)


def test_a_device_with_too_few_wires_is_refused(small_model):
    with pytest.raises(ValueError, match="needs 9 qubits, but the device has only 4"):
        qd.sample(small_model, 1, device=qp.device("default.qubit", wires=4))


def test_more_shots_than_could_ever_finish_are_refused(small_model):
    with pytest.raises(ValueError, match="shots must be at most"):
        qd.sample(small_model, 1, shots=10**30)

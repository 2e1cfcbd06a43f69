"""The signed and complex readout of a circuit that has no flag of its own."""

import pytest
import torch

from qdiffuse.base.draws import Draws
from qdiffuse.circuits.circuit import Circuit
from qdiffuse.dilations.paper.steps import Hop, Interaction, PaperDilation, PaperStep
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.flagged import ReferencedRun, StateRun
from tests.execution.shot_cases import CHAIN


def random_circuit(dtype, rows=1, count=1, diagonal=False):
    """Four values: a hop in two pieces with two weak steps, then a short hop. Every row is the same."""
    generator = torch.Generator().manual_seed(1)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=dtype)

    A, side = normal(4, 4), 4 // count
    K, H = (A + A.mH) / 2, 0.5j * (A - A.mH)
    if diagonal:
        K, H = K.diag().real, None if dtype == torch.float64 else normal(4).real
    length = Hop.build(CHAIN, K, H, diagonal)
    long, short = (
        Hop.build(CHAIN, K * (z / (length.length * length.pieces)), None if H is None else H * z, diagonal)
        for z in (0.7, 0.2)
    )
    states = torch.tensor([[1, 0.5], [1, -0.5]], dtype=dtype)[:count].expand(rows, -1, -1)
    weak = [Interaction(0.2 * normal(1, side, side), states) for _ in range(2)]
    return Circuit(
        PaperDilation(CHAIN, 1), 30 * normal(4).expand(rows, 4), [PaperStep(long, weak), PaperStep(short)]
    )


def true_size(result):
    return result.values * result.log_scale.exp()[:, None]


@pytest.mark.parametrize("form", ["measure", "stepwise"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("count, diagonal", [(1, False), (2, True)])
def test_exact_probabilities_give_the_state_with_its_phase_and_scale(form, dtype, count, diagonal):
    circuit = random_circuit(dtype, count=count, diagonal=diagonal)
    expected = true_size(Backend("lightning.qubit").run(StateRun(circuit)))
    found = Backend("lightning.qubit", form).run(StateRun(circuit, 4), Draws(0, 0, 1))
    torch.testing.assert_close(true_size(found).to(expected.dtype), expected, atol=1e-8, rtol=0)
    mapped = (
        ReferencedRun.of([circuit], 4).ratio_map()[0][0].to(expected.dtype)
        @ circuit.initial[0].to(expected.dtype)
        * sum(step.hop.shift for step in circuit.steps).exp()
    )
    assert (mapped - expected[0]).norm() < 0.03 * expected.norm()


def test_the_success_of_a_whole_run_is_predicted_and_counted():
    circuit = random_circuit(torch.float64)
    exact, counted = (
        Backend("lightning.qubit", "measure", shots).run(StateRun(circuit, 4), Draws(0, 0, 1))
        for shots in (None, 400_000)
    )
    assert counted.log_success == torch.log(counted.accepted.double() / counted.spent)
    assert (counted.log_success - exact.log_success).abs() < 4 / counted.accepted.sqrt()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_covariance_is_the_scatter(dtype):
    circuit = random_circuit(dtype, rows=25)
    expected = true_size(Backend("lightning.qubit").run(StateRun(circuit)))
    found = Backend("lightning.qubit", "stepwise", 4000).run(StateRun(circuit, 4), Draws(0, 0, 25))
    errors = found.errors * found.log_scale.exp()[:, None]
    assert ((true_size(found) - expected).abs() / errors).square().mean().sqrt() == pytest.approx(1, abs=0.25)

"""The measured form: real ``qp.measure`` postselection, and values read from probabilities."""

import pennylane as qp
import torch
from torch import Tensor

from qdiffuse.circuits.affine import AffineRun
from qdiffuse.circuits.circuit import Circuit


def measure_affine(device: qp.devices.Device, run: AffineRun) -> tuple[Tensor, Tensor]:
    """Return the values and the log success probability of each run.

    A Hadamard on the flag gives p₊ − p₋ = 2·(x_j/u)·p₁, where p₁ is the probability of value j on flag 1
    in the plain basis.
    """
    circuit = run.circuit()
    runs = [circuit.select(row) for row in range(len(circuit.initial))]
    plus, minus = run.halves(torch.stack([_probabilities(device, one, True) for one in runs]))
    _, ones = run.halves(torch.stack([_probabilities(device, one, False) for one in runs]))
    ratios = (plus - minus) / (2 * ones.mean(-1, keepdim=True))
    return run.values(ratios), run.log_flag_weight(circuit) - ones.sum(-1).log()


def _probabilities(device: qp.devices.Device, circuit: Circuit, hadamard: bool) -> Tensor:
    layout = circuit.layout(device.wires)

    def run() -> qp.measurements.ProbabilityMP:
        circuit.operations(layout)
        if hadamard:
            qp.Hadamard(layout.system[0])
        return qp.probs(wires=layout.system)

    return torch.as_tensor(qp.QNode(run, device, diff_method=None, mcm_method="tree-traversal")())

"""A text picture of one step of a model's circuit."""

from typing import Any

import pennylane as qp
import torch

from qdiffuse.diffusion.model import DiffusionModel
from qdiffuse.diffusion.sampling.inputs import first_sample
from qdiffuse.diffusion.sampling.options import SampleOptions


@torch.no_grad()
def draw_step(model: DiffusionModel, **choices: Any) -> str:
    """Draw the operations that :func:`sample` runs for the first step, with these of its arguments."""
    options = SampleOptions.of(model, **choices)
    runs = options.sampler(model).trace(first_sample(model))
    if not runs:
        raise ValueError("a network's only step is its own output, and has no circuit: use 2 steps or more")
    circuit = runs[0].circuit()
    wiring = circuit.wiring()
    names = [f"ancilla {k}" for k in range(len(wiring.ancilla))]
    names += [f"chain {k}" for k in range(len(wiring.chain))]
    names += ["flag", *(f"data {k}" for k in range(len(wiring.system) - 1))]
    tape = qp.tape.QuantumScript(circuit.steps[0].operations(circuit.wiring(names)))
    picture = qp.drawer.tape_text(tape, wire_order=names, max_length=120)
    return f"Step 1 of {options.steps}, on {circuit.qubits} qubits\n\n{picture}\n\n{circuit.dilation.legend}"

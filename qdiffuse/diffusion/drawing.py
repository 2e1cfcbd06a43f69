"""A text picture of one step of a model's circuit."""

from typing import Any

import pennylane as qp
import torch
from pennylane.operation import Operator

from qdiffuse.execution.flagged import AffineRun
from qdiffuse.models.model import DiffusionModel
from qdiffuse.samplers.field.operations import FIELD_LEGEND
from qdiffuse.samplers.field.sampler import FieldSampler
from qdiffuse.samplers.inputs import first_sample
from qdiffuse.samplers.options import SampleOptions


@torch.no_grad()
def draw_step(model: DiffusionModel, **choices: Any) -> str:
    """Draw the operations that :func:`sample` runs for the first step, with these of its arguments."""
    options = SampleOptions.of(model, **choices)
    sampler = options.sampler(model)
    names, operations = (
        _field_step(sampler)
        if isinstance(sampler, FieldSampler)
        else _step(sampler.trace(first_sample(model)))
    )
    picture = qp.drawer.tape_text(qp.tape.QuantumScript(operations), wire_order=names, max_length=120)
    legend = FIELD_LEGEND if isinstance(sampler, FieldSampler) else sampler.dilation.legend
    return f"Step 1 of {options.steps}, on {len(names)} qubits\n\n{picture}\n\n{legend}"


def _field_step(sampler: FieldSampler) -> tuple[list[str], list[Operator]]:
    run = sampler.describe(0, 0)
    names = [*(f"pixel {k}" for k in run.at.pixels), "flag", "chain", "ancilla"]
    names += [f"band {k}" for k in range(len(run.at.band))]
    names += [f"padding {k}" for k in range(len(run.at) - len(names))]
    return names, run.operations(names)[1:4]


def _step(runs: list[AffineRun]) -> tuple[list[str], list[Operator]]:
    if not runs:
        raise ValueError("a network's only step is its own output, and has no circuit: use 2 steps or more")
    circuit = runs[0].circuit()
    wiring = circuit.wiring()
    names = [f"ancilla {k}" for k in range(len(wiring.ancilla))]
    names += [f"chain {k}" for k in range(len(wiring.chain))]
    names += ["flag", *(f"data {k}" for k in range(len(wiring.system) - 1))]
    return names, circuit.steps[0].operations(circuit.wiring(names))

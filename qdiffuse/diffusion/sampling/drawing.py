"""A text picture of one step of a model's circuit."""

import pennylane as qp

from qdiffuse.diffusion.model import DiffusionModel
from qdiffuse.diffusion.sampling.method import choose_circuit, trace_runs

_LEGEND = """\
HoppingLayer  the drift: exp(−iH̃Δt) on the chain and the system
WeakStep      the noise: U on the ancillas and the flag, then postselection on presampled ancilla states
Refresh       postselect the chain mid-circuit, and return it to |r⟩"""


def draw_step(model: DiffusionModel, steps: int | None = None, tolerance: float | None = None) -> str:
    """Draw the operations that :func:`sample` runs for the first step."""
    steps, chain = choose_circuit(model, steps, None, tolerance)
    runs = trace_runs(model, steps, chain)
    if not runs:
        raise ValueError("a network's only step is its own output, and has no circuit: use 2 steps or more")
    circuit = runs[0].circuit()
    names = ["ancilla 0", "ancilla 1", *(f"chain {k}" for k in range(chain.qubits)), "flag"]
    names += [f"data {k}" for k in range(circuit.qubits - len(names))]
    tape = qp.tape.QuantumScript(circuit.step_operations(circuit.steps[0], circuit.layout(names)))
    picture = qp.drawer.tape_text(tape, wire_order=names, max_length=120)
    return f"Step 1 of {steps}, on {circuit.qubits} qubits\n\n{picture}\n\n{_LEGEND}"

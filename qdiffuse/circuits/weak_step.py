"""The weak step: the noise of one step, as an interaction with an ancilla that is then postselected."""

from typing import Any

import pennylane as qp
from pennylane.wires import Wires

from qdiffuse.circuits.blocks import BlockGate
from qdiffuse.circuits.operation import (
    StepOperation,
    apply_unitary,
    counted_wires,
    parameter,
    postselect_zero,
    qubits_for,
)
from qdiffuse.dilation.unitaries import basis_from, interaction_unitary


class WeakStep(StepOperation):
    """Apply U = exp(Ω) to the ancilla and the target, postselect the ancilla on |m⟩, and reset it.

    Here Ω = Σ_a |a⟩⟨0| ⊗ G_a − |0⟩⟨a| ⊗ G_a†. The ancilla must start in |0⟩, and the target is left
    multiplied by ⟨m|U|0⟩.

    Args:
        generators: ``(3, d, d)``: G for the ancilla levels |01⟩, |10⟩ and |11⟩. ``(1, d, d)`` gives the
            one-qubit ancilla of the weak-1 step.
        states: ``(count, levels)``: the presampled state |m⟩ for each basis state of the index wires, so
            that many channels with disjoint supports run at once. With one row there are no index wires.
            All rows must have the same norm. The projector form does not divide that norm out, so rows
            that begin with 1 give the paper's rescaled map.
        wires: The ancilla's wires, the target's, then the index wires.
    """

    num_params = 2
    ndim_params = (3, 2)

    def __init__(self, generators: Any, states: Any, wires: Any) -> None:
        generators, states = parameter("generators", generators, 3), parameter("states", states, 2)
        (count, levels), size = states.shape[-2:], generators.shape[-1]
        if levels not in (2, 4) or tuple(generators.shape[-3:]) != (levels - 1, size, size):
            raise ValueError(
                "generators and states must have the shapes (3, d, d) and (count, 4), or (1, d, d) and "
                f"(count, 2); got {tuple(generators.shape)} and {tuple(states.shape)}"
            )
        target, index = qubits_for("the size of generators", size), qubits_for("the number of states", count)
        wires = counted_wires("WeakStep", wires, ancilla=levels // 2, target=target, index=index)
        super().__init__(generators, states, wires=wires)

    @property
    def registers(self) -> tuple[Wires, Wires, Wires]:
        """The ancilla, target and index wires."""
        ancilla = self.data[1].shape[-1] // 2
        end = ancilla + self.data[0].shape[-1].bit_length() - 1
        return self.wires[:ancilla], self.wires[ancilla:end], self.wires[end:]

    def projector_gates(self) -> list[BlockGate]:
        ancilla, target, index = self.registers
        generators, states = self.tensors()
        bras = states.conj().reshape(-1, states.shape[-2], 1, states.shape[-1])
        return [
            BlockGate.single(interaction_unitary(generators), ancilla + target),
            BlockGate(bras, index + ancilla),
        ]

    def decomposition(self) -> list[qp.operation.Operator]:
        ancilla, _, index = self.registers
        bases = basis_from(self.tensors()[1]).mH.resolve_conj()
        with qp.queuing.AnnotatedQueue() as queue:
            apply_unitary(self.projector_gates()[0])
            apply_unitary(BlockGate(bases.reshape(-1, *bases.shape[-3:]), index + ancilla))
            postselect_zero(ancilla)
        return [qp.apply(op) if qp.QueuingManager.recording() else op for op in queue.queue]

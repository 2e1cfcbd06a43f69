"""The projector form: every postselection becomes a matrix that the simulator applies like a gate."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import pennylane as qp
import torch
from pennylane.wires import Wires

from qdiffuse.circuits.blocks import BlockGate
from qdiffuse.circuits.prepare import Prepare, unit_state
from qdiffuse.execution.fusion import Gate, fused_gates
from qdiffuse.execution.idle import with_idle_wires
from qdiffuse.execution.matrices import dense_gate, fast_gate

Tapes = tuple[list[qp.tape.QuantumScript], Callable[[Sequence[Any]], Any]]


@qp.transform
def projector_form(tape: qp.tape.QuantumScript) -> Tapes:
    """Run a QNode's :class:`WeakStep` and :class:`Refresh` as projectors instead of measurements.

    The state is not renormalised, so ``qp.state()`` returns the branch in which every postselection
    succeeds, and its squared norm is the probability of that. This needs a state-vector simulator.
    """
    tapes, combine = qp.transforms.broadcast_expand(tape)
    # PennyLane cannot apply a sparse matrix to a torch state.
    dense = any(
        isinstance(value, torch.Tensor) and value.requires_grad for value in tape.get_parameters(False)
    )
    with qp.QueuingManager.stop_recording():
        lowered = [[_lower(gate, dense) for gate in fused_gates(one.operations)] for one in tapes]
    return [one.copy(operations=gates) for one, gates in zip(tapes, lowered, strict=True)], combine


def _lower(gate: Gate, dense: bool) -> qp.operation.Operator:
    if isinstance(gate, Prepare):
        unit_state(gate)
        state = gate.amplitudes()[0]
        return qp.StatePrep(state if dense else state.numpy(), gate.wires)
    if isinstance(gate, BlockGate):
        return dense_gate(gate) if dense else fast_gate(gate, Wires([]))
    return gate


@qp.transform
def packed_form(
    tape: qp.tape.QuantumScript, wires: Wires, pack: int, gradients: bool, controls: bool
) -> Tapes:
    """The projector form of a :class:`Circuit`'s tape, with up to ``pack`` runs in one state vector.

    Runs that share a state vector sit on extra index qubits, which no gate mixes. They come in powers of
    four, so that the share of each is a power of two and rounds nothing.

    Args:
        wires: All wires of the device, or of the circuit if the device has no fixed ones.
        pack: More than 1 needs the wires 0, 1, 2 and so on, and a device that takes any number of them.
        controls: Control each gate on the wires that idle in |0⟩, for a device on which that saves time.
    """
    prepare, *rest = tape.operations
    initial, fused = prepare.amplitudes(), fused_gates(rest)
    zero = Wires([wire for wire in wires if wire not in prepare.wires])
    gates = list(with_idle_wires(fused, zero)) if controls else [(gate, Wires([])) for gate in fused]
    packs = list(_packs(len(initial), pack))
    shared: dict[tuple[int, Wires, int], qp.operation.Operator] = {}

    def lower(gate: BlockGate, idle: Wires, rows: slice, index: Wires) -> qp.operation.Operator:
        key = (id(gate), idle, len(index))
        if key in shared:
            return shared[key]
        own, idle = (_moved(part, len(index)) for part in (gate.wires, idle))
        part = BlockGate(gate.blocks[rows] if len(gate.blocks) > 1 else gate.blocks, own)
        op = dense_gate(part) if gradients else fast_gate(part, index, idle)
        if len(gate.blocks) == 1:
            shared[key] = op
        return op

    tapes = []
    with qp.QueuingManager.stop_recording():
        for rows, qubits in packs:
            index = Wires(range(qubits))
            state = embedded(initial[rows] / 2 ** (qubits // 2), prepare.wires, wires).flatten()
            start = qp.StatePrep(
                state if gradients else state.numpy(), range(qubits + len(wires)) if index else wires
            )
            operations = [start, *(lower(gate, idle, rows, index) for gate, idle in gates)]
            tapes.append(qp.tape.QuantumScript(operations, [qp.state()]))

    def read(results: Sequence[Any]) -> torch.Tensor:
        parts = [
            tape.measurements[0].process_state(torch.as_tensor(state).reshape(2**qubits, -1), wires)
            * 2 ** (qubits // 2)
            for state, (_, qubits) in zip(results, packs, strict=True)
        ]
        return torch.cat(parts).to(initial.device, torch.complex128)

    return tapes, read


@lru_cache(maxsize=256)
def _moved(wires: Wires, by: int) -> Wires:
    return Wires([wire + by for wire in wires]) if by else wires


def _packs(batch: int, most: int) -> Iterator[tuple[slice, int]]:
    """Cut a batch into powers of four, and give the rows and the index qubits of each."""
    start = 0
    while start < batch:
        qubits = (min(most, batch - start).bit_length() - 1) // 2 * 2
        yield slice(start, start + 2**qubits), qubits
        start += 2**qubits


def embedded(states: torch.Tensor, own: Wires, wires: Wires) -> torch.Tensor:
    """Lay a batch of states on ``own`` into vectors on all ``wires``, with the others in |0⟩."""
    whole = states.new_zeros(len(states), *[2] * len(wires), dtype=torch.complex128)
    place = whole[(slice(None), *[slice(None) if wire in own else 0 for wire in wires])]
    order = [1 + own.index(wire) for wire in wires if wire in own]
    place.copy_(states.reshape(-1, *[2] * len(own)).permute(0, *order))
    return whole.flatten(1)

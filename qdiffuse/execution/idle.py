"""Sparing a simulator the part of the state that is known to be empty.

Between weak steps the ancilla is in |0⟩, so three quarters of the amplitudes are zero. A gate that is
controlled on that |0⟩ gives the same state in a quarter of the time.
"""

from collections.abc import Iterable, Iterator

from pennylane.wires import Wires

from qdiffuse.circuits.blocks import BlockGate


def with_idle_wires(gates: Iterable[BlockGate], zero: Wires) -> Iterator[tuple[BlockGate, Wires]]:
    """Yield each gate and the wires that stay in |0⟩ through it, given those that start in |0⟩."""
    idle = list(zero)
    for gate in gates:
        for wire in idle:
            gate = _without(gate, wire)
        idle = [wire for wire in idle if wire not in gate.wires]
        yield gate, Wires(idle)
        if gate.blocks.shape[2] == 1:
            idle += _targets(gate)


def _targets(gate: BlockGate) -> list[object]:
    return list(gate.wires)[gate.blocks.shape[1].bit_length() - 1 :]


def _without(gate: BlockGate, wire: object) -> BlockGate:
    """Drop a wire in |0⟩ from a gate that leaves it there."""
    targets, blocks = _targets(gate), gate.blocks
    if wire not in targets or len(targets) == 1:
        return gate
    split = (2 ** targets.index(wire), 2, -1)
    blocks = blocks.unflatten(3, split)[..., 0, :].flatten(3)
    if blocks.shape[2] > 1:
        stays, leaves = blocks.unflatten(2, split).unbind(3)
        if leaves.any():
            return gate
        blocks = stays.flatten(2, 3)
    return BlockGate(blocks, Wires([other for other in gate.wires if other != wire]))

"""The compact dilation's gates, laid out so that a heavy-hex lattice needs no SWAP.

On that lattice, which IBM's devices have, a qubit has at most three neighbours. Every multiplexed rotation of
the compact dilation turns a wire that is still in |0⟩, so all of them can be done on one such qubit, the
*hub*. The chain and the ancilla take turns on it. Its neighbours are the flag and two arms of index qubits::

            1 (flag)
            |
    … 4 - 2 - 0 - 3 - 5 …

A multiplexer must show its target every parity of its controls, one after the other. A neighbour of the hub
changes that parity with one CZ. A qubit further out is first added along its arm with CNOTs, so the Gray code
is ordered to use those least.

The index qubits only ever act as controls, so the parity of an arm never changes, unless one of them flips by
mistake. That would mix two values up, and a qubit that waits through many measurements is prone to it. So one
more qubit at the end of each arm, its *guard*, takes the arm's parity after the start, and again at the
end. It is then postselected on 0 like any other.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import pennylane as qp
from pennylane.operation import Operator
from pennylane.wires import Wires

from qdiffuse.circuits.multiplexer import MultiplexedRotation, walsh_turns
from qdiffuse.circuits.start import PrepareState
from qdiffuse.dilations.compact.affine import CompactHoppingLayer, CompactWeakStep
from qdiffuse.dilations.compact.gates import CompactRefresh

HUB, FLAG = 0, 1
_COMPACT = (PrepareState, CompactHoppingLayer, CompactWeakStep, CompactRefresh)


def fits_heavy_hex(operations: Sequence[Operator]) -> bool:
    """Whether these are a real start and steps of the compact dilation."""
    return all(type(op) in _COMPACT and op.resource_params.get("real", True) for op in operations)


def on_heavy_hex(operations: Sequence[Operator], system: Wires) -> tuple[list[Operator], Wires, Wires]:
    """Return the operations as gates between neighbours, and the places of the system's wires and the guards.

    An index qubit that is prepared earlier lies further out, so that the way to its place is still empty.
    """
    places = [FLAG, *range(len(system), FLAG, -1)]
    moves = {wire: HUB for op in operations for wire in op.wires} | dict(zip(system, places, strict=True))
    guards = dict(enumerate(reversed(places[1:3]), len(system) + 1))  # Each has the end of its arm.
    parities = [gate for guard, end in guards.items() for gate in _added(_way_in(end)[::-1], qp.CNOT, guard)]
    gates: list[Operator] = []
    for part in (operations[:1], operations[1:]):
        for gate in _measured_early([gate for op in part for gate in op.decomposition()]):
            gate = gate.map_wires(moves)
            gates += _from_zero(gate) if isinstance(gate, MultiplexedRotation) else [gate]
        gates += parities
    return gates, Wires(places), Wires(list(guards))


def _measured_early(gates: Sequence[Operator]) -> list[Operator]:
    """Measure each wire straight after its last gate, which frees the hub for the next."""
    ordered: list[Operator] = []
    for gate in gates:
        place = len(ordered)
        while isinstance(gate, qp.ops.MidMeasure) and gate.wires[0] not in ordered[place - 1].wires:
            place -= 1
        ordered.insert(place, gate)
    return ordered


def _from_zero(gate: MultiplexedRotation) -> Iterator[Operator]:
    """A multiplexed RY of a wire in |0⟩: done on the hub, then moved out to the wire's place.

    Each CZ changes the sign of all turns before it. So a turn counts with the parity of the CZs that follow
    it, and the walk need not close: Z leaves |0⟩ as it is.
    """
    *controls, target = gate.wires
    bits = {place: 2**power for power, place in enumerate(reversed(controls))}
    # The flag's coherence is what is read, so of the hub's neighbours it gets the fewest gates.
    arms = sorted(map(_way_in, controls), key=lambda arm: (len(arm), arm[0] == FLAG, arm[0]))
    flips = [arms[(k & -k).bit_length() - 1] for k in range(1, 2 ** len(arms))]
    parities = [0]
    for arm in reversed(flips):  # A qubit on the way that is no control is still in |0⟩, and adds nothing.
        parities.append(parities[-1] ^ sum(bits.get(place, 0) for place in arm))
    first, *later = walsh_turns(gate.data[0])[parities[::-1]]
    yield qp.RY(first, HUB)
    for arm, turn in zip(flips, later, strict=True):
        yield from _added(arm, qp.CZ, HUB)
        yield qp.RY(turn, HUB)
    if target != HUB:
        for near, far in pairwise([HUB, *reversed(_way_in(target))]):
            yield from (qp.CNOT([near, far]), qp.CNOT([far, near]))


def _added(line: Sequence[int], gate: type[Operator], target: int) -> list[Operator]:
    """A CNOT or CZ on the target, under the control of the parity of a line of qubits that ends beside it."""
    ladder = [qp.CNOT(pair) for pair in pairwise(line)]
    return [*ladder, gate(wires=[line[-1], target]), *reversed(ladder)]


def _way_in(place: int) -> list[int]:
    """The places from this one to its arm's neighbour of the hub."""
    return [FLAG] if place == FLAG else list(range(place, FLAG, -2))

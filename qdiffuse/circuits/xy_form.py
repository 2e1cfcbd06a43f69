"""Whole circuits with one qubit a site: the start and the refresh in that encoding, and the transform."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qp
from pennylane.operation import Operator
from pennylane.wires import Wires

from qdiffuse.base.checks import one_of, whole_number
from qdiffuse.circuits.blocks import BlockGate
from qdiffuse.circuits.hopping import HoppingLayer
from qdiffuse.circuits.operation import StepOperation, counted_wires, is_real, parameter, qubits_for
from qdiffuse.circuits.prepare import Prepare, unit_state
from qdiffuse.circuits.recipes import (
    Array,
    Recipe,
    add_rule,
    block_gates,
    constant,
    join,
    known,
    postselection,
)
from qdiffuse.circuits.refresh import Refresh
from qdiffuse.circuits.synthesis import state_from_zero
from qdiffuse.circuits.xy_hopping import XYHoppingLayer, xy_gate
from qdiffuse.dilation.chain import READOUTS, Chain

_FILL = constant("RY", [0], math.pi)


class XYPrepare(StepOperation):
    """:class:`Prepare` on one wire for each site, then the system's wires."""

    num_params = 1
    ndim_params = (1,)
    resource_keys = frozenset({"chain", "system", "real"})

    def __init__(self, state: Any, chain: Chain, wires: Any) -> None:
        state = parameter("state", state, 1)
        system = qubits_for("the length of state", state.shape[-1])
        if system == 0:
            raise ValueError("state must have at least 2 entries, got 1: pad it with a zero")
        self._hyperparameters = {"chain": chain}
        super().__init__(state, wires=counted_wires("XYPrepare", wires, chain=chain.sites, system=system))

    @property
    def resource_params(self) -> dict[str, Any]:
        chain = self.hyperparameters["chain"]
        return {"chain": chain, "system": len(self.wires) - chain.sites, "real": is_real(self.data[0])}

    def projector_gates(self) -> list[BlockGate]:
        return block_gates(self)

    @staticmethod
    @lru_cache(maxsize=64)
    def recipe(chain: Chain, system: int, real: bool) -> Recipe:
        targets = range(chain.sites, chain.sites + system)
        return join(_FILL, _spread(chain.r), state_from_zero([], targets, unit_state, real))


class XYRefresh(StepOperation):
    """:class:`Refresh` on one wire for each site. It needs no wire to measure on, and does not rescale."""

    num_params = 0
    resource_keys = frozenset({"chain", "kind"})

    def __init__(self, chain: Chain, wires: Any, kind: str = "mode") -> None:
        one_of("kind", kind, READOUTS)
        self._hyperparameters = {"chain": chain, "kind": kind}
        super().__init__(wires=counted_wires("XYRefresh", wires, chain=chain.sites))

    @property
    def resource_params(self) -> dict[str, Any]:
        return dict(self.hyperparameters)

    def projector_gates(self) -> list[BlockGate]:
        return block_gates(self)

    @staticmethod
    @lru_cache(maxsize=64)
    def recipe(chain: Chain, kind: str) -> Recipe:
        if kind == "window":
            outside = range(chain.window + 1, chain.sites)
            outward = [
                xy_gate(site + moved, [], known(np.array([0, -math.pi])))
                for site in range(chain.window, 0, -1)
                for moved in range(len(outside))
            ]
            return join(postselection(outside), _reflection(chain.kept()), *outward, _reflection(chain.r))
        # One site is filled, so finding the first one filled shows that all others are empty.
        gather = join(_FILL, _spread(chain.kept(kind))).inverse()
        return join(gather, postselection([0]), _FILL, _spread(chain.r))


add_rule(XYPrepare)
add_rule(XYRefresh)


def _spread(vector: Array) -> Recipe:
    """XY gates that take site 0 to ``vector``, normalised. No entry may be negative."""
    vector = np.trim_zeros(vector, "b")
    tails = np.sqrt(np.cumsum(vector[::-1] ** 2))[::-1]
    turns = np.outer(-2 * np.arctan2(tails[1:], vector[:-1]), [0, 1])
    return join(*(xy_gate(site, [], known(turn)) for site, turn in enumerate(turns)))


def _reflection(vector: Array) -> Recipe:
    """The reflection that swaps site 0 with −``vector``. Two of them make the window refresh's rotation."""
    to_mirror = _spread(vector + np.eye(len(vector))[0])
    return join(to_mirror.inverse(), constant("PhaseShift", [0], math.pi), to_mirror)


@qp.transform
def xy_form(tape: qp.tape.QuantumScript, trotter_steps: int = 1, site_wires: Any = None) -> Any:
    """Move the chain of a QNode or a tape to the paper's encoding, with one qubit a site.

    Args:
        trotter_steps: The second-order Trotter steps of each hop.
        site_wires: A wire for each site; ``"site 0"``, ``"site 1"`` and so on by default. They may include
            the chain's present wires, which nothing but the operations of qdiffuse may touch.

    >>> chain = Chain(4, 0.5, 1)
    >>> (moved,), _ = xy_form(qp.tape.QuantumScript([Prepare([0.6, 0.8], chain, range(3))]))
    >>> moved.wires
    Wires(['site 0', 'site 1', 'site 2', 'site 3', 2])
    """
    whole_number("trotter_steps", trotter_steps)
    ours = [op for op in tape.operations if isinstance(op, Prepare | HoppingLayer | Refresh)]
    chains = {(chain := op.hyperparameters["chain"], op.wires[: chain.qubits]) for op in ours}
    if len(chains) != 1:
        raise ValueError(f"xy_form needs a circuit with one chain on one set of wires, got {len(chains)}")
    ((chain, binary),) = chains
    sites = [f"site {j}" for j in range(chain.sites)] if site_wires is None else site_wires
    sites = counted_wires("site_wires", sites, sites=chain.sites)
    own = set(map(id, ours))
    for op in tape.circuit:
        used = op.wires[chain.qubits :] if id(op) in own else op.wires
        if clash := Wires.shared_wires([used, binary + sites]):
            raise ValueError(f"xy_form needs the chain's wires to itself, but {op} uses {clash.tolist()}")
    with qp.QueuingManager.stop_recording():
        operations = [_moved(op, sites, trotter_steps) if id(op) in own else op for op in tape.operations]
    return [tape.copy(operations=operations)], lambda results: results[0]


def _moved(op: Operator, sites: Wires, trotter_steps: int) -> Operator:
    chain = op.hyperparameters["chain"]
    wires = sites + op.wires[chain.qubits :]
    if isinstance(op, HoppingLayer):
        return XYHoppingLayer(*op.data, wires=wires, trotter_steps=trotter_steps, **op.hyperparameters)
    if isinstance(op, Refresh):
        return XYRefresh(chain, sites, op.hyperparameters["kind"])
    if not op.is_product:
        raise ValueError("xy_form needs a Prepare of the system's state alone, with the chain in |r⟩")
    return XYPrepare(op.data[0], chain, wires)

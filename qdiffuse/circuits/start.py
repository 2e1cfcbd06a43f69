"""Loading a run's first state, where the extra wires rest in |0⟩."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qp

from qdiffuse.circuits.operation import StartOperation, counted_wires, is_real, parameter, qubits_for
from qdiffuse.circuits.recipes import Array, Recipe, add_rule, array, constant, join, rotation
from qdiffuse.circuits.synthesis import state_from_zero


class PrepareState(StartOperation):
    """Prepare a unit vector on wires that are still in |0⟩, for a dilation whose chain rests in |0⟩.

    Args:
        even_index: Promise that the state is real, and that all basis states of the wires after the first
            are equally likely. Those wires then need no CNOT among themselves.
    """

    resource_keys = frozenset({"system", "even_index", "real"})

    def __init__(self, state: Any, wires: Any, even_index: bool = False) -> None:
        state = parameter("state", state, 1)
        wires = counted_wires(
            "PrepareState", wires, system=qubits_for("the length of state", state.shape[-1])
        )
        self.hyperparameters.update(even_index=even_index)
        super().__init__(state, wires=wires)

    @property
    def resource_params(self) -> dict[str, Any]:
        return self.hyperparameters | {"system": len(self.wires), "real": is_real(self.data[0])}

    @staticmethod
    @lru_cache(maxsize=64)
    def recipe(system: int, even_index: bool, real: bool) -> Recipe:
        if not even_index:
            return state_from_zero([], range(system), unit_state, real)
        spread = (constant("RY", [place], math.pi / 2) for place in range(1, system))
        return join(*spread, rotation("RY", [*range(1, system), 0], _flag_angles))


add_rule(PrepareState)


def _flag_angles(op: PrepareState) -> Array:
    zero, one = np.split(unit_state(op), 2, -1)
    if not np.allclose(zero**2 + one**2, 1 / zero.shape[-1], rtol=1e-5, atol=0):
        raise ValueError("even_index needs a real state in which every index is equally likely")
    return 2 * np.arctan2(one, zero)


def unit_state(op: qp.operation.Operator) -> Array:
    """The state that an operation prepares. Gates exist only if it is a unit vector."""
    state = array(op, 0)
    norms = np.linalg.norm(state, axis=-1)
    if not np.allclose(norms, 1, atol=1e-5):
        raise ValueError(f"state must be a unit vector, but has the norm {norms}")
    return state

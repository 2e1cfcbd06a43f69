"""The state in which a run starts."""

from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qp
import torch
from torch import Tensor

from qdiffuse.base.checks import as_double
from qdiffuse.circuits.operation import counted_wires, is_real, parameter, qubits_for
from qdiffuse.circuits.recipes import Array, Recipe, add_rule, array, join
from qdiffuse.circuits.synthesis import state_from_zero
from qdiffuse.dilation.chain import Chain


class Prepare(qp.operation.Operation):
    """Prepare |r⟩ ⊗ |state⟩ on wires that are still in |0⟩.

    Args:
        state: The system's unit vector, ``(d,)``. A vector as long as chain and system together is
            prepared as it stands, which resumes a run between two refreshes.
        chain: The chain.
        wires: The chain's wires, then the system's.
    """

    num_params = 1
    ndim_params = (1,)
    grad_method = None
    resource_keys = frozenset({"chain", "system", "product", "real"})

    def __init__(self, state: Any, chain: Chain, wires: Any) -> None:
        state = parameter("state", state, 1)
        qubits = qubits_for("the length of state", state.shape[-1])
        if len(qp.wires.Wires(wires)) != qubits:
            wires = counted_wires("Prepare", wires, chain=chain.qubits, system=qubits)
        self._hyperparameters = {"chain": chain}
        super().__init__(state, wires=wires)

    @property
    def is_product(self) -> bool:
        """Whether the parameter is the system's state alone."""
        return self.data[0].shape[-1] < 2 ** len(self.wires)

    def amplitudes(self) -> Tensor:
        """The state on all the operation's wires, ``(batch, 2**wires)``."""
        state = as_double("state", self.data[0]).reshape(-1, self.data[0].shape[-1])
        if not self.is_product:
            return state
        r = torch.as_tensor(self.hyperparameters["chain"].r, device=state.device)
        return (r[:, None] * state[:, None, :]).flatten(1)

    @property
    def resource_params(self) -> dict[str, Any]:
        chain = self.hyperparameters["chain"]
        system = len(self.wires) - chain.qubits
        product, real = self.is_product and system > 0, is_real(self.data[0])
        return {"chain": chain, "system": system, "product": product, "real": real}

    @staticmethod
    @lru_cache(maxsize=64)
    def recipe(chain: Chain, system: int, product: bool, real: bool) -> Recipe:
        places = range(chain.qubits + system)
        if product:
            return join(chain_start(chain), state_from_zero([], places[chain.qubits :], unit_state, real))
        factor = 1 if system else chain.r
        return state_from_zero([], places, lambda op: unit_state(op) * (factor if op.is_product else 1), real)

    def label(self, decimals: int | None = None, base_label: str | None = None, cache: Any = None) -> str:
        return base_label or self.name


add_rule(Prepare)


@lru_cache(maxsize=64)
def chain_start(chain: Chain) -> Recipe:
    """From |0⟩ to |r⟩, on the first places."""
    return state_from_zero([], range(chain.qubits), lambda _: chain.r, real=True).fixed()


def unit_state(op: qp.operation.Operator) -> Array:
    """The state that an operation prepares. Gates exist only if it is a unit vector."""
    state = array(op, 0)
    norms = np.linalg.norm(state, axis=-1)
    if not np.allclose(norms, 1, atol=1e-5):
        raise ValueError(f"state must be a unit vector, but has the norm {norms}")
    return state

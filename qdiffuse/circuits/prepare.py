"""The state in which a run starts."""

from typing import Any

import pennylane as qp
import torch
from torch import Tensor

from qdiffuse.base.checks import as_double
from qdiffuse.circuits.operation import counted_wires, parameter, qubits_for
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

    def decomposition(self) -> list[qp.operation.Operator]:
        return [qp.StatePrep(self.amplitudes().squeeze(0).detach().numpy(), self.wires)]

    def label(self, decimals: int | None = None, base_label: str | None = None, cache: Any = None) -> str:
        return base_label or self.name

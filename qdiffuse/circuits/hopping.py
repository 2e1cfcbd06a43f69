"""The hopping layer: the drift of one step, as a unitary on the chain and the system."""

from typing import Any

import pennylane as qp
import torch
from torch import Tensor

from qdiffuse.circuits.blocks import BlockGate
from qdiffuse.circuits.operation import StepOperation, apply_unitary, counted_wires, parameter, qubits_for
from qdiffuse.dilation.chain import Chain
from qdiffuse.dilation.unitaries import hop_blocks


class HoppingLayer(StepOperation):
    """exp(−i(I⊗H + iθF⊗K)). With the chain in |r⟩ and a refresh after it, this applies exp(K − iH).

    Args:
        K: The Hermitian growth matrix times the time step, ``(d, d)``, or its diagonal ``(d,)``.
        H: The Hamiltonian times the time step, in the same form, or None for zero.
        chain: The chain. This operation takes the hop whole, whatever ``chain.reach`` is.
        wires: The chain's wires, then the system's.
        diagonal: Set this to read a two-axis K as a batch of diagonals.
    """

    def __init__(
        self, K: Any, H: Any = None, *, chain: Chain, wires: Any, diagonal: bool | None = None
    ) -> None:
        diagonal = qp.math.ndim(K) == 1 if diagonal is None else diagonal
        axes = 1 if diagonal else 2
        params = [parameter(name, value, axes) for name, value in (("K", K), ("H", H)) if value is not None]
        size = params[0].shape[-1]
        if any(tuple(value.shape[-axes:]) != (size,) * axes for value in params):
            shapes = " and ".join(str(tuple(value.shape)) for value in params)
            raise ValueError(f"K and H must be square matrices or diagonals of one size, got {shapes}")
        wires = counted_wires(
            "HoppingLayer", wires, chain=chain.qubits, system=qubits_for("the size of K", size)
        )
        self._hyperparameters = {"chain": chain, "diagonal": diagonal}
        super().__init__(*params, wires=wires)

    @property
    def chain(self) -> Chain:
        return self.hyperparameters["chain"]

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return (1 if self.hyperparameters["diagonal"] else 2,) * len(self.data)

    def mode_blocks(self) -> Tensor:
        """The system's unitary for each mode of the chain; see :func:`hop_blocks`."""
        K, *H = self.tensors()
        return hop_blocks(self.chain, K, H[0] if H else None, self.hyperparameters["diagonal"])

    def projector_gates(self) -> list[BlockGate]:
        blocks = self.mode_blocks()
        if self.hyperparameters["diagonal"]:
            blocks = blocks.reshape(-1, 2 ** len(self.wires), 1, 1)
        else:
            blocks = blocks.reshape(-1, *blocks.shape[-3:])
        Q = torch.as_tensor(self.chain.modes[1], device=blocks.device)
        chain_wires = self.wires[: self.chain.qubits]
        return [
            BlockGate.single(Q.mH, chain_wires),
            BlockGate(blocks, self.wires),
            BlockGate.single(Q, chain_wires),
        ]

    def decomposition(self) -> list[qp.operation.Operator]:
        with qp.queuing.AnnotatedQueue() as queue:
            for gate in self.projector_gates():
                apply_unitary(gate)
        return [qp.apply(op) if qp.QueuingManager.recording() else op for op in queue.queue]

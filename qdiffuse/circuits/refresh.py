"""The refresh: postselect the chain mid-circuit and return it to |r⟩."""

from functools import lru_cache
from typing import Any

import pennylane as qp
import torch
from torch import Tensor

from qdiffuse.base.checks import one_of
from qdiffuse.circuits.blocks import BlockGate
from qdiffuse.circuits.operation import StepOperation, apply_unitary, counted_wires, postselect_zero
from qdiffuse.dilation.chain import READOUTS, Chain
from qdiffuse.dilation.unitaries import basis_from


class Refresh(StepOperation):
    """Keep the part of the chain that the far end has not yet disturbed, and rotate it back to |r⟩.

    Args:
        chain: The chain.
        wires: The chain's wires. The window refresh takes one more wire, in |0⟩, to measure on.
        kind: ``"mode"`` projects on |r⟩ cut to the window, and ``"site"`` on the site j*; both leave the
            chain exactly in |r⟩. ``"window"`` is the paper's projector on all sites up to j*.
        rescale: In the projector form, divide by the amplitude with which |r⟩ passes, so that long runs
            do not underflow. A measurement renormalises anyway.
    """

    num_params = 0

    def __init__(self, chain: Chain, wires: Any, kind: str = "mode", rescale: bool = False) -> None:
        one_of("kind", kind, READOUTS)
        wires = counted_wires("Refresh", wires, chain=chain.qubits, work=int(kind == "window"))
        self._hyperparameters = {"chain": chain, "kind": kind, "rescale": rescale}
        super().__init__(wires=wires)

    @property
    def chain(self) -> Chain:
        return self.hyperparameters["chain"]

    def projector_gates(self) -> list[BlockGate]:
        return [BlockGate.single(_refresh_matrix(**self.hyperparameters), self.wires[: self.chain.qubits])]

    def decomposition(self) -> list[qp.operation.Operator]:
        chain, kind = self.chain, self.hyperparameters["kind"]
        wires, work = self.wires[: chain.qubits], self.wires[chain.qubits :]
        with qp.queuing.AnnotatedQueue() as queue:
            if kind == "window":
                outside = torch.arange(2**chain.qubits) > chain.window
                same = torch.eye(2, dtype=torch.float64)
                apply_unitary(
                    BlockGate(torch.where(outside[None, :, None, None], same.flip(0), same), self.wires)
                )
                postselect_zero(work)
            apply_unitary(BlockGate.single(basis_from(torch.as_tensor(chain.kept(kind))).T, wires))
            if kind != "window":
                postselect_zero(wires)
            apply_unitary(BlockGate.single(basis_from(torch.as_tensor(chain.r)), wires))
        return [qp.apply(op) if qp.QueuingManager.recording() else op for op in queue.queue]


@lru_cache(maxsize=64)
def _refresh_matrix(chain: Chain, kind: str, rescale: bool) -> Tensor:
    r, kept = torch.as_tensor(chain.r), torch.as_tensor(chain.kept(kind))
    if kind == "window":
        matrix = basis_from(r) @ basis_from(kept).T * (torch.arange(len(r)) <= chain.window)
    else:
        matrix = torch.outer(r, kept)
    return matrix / chain.overlap(kind) if rescale else matrix

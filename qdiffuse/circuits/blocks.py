"""Block-diagonal gates: the one shape of matrix that a step is made of."""

from dataclasses import dataclass

import torch
from pennylane.wires import Wires
from torch import Tensor


@dataclass(frozen=True)
class BlockGate:
    """One block on the last wires for each basis state of the first wires.

    ``blocks`` is ``(batch, count, rows, size)``, with ``count × size = 2**len(wires)`` and a batch of 1
    for a gate that all runs share. Rows past ``rows`` are zero, as they are after a projection.
    """

    blocks: Tensor
    wires: Wires

    @classmethod
    def single(cls, matrix: Tensor, wires: Wires) -> "BlockGate":
        """A gate of one block, from a matrix or a batch of them."""
        return cls(matrix.reshape(-1, 1, *matrix.shape[-2:]), wires)

    def dense(self) -> Tensor:
        """The whole matrix, ``(2**wires, 2**wires)``, after a batch axis unless the gate is shared."""
        batch, count, rows, size = self.blocks.shape
        square = torch.nn.functional.pad(self.blocks, (0, 0, 0, size - rows))
        spread = torch.diag_embed(square.permute(0, 2, 3, 1), dim1=1, dim2=3)
        return spread.reshape(batch, count * size, count * size).squeeze(0)

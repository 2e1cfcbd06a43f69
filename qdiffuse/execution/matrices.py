"""Block gates as the ``qp.QubitUnitary`` gates that simulators apply."""

import copy
from functools import lru_cache

import numpy as np
import pennylane as qp
import scipy.sparse
import torch
from pennylane.wires import Wires

from qdiffuse.circuits.blocks import BlockGate

_NO_WIRES = Wires([])


def dense_gate(gate: BlockGate) -> qp.operation.Operator:
    """A dense gate that keeps its gradient. ``gate`` must have a batch of one."""
    return qp.QubitUnitary(gate.dense().to(torch.complex128), gate.wires)


def fast_gate(gate: BlockGate, index_wires: Wires, idle: Wires = _NO_WIRES) -> qp.operation.Operator:
    """The cheapest matrix for a gate, controlled on ``idle`` wires in |0⟩.

    The runs of a batch are told apart by ``index_wires``.
    """
    blocks = gate.blocks.numpy(force=True).astype(complex, copy=False)
    batch, count, rows, size = blocks.shape
    if batch == count == 1 and rows == size:
        matrix = blocks[0, 0]
        if size > 4 and np.count_nonzero(matrix) <= matrix.size // 4:
            matrix = scipy.sparse.csr_matrix(matrix)
    else:
        # A shallow copy shares the pattern's index arrays, and skips SciPy's validation of them.
        matrix = copy.copy(_pattern(batch * count, rows, size))
        matrix.data = blocks.ravel()
    wires = index_wires + gate.wires if batch > 1 else gate.wires
    if not idle:
        return qp.QubitUnitary(matrix, wires)
    return qp.ControlledQubitUnitary(matrix, idle + wires, control_values=[0] * len(idle))


@lru_cache(maxsize=16)
def _pattern(count: int, rows: int, size: int) -> scipy.sparse.csr_matrix:
    columns = np.arange(count * size).reshape(count, 1, size).repeat(rows, axis=1).ravel()
    lengths = np.tile(np.where(np.arange(size) < rows, size, 0), count)
    starts = np.concatenate([[0], lengths.cumsum()])
    return scipy.sparse.csr_matrix(
        (np.ones(len(columns), np.int8), columns, starts), shape=(count * size,) * 2
    )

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
    sparse = not isinstance(matrix, np.ndarray)
    op = copy.copy(_blank(idle, index_wires if batch > 1 else _NO_WIRES, gate.wires, sparse))
    op.data = (matrix,)
    return op


@lru_cache(maxsize=64)
def _blank(idle: Wires, index: Wires, own: Wires, sparse: bool) -> qp.operation.Operator:
    """A gate without its matrix. To copy one takes a tenth of the time that PennyLane takes to make one."""
    shape = (2 ** len(index + own),) * 2
    matrix = scipy.sparse.csr_matrix(shape) if sparse else np.broadcast_to(0j, shape)
    if not idle:
        return qp.QubitUnitary(matrix, index + own)
    op = _Controlled(matrix, idle + index + own, control_values=[0] * len(idle))
    op.wires = idle + index + own
    return op


class _Controlled(qp.ControlledQubitUnitary):
    """PennyLane joins the control and target wires anew each time that they are read. This keeps them."""

    wires = _NO_WIRES


@lru_cache(maxsize=16)
def _pattern(count: int, rows: int, size: int) -> scipy.sparse.csr_matrix:
    columns = np.arange(count * size).reshape(count, 1, size).repeat(rows, axis=1).ravel()
    lengths = np.tile(np.where(np.arange(size) < rows, size, 0), count)
    starts = np.concatenate([[0], lengths.cumsum()])
    return scipy.sparse.csr_matrix(
        (np.ones(len(columns), np.int8), columns, starts), shape=(count * size,) * 2
    )

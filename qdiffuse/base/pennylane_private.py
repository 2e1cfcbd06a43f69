"""All that qdiffuse takes from PennyLane and its plugins beyond their public interface.

``tests/base/test_pennylane_private.py`` fails if one of these changes, or if another file uses a private
name. ``_flatten`` and ``_unflatten`` are not here: PennyLane documents them as hooks for subclasses.
"""

import copy
from typing import Any

import pennylane as qp
from pennylane.operation import Operator

LAST_RUN = {"_statevector", "_current_job"}  # What Lightning and Qiskit keep of it, and cannot pickle.


class Uncaptured:
    """A first base for operations that hold more than arrays, which is all that program capture takes."""

    @classmethod
    def _primitive_bind_call(cls, *args: Any, **kwargs: Any) -> Any:
        raise ValueError(
            f"{cls.__name__} does not support PennyLane's program capture: call Catalyst's qjit without "
            "capture=True, and leave qp.capture disabled"
        )


def shot_generator(device: qp.devices.Device) -> Any:
    """What a simulator draws its shots from, or None. PennyLane takes a seed only when a device is made."""
    return getattr(device, "_rng", None)


def with_matrix(gate: Operator, matrix: Any) -> Operator:
    """A copy of a gate with another matrix, without the checks of PennyLane's constructor."""
    gate = copy.copy(gate)
    gate.data = (matrix,)
    return gate


def refuse_wrappers(kind: type[Operator], message: str) -> None:
    """Make ``qp.adjoint``, ``qp.ctrl``, ``qp.pow`` and ``qp.cond`` of such an operation raise ValueError.

    PennyLane does not ask an operation whether it may be wrapped. But every wrapper queues itself as it is
    made, even outside a QNode, so this adds the check to that method. Other operations are not affected.
    """
    queue = qp.ops.SymbolicOp.queue

    def holds_one(op: Any) -> bool:
        return any(map(holds_one, op)) if isinstance(op, qp.ops.CompositeOp) else isinstance(op, kind)

    def checked(self: Any, *args: Any, **kwargs: Any) -> Operator:
        if holds_one(self.base):
            raise ValueError(message)
        return queue(self, *args, **kwargs)

    qp.ops.SymbolicOp.queue = checked

"""The multiplexed (uniformly controlled) rotation, from which the package's other operations are built."""

import operator
from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qp
import torch
from numpy.typing import NDArray
from pennylane.devices.qubit import apply_operation
from pennylane.wires import Wires

from qdiffuse.base.checks import one_of
from qdiffuse.circuits.operation import BlockGate, StepOperation, counted_wires, parameter, qubits_for

_POWERS = [2**bits for bits in range(64)]
ROTATIONS = {"RY": qp.RY, "RZ": qp.RZ}


class MultiplexedRotation(StepOperation):
    """Rotate the last wire by ``angles[j]`` when the other wires are in the basis state j.

    With k ≥ 1 controls this is 2ᵏ rotations and 2ᵏ CNOTs. Unlike ``qp.SelectPauliRot`` it keeps rotations
    by zero, so that its cost depends only on k. Simulators can apply it in one pass.

    Args:
        angles: ``(2**k,)``.
        gate: ``"RY"`` or ``"RZ"``.
        wires: The controls, then the target.
    """

    num_params = 1
    ndim_params = (1,)
    resource_keys = frozenset({"gate", "controls"})

    def __init__(self, angles: Any, gate: str, wires: Any) -> None:
        one_of("gate", gate, ROTATIONS)
        angles = parameter("angles", angles, 1)
        controls = qubits_for("the number of angles", angles.shape[-1])
        self.hyperparameters.update(gate=gate)
        super().__init__(
            angles, wires=counted_wires("MultiplexedRotation", wires, control=controls, target=1)
        )

    @property
    def resource_params(self) -> dict[str, Any]:
        return {"gate": self.hyperparameters["gate"], "controls": len(self.wires) - 1}

    def adjoint(self) -> "MultiplexedRotation":
        return MultiplexedRotation(-self.data[0], self.hyperparameters["gate"], self.wires)

    def projector_gates(self) -> list[BlockGate]:
        blocks = torch.from_numpy(_blocks(self.data[0], self.hyperparameters["gate"]))
        return [BlockGate(blocks.reshape(-1, *blocks.shape[-3:]), self.wires)]

    @staticmethod
    def compute_matrix(angles: Any, gate: str) -> NDArray[Any]:
        blocks = _blocks(angles, gate)
        count = blocks.shape[-3]
        spread = blocks[..., None, :] * np.eye(count)[:, None, :, None]
        return spread.reshape(*blocks.shape[:-3], 2 * count, 2 * count)

    def label(self, decimals: int | None = None, base_label: str | None = None, cache: Any = None) -> str:
        return base_label or f"Mux{self.hyperparameters['gate']}"


def _blocks(angles: Any, gate: str) -> NDArray[np.complex128]:
    """One 2×2 matrix for each angle."""
    half = np.asarray(angles, float)[..., None, None] / 2
    generator = np.array([[0, -1], [1, 0j]]) if gate == "RY" else np.diag([-1j, 1j])
    return np.cos(half) * np.eye(2) + np.sin(half) * generator


def gate_counts(gate: str, controls: int) -> dict[type, int]:
    return {ROTATIONS[gate]: 2**controls, qp.CNOT: 2**controls if controls else 0}


@lru_cache
def _gray_walk(controls: int) -> tuple[NDArray[np.int64], list[int]]:
    """The cyclic Gray code, and the control whose bit flips after each of its words."""
    words = np.arange(2**controls)
    words ^= words >> 1
    return words, [controls - int(flip).bit_length() for flip in words ^ np.roll(words, -1)]


def finishing_times(times: list[int]) -> list[int]:
    """Count circuit depth: map each wire's depth before a multiplexed rotation to its depth after it.

    Rotations and CNOTs alternate on the target without a gap, once every control is free in time. The control
    of bit value 2ᵇ is first used by CNOT number 2ᵇ, and last 2ᵇ CNOTs before the end. The most significant
    control is used by the final CNOT.
    """
    *controls, target = times
    if not controls:
        return [target + 1]
    leads = _POWERS[len(controls) : 0 : -1]
    end = max(target, 1 + max(map(operator.sub, controls, leads))) + 2 * leads[0]
    return [end, *[end - lead for lead in leads[1:]], end]


def walsh_turns(angles: Any) -> NDArray[np.float64]:
    """The turns that add up to ``angles[j]`` if turn k changes its sign with the parity of ``j & k``.

    This is the Walsh transform. A batch axis of ``angles`` comes last in the result.
    """
    turns = np.asarray(angles, float).T
    for place in range(len(turns).bit_length() - 1):
        low, high = turns.reshape(2**place, 2, -1).swapaxes(0, 1)
        turns = np.stack([low + high, low - high], 1).reshape(turns.shape) / 2
    return turns


@qp.register_resources(gate_counts)
def _rotations_and_cnots(angles: Any, wires: Wires, gate: str) -> None:
    """Each CNOT flips the sign of later rotations, so their angles are the Walsh transform of ``angles``."""
    *controls, target = wires
    words, flips = _gray_walk(len(controls))
    on_target, pairs = Wires([target]), [Wires([control, target]) for control in controls]
    for turn, flip in zip(walsh_turns(angles)[words], flips, strict=True):
        ROTATIONS[gate](turn, on_target)
        if controls:
            qp.CNOT(pairs[flip])


qp.add_decomps(MultiplexedRotation, _rotations_and_cnots)


@apply_operation.register
def _apply_whole(op: MultiplexedRotation, state: Any, is_state_batched: bool = False, **_: Any) -> Any:
    """The kernel for default.qubit, which would otherwise build a dense matrix on all the wires."""
    state = state if is_state_batched else state[None]
    axes = [wire + 1 for wire in op.wires]
    order = [0, *axes, *(axis for axis in range(1, state.ndim) if axis not in axes)]
    blocks = _blocks(op.data[0], op.hyperparameters["gate"])
    pairs = qp.math.reshape(qp.math.transpose(state, order), (len(state), blocks.shape[-3], 2, -1))
    turned = qp.math.matmul(qp.math.convert_like(blocks, pairs), qp.math.cast(pairs, "complex128"))
    result = qp.math.transpose(qp.math.reshape(turned, (-1, *state.shape[1:])), np.argsort(order).tolist())
    return result if is_state_batched or op.batch_size is not None else result[0]

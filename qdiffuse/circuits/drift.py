"""What the hopping layers share, whichever way the chain is encoded: their parameters K and H."""

from typing import Any

import numpy as np
import pennylane as qp

from qdiffuse.circuits.operation import StepOperation, counted_wires, parameter, qubits_for
from qdiffuse.circuits.recipes import Array, Places, Recipe, array, join
from qdiffuse.circuits.synthesis import block_unitary, diagonal_phases
from qdiffuse.dilation.chain import Chain


class DriftOperation(StepOperation):
    """An operation on ``width`` wires of a chain and on a system, whose parameters are K and perhaps H."""

    resource_keys = frozenset({"chain", "system", "diagonal", "hamiltonian"})

    def __init__(self, K: Any, H: Any, chain: Chain, width: int, wires: Any, diagonal: bool | None) -> None:
        diagonal = qp.math.ndim(K) == 1 if diagonal is None else diagonal
        axes = 1 if diagonal else 2
        params = [parameter(name, value, axes) for name, value in (("K", K), ("H", H)) if value is not None]
        size = params[0].shape[-1]
        if any(tuple(value.shape[-axes:]) != (size,) * axes for value in params):
            shapes = " and ".join(str(tuple(value.shape)) for value in params)
            raise ValueError(f"K and H must be square matrices or diagonals of one size, got {shapes}")
        wires = counted_wires(
            type(self).__name__, wires, chain=width, system=qubits_for("the size of K", size)
        )
        self._hyperparameters = {"chain": chain, "diagonal": diagonal}
        super().__init__(*params, wires=wires)

    @property
    def chain(self) -> Chain:
        return self.hyperparameters["chain"]

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return (1 if self.hyperparameters["diagonal"] else 2,) * len(self.data)

    @property
    def resource_params(self) -> dict[str, Any]:
        system = self.data[0].shape[-1].bit_length() - 1
        diagonal = self.hyperparameters["diagonal"] or system == 0
        return self.hyperparameters | {
            "system": system,
            "diagonal": diagonal,
            "hamiltonian": len(self.data) > 1,
        }


def hermitian(op: DriftOperation, index: int) -> Array:
    """K for index 0 and H for index 1. Gates exist only if it is Hermitian."""
    value, diagonal = array(op, index), op.hyperparameters["diagonal"]
    gap = np.abs(value - (value if diagonal else value.mT).conj()).max()
    if gap > 1e-6 * np.abs(value).max() + 1e-12:
        raise ValueError(f"{'KH'[index]} must be Hermitian, but differs from its adjoint by {gap:.2g}")
    return value.real if diagonal else value


def spectrum(op: DriftOperation, index: int) -> Array:
    """The eigenvalues of K or H: a diagonal as it stands, and else in the order of :func:`eigenvectors`."""
    value = hermitian(op, index)
    return value if op.hyperparameters["diagonal"] else np.linalg.eigvalsh(value)


def eigenvectors(op: DriftOperation) -> Array:
    return np.linalg.eigh(hermitian(op, 0))[1]


def in_eigenbasis(system: Places, middle: Recipe) -> Recipe:
    """Run a recipe that only reads the system's wires, with the system turned to K's eigenbasis."""
    enter = block_unitary([], system, lambda op: eigenvectors(op).mT.conj()[..., None, :, :], False, False)
    return join(enter, middle, enter.inverse())


def diagonal_hamiltonian(system: Places) -> Recipe:
    """exp(−iH) for a diagonal H. A system without wires has only a phase, which the first wire takes."""
    return diagonal_phases(system or [0], lambda op: -spectrum(op, 1).repeat(1 if system else 2, -1))


def evolution(hamiltonian: Array) -> Array:
    """exp(−i·hamiltonian), for each in a stack."""
    values, vectors = np.linalg.eigh(hamiltonian)
    return (vectors * np.exp(-1j * values)[..., None, :]) @ vectors.mT.conj()


def outer(weights: Array, values: Array) -> Array:
    """Angles for two registers of controls: ``weights`` for the first times ``values`` for the second."""
    return (weights[:, None] * values[..., None, :]).reshape(*values.shape[:-1], -1)

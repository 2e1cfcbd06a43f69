"""Reading coefficients that are PennyLane operators, as sums of Pauli words."""

from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pennylane as qp
import torch
from pennylane.pauli import PauliSentence, PauliWord

MOST_CHANNEL_WIRES = 6  # A weak step on w wires takes about 4**(w + 2) gates.


def is_operator(value: Any) -> bool:
    return isinstance(value, qp.operation.Operator | PauliSentence | PauliWord)


def sorted_wires(wires: Iterable[Any]) -> list[Any]:
    """The order in which wires index a state, the highest bit first. Numbers come before other labels."""
    distinct = set(wires)
    try:
        return sorted(distinct)
    except TypeError:
        return sorted(distinct, key=lambda wire: (0, wire) if isinstance(wire, Real) else (1, str(wire)))


class PauliTerms(NamedTuple):
    """A and each B_j at one time, and the wires that their operators name."""

    A: PauliSentence
    B: list[PauliSentence]
    wires: set[Any]

    @classmethod
    def of(cls, A: dict[str, Any], B: dict[str, Any]) -> "PauliTerms":
        """Check the values of A and of the channels, each under the label that an error calls it by.

        A is empty if it is a function that has not been called. A channel that is None is zero.
        """
        named = {label: value for label, value in (A | B).items() if value is not None or label in A}
        first = next((label for label, value in named.items() if is_operator(value)), "another coefficient")
        for label, value in named.items():
            if not is_operator(value):
                raise ValueError(
                    f"{label} must be a PennyLane operator, since {first} is one, got "
                    f"{type(value).__name__}: give all as operators (qp.pauli_decompose converts), or all as "
                    "matrices (qp.matrix)"
                )
        sentences = {label: _sentence(label, value) for label, value in named.items()}
        wires = {wire for value in named.values() for wire in value.wires}
        drift, *_ = [sentences[label] for label in A] or [PauliSentence()]
        return cls(drift, [sentences.get(label, PauliSentence()) for label in B], wires)

    def matrices(self, wires: list[Any]) -> tuple[Any, list[Any]]:
        """A and B as complex sparse matrices."""
        return sparse_matrix(self.A, wires), [sparse_matrix(one, wires) for one in self.B]


def sparse_matrix(sentence: PauliSentence, wires: list[Any]) -> Any:
    """Left to itself, PennyLane sums the words in a buffer of a gigabyte, which takes seconds."""
    terms = sentence or PauliSentence({PauliWord({}): 0j})
    return terms.to_mat(wires, "csr", buffer_size=1).astype(complex)


def _sentence(label: str, operator: Any) -> PauliSentence:
    """The operator's words with plain complex weights, without those of weight zero."""
    if operator.pauli_rep is None:
        raise ValueError(
            f"{label} must be a sum of Pauli words, but this {operator.name} has no pauli_rep: write it with "
            "qp.X, qp.Y, qp.Z and qp.I, or convert its small parts with qp.pauli_decompose"
        )
    weights = {}
    for word, weight in operator.pauli_rep.items():
        if isinstance(weight, torch.Tensor) and weight.requires_grad and torch.is_grad_enabled():
            raise ValueError(
                f"{label} has a weight that requires a gradient, which operators do not carry: give the "
                "coefficients as matrices, or call this under torch.no_grad()"
            )
        weights[word] = complex(weight)
    if not np.isfinite(list(weights.values())).all():
        raise ValueError(f"{label} must be finite, but a weight is NaN or infinite")
    return PauliSentence({word: weight for word, weight in weights.items() if weight})

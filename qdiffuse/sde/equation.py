"""A linear Itô SDE, and the checks on its coefficients."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import scipy.sparse
import torch
from torch import Tensor

from qdiffuse.base.checks import finite_array, require_memory


class Coefficients(NamedTuple):
    """An SDE at one time: ``(N, N)``, ``(J, N, N)``, ``(N,)`` and ``(J, N)``. An absent term is None."""

    A: Tensor
    B: Tensor | None
    D: Tensor | None
    C: Tensor | None

    @property
    def channels(self) -> int:
        return max(0 if term is None else len(term) for term in (self.B, self.C))


class LinearSDE:
    """dX = (A X + D) dt + Σ_j (B_j X + C_j) dW_j, with independent real Wiener processes W_j.

    Each coefficient is real or complex, and is an array, a tensor, a sparse matrix, or a function that
    takes the time as a float and returns one. Tensors are kept as given, so gradients reach them and an
    optimiser's updates are seen.

    Args:
        A: ``(N, N)``.
        B: A list of ``(N, N)`` matrices, one for each channel, or one ``(J, N, N)`` coefficient.
        D: ``(N,)``.
        C: A list of ``(N,)`` vectors, or one ``(J, N)`` coefficient whose rows are the channels. With
            both B and C the lists are equally long, and None stands for zero.
        scale: ``(N,)``, the typical size of each value, if they differ widely. The circuit then holds
            X/scale, which keeps ‖K‖ small. Starts and results stay in the units of X.

    >>> sde = LinearSDE([[-1.0]], B=[[[0.3]], None], C=[None, lambda t: [t]])
    >>> sde.at(2.0).C.tolist()
    [[0.0], [2.0]]
    """

    def __init__(self, A: Any, B: Any = None, D: Any = None, C: Any = None, *, scale: Any = None) -> None:
        self.A, self.B, self.D, self.C = A, _listed("B", B), D, _listed("C", C)
        self.scale = None if scale is None else finite_array("scale", scale)
        if self.scale is not None and (self.scale.ndim != 1 or self.scale.min() <= 0):
            raise ValueError(f"scale must be a flat list of numbers above 0, got {self.scale.tolist()}")
        self._read(None)

    @property
    def has_constant_noise(self) -> bool:
        return not (_varies(self.B) or _varies(self.C))

    @property
    def is_constant(self) -> bool:
        """Whether no coefficient is a function of time."""
        return self.has_constant_noise and not (callable(self.A) or callable(self.D))

    def at(self, t: float) -> Coefficients:
        """The checked coefficients at time ``t``, as dense tensors in double precision."""
        return Coefficients(*self._read(float(t)))

    def _read(self, t: float | None) -> list[Any]:
        """Evaluate and check the coefficients. Without a time, functions are left out."""
        A = _value("A", self.A, t, None)
        if A is not None and (A.ndim != 2 or A.shape[0] != A.shape[1]):
            raise ValueError(f"A must be a square matrix, got shape {tuple(A.shape)}")
        square, flat = (None, None) if A is None else (tuple(A.shape), (len(A),))
        if flat is not None and self.scale is not None and self.scale.shape != flat:
            raise ValueError(f"scale must have shape {flat} to match A, got {tuple(self.scale.shape)}")
        B, C = _channels("B", self.B, t, square, 2), _channels("C", self.C, t, flat, 1)
        if B is not None and C is not None and len(B) != len(C):
            raise ValueError(
                f"B and C must have one entry for each channel, but B has {len(B)} and C has {len(C)}: "
                "write None where a channel has no such term"
            )
        return [A, B, None if self.D is None else _value("D", self.D, t, flat), C]


def value_count(sde: Any, t: float) -> int:
    """Check that ``sde`` is an equation, and return its N."""
    if not isinstance(sde, LinearSDE):
        raise TypeError(f"sde must be a qdiffuse.LinearSDE, got {type(sde).__name__}")
    return len(sde.at(t).A)


def dense_array(name: str, value: Any, shape: tuple[int, ...] | None = None) -> Tensor:
    """Check a real or complex array that may be sparse, and return it dense."""
    if scipy.sparse.issparse(value) or (isinstance(value, Tensor) and value.layout != torch.strided):
        require_memory(
            f"{name} as a dense matrix", 32.0 * torch.Size(value.shape).numel(), "use fewer values"
        )
        value = value.to_dense() if isinstance(value, Tensor) else value.toarray()
    return finite_array(name, value, shape, real=False)


def _listed(name: str, channels: Any) -> Any:
    """Turn any collection of channels into a list, and one without channels into None."""
    if channels is None or callable(channels):
        return channels
    if hasattr(channels, "shape"):
        return None if tuple(channels.shape[:1]) == (0,) else channels
    if not isinstance(channels, Iterable):
        raise ValueError(f"{name} must be a list with one entry for each channel, got {channels!r}")
    return list(channels) or None


def _varies(channels: Any) -> bool:
    return callable(channels) or (isinstance(channels, list) and any(map(callable, channels)))


def _value(name: str, value: Any, t: float | None, shape: tuple[int, ...] | None) -> Tensor | None:
    if not callable(value):
        return dense_array(name, value, shape)
    return None if t is None else dense_array(f"{name}(t={t:g})", value(t), shape)


def _channels(
    name: str, value: Any, t: float | None, shape: tuple[int, ...] | None, axes: int
) -> Tensor | None:
    """Stack the channels of B or C, whose entries have ``axes`` axes."""
    label = name
    if callable(value):
        label, value = (name, None) if t is None else (f"{name}(t={t:g})", _listed(name, value(t)))
    if value is None:
        return None
    need = f"{label} must be a list with one {'matrix' if axes == 2 else 'vector'} for each channel"
    advice = f"write {name}=[{name}1] for a single channel"
    if not isinstance(value, list):
        whole = dense_array(label, value)
        if whole.ndim != axes + 1:
            raise ValueError(f"{need}, got shape {tuple(whole.shape)}: {advice}")
        if shape is not None and whole.shape[1:] != shape:
            raise ValueError(f"{need}, each of shape {shape}; got shape {tuple(whole.shape)}")
        return whole
    entries = {j: _value(f"{label}[{j}]", one, t, None) for j, one in enumerate(value) if one is not None}
    known = {j: entry for j, entry in entries.items() if entry is not None}
    for j, entry in known.items():
        if entry.ndim != axes:
            raise ValueError(f"{need}, but {label}[{j}] has shape {tuple(entry.shape)}: {advice}")
        if shape is not None and entry.shape != shape:
            raise ValueError(f"{label}[{j}] must have shape {shape} to match A, got {tuple(entry.shape)}")
    if shape is None:
        return None
    zero = next(iter(known.values()), torch.zeros((), dtype=torch.float64)).new_zeros(shape)
    return torch.stack([known.get(j, zero) for j in range(len(value))])

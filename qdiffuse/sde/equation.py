"""A linear Itô SDE, the checks on its coefficients, and the homogeneous form that a circuit needs."""

import math
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pennylane as qp
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor
from torch.nn.functional import pad

from qdiffuse.base.checks import finite_array, require_memory
from qdiffuse.base.files import fingerprint
from qdiffuse.dilation.linalg import centre, split_drift
from qdiffuse.sde.operators import PauliTerms, is_operator, sorted_wires
from qdiffuse.sde.system import System
from qdiffuse.sde.variation import Floats, chunks, landmarks

_PROBES = 17
_MOST_KEPT = 20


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
    """The linear Itô SDE dX = (A X + D) dt + Σ_j (B_j X + C_j) dW_j, for a vector X of N values.

    The W_j are J independent real Wiener processes, and each j is called a noise channel.

    Each coefficient is real or complex, and is an array, a tensor, a sparse matrix, a QuTiP ``Qobj``, or a
    function that takes the time as a float and returns one. Tensors are kept as given, so gradients reach
    them and an optimiser's updates are seen.

    A and each B_j may instead all be PennyLane operators that are sums of Pauli words, or functions that
    return those. X is then the state of their wires, in sorted order with the first as the highest bit.
    :func:`solve` and :func:`resources` build no matrix of that size. Such an SDE has no D, C or scale.

    Args:
        A: The drift matrix, ``(N, N)``.
        B: Multiplicative noise: a list of ``(N, N)`` matrices, one for each channel, or ``(J, N, N)``.
        D: The drift's term that does not depend on X, ``(N,)``.
        C: Additive noise: a list of ``(N,)`` vectors, one for each channel, or ``(J, N)``. If B is given too,
            the lists must be equally long, and None stands for zero.
        scale: ``(N,)``, the typical size of each value, if they differ widely. The circuit then holds
            X/scale, so that it needs fewer refreshes. Starts and results stay in the units of X.

    >>> sde = LinearSDE([[-1.0]], B=[[[0.3]], None], C=[None, lambda t: [t]])
    >>> sde.at(2.0).C.tolist()
    [[0.0], [2.0]]
    """

    def __init__(self, A: Any, B: Any = None, D: Any = None, C: Any = None, *, scale: Any = None) -> None:
        self.A, self.B, self.D, self.C = A, _listed("B", B), D, _listed("C", C)
        self.scale = None if scale is None else finite_array("scale", scale)
        if self.scale is not None and (self.scale.ndim != 1 or self.scale.min() <= 0):
            raise ValueError(f"scale must be a flat list of numbers above 0, got {self.scale.tolist()}")
        self._given_as_operators: bool | None = None
        if any(map(is_operator, (self.A, *(self.B if isinstance(self.B, list) else ())))):
            self._given_as_operators = True
            self.operators(None)
        else:
            self._read(None)

    @property
    def has_constant_noise(self) -> bool:
        return not (_varies(self.B) or _varies(self.C))

    @property
    def is_constant(self) -> bool:
        """Whether no coefficient is a function of time."""
        return self.has_constant_noise and not (is_function(self.A) or is_function(self.D))

    def at(self, t: float) -> Coefficients:
        """Evaluate and check the coefficients at time ``t``, as dense tensors in double precision."""
        if not self.holds_operators(t):
            return Coefficients(*self._read(float(t)))
        return self.as_matrices(sorted_wires(self.operators(t).wires)).at(t)

    def holds_operators(self, t: float) -> bool:
        """Whether the coefficients are PennyLane operators. The first call evaluates functions at ``t``."""
        if self._given_as_operators is None:
            A, B = self._labelled(float(t), noise=True)
            self._given_as_operators = any(map(is_operator, (A | B).values()))
        return self._given_as_operators

    def operators(self, t: float | None, noise: bool = True) -> PauliTerms:
        """Evaluate and check operators at time ``t``, or without a time those that are constant."""
        for name in ("D", "C", "scale"):
            if getattr(self, name) is not None:
                raise ValueError(
                    f"{name} cannot go with PennyLane operators as coefficients: leave it out, or give A and "
                    "B as matrices (qp.matrix)"
                )
        return PauliTerms.of(*self._labelled(t, noise))

    def as_matrices(self, wires: list[Any]) -> "LinearSDE":
        """The same SDE, with its operators as matrices on these wires."""
        require_memory(f"a matrix on {len(wires)} wires", 32.0 * 4.0 ** min(len(wires), 100), "use solve")
        matrices = lru_cache(1)(lambda t: self.operators(t).matrices(wires))
        if self.is_constant:
            return LinearSDE(*matrices(None))
        return LinearSDE(lambda t: matrices(t)[0], None if self.B is None else lambda t: matrices(t)[1])

    @qp.QueuingManager.stop_recording()
    def _labelled(self, t: float | None, noise: bool) -> tuple[dict[str, Any], dict[str, Any]]:
        """The values of A and of B's channels, under the labels that errors call them by."""

        def called(name: str, value: Any) -> dict[str, Any]:
            if not is_function(value):
                return {name: value}
            return {} if t is None else {f"{name}(t={t:g})": value(t)}

        channels: dict[str, Any] = {}
        for label, value in called("B", self.B if noise else None).items():
            value = _listed("B", value)
            for j, one in enumerate(value if isinstance(value, list) else ()):
                channels |= called(f"{label}[{j}]", one)
            if not isinstance(value, list | None):
                channels[label] = value
        return called("A", self.A), channels

    def over(self, times: Floats) -> Coefficients:
        """:meth:`at` for many times, along a new first axis. It has the length 1 for a constant term."""
        first, moments = self.at(times[0]), times.tolist()
        with suppress(ValueError):  # Plain arrays of one shape are checked all at once, which is far quicker.
            sources = (self.A, self.B, self.D, self.C)
            found = [[_called(source, t) for source in sources] for t in moments]
            return Coefficients._make(map(_stacked, sources, zip(*found, strict=True), first))
        each = [self.at(t) for t in moments]
        for t, one in zip(moments, each, strict=True):
            require_shapes(one, len(first.A), first.channels, t)
        return Coefficients._make(map(_filled, zip(*each, strict=True)))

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


def checked_sde(sde: Any) -> LinearSDE:
    if not isinstance(sde, LinearSDE):
        raise TypeError(f"sde must be a qdiffuse.LinearSDE, got {type(sde).__name__}")
    return sde


def require_shapes(found: Coefficients, values: int, channels: int, t: float) -> None:
    if (len(found.A), found.channels) != (values, channels):
        raise ValueError(
            f"A, B and C must keep their shapes, but (N, channels) changes from "
            f"{values, channels} to {len(found.A), found.channels} at t={t:g}"
        )


def is_qobj(value: Any) -> bool:
    """Whether this is a QuTiP ``Qobj``. Whoever made one has imported QuTiP."""
    return isinstance(value, getattr(sys.modules.get("qutip"), "Qobj", ()))


def is_function(value: Any) -> bool:
    """Whether a coefficient is a function of time. Some matrices can be called too, on a vector."""
    return callable(value) and not (is_qobj(value) or isinstance(value, LinearOperator))


def dense_array(name: str, value: Any, shape: tuple[int, ...] | None = None) -> Tensor:
    """Check a real or complex array that may be sparse or QuTiP's, and return it dense. A ket is flat."""
    if is_operator(value):
        raise ValueError(
            f"{name} must hold numbers here, got a PennyLane operator: those can only be A and B, and then "
            "all of them at all times"
        )
    if isinstance(value, list | tuple) and any(map(is_qobj, value)):
        value = [dense_array(f"{name}[{k}]", one) for k, one in enumerate(value)]
    sparse_tensor = isinstance(value, Tensor) and value.layout != torch.strided
    if sparse_tensor or scipy.sparse.issparse(value) or callable(value) != is_function(value):
        require_memory(f"{name} as a dense matrix", 32.0 * math.prod(value.shape), "use fewer values")
        if is_qobj(value):
            value = value.full()[:, 0] if value.shape[1] == 1 < value.shape[0] else value.full()
        elif isinstance(value, LinearOperator):
            value = value @ np.eye(value.shape[1])
        else:
            value = value.to_dense() if sparse_tensor else value.toarray()
    return finite_array(name, value, shape, real=False)


def _called(source: Any, t: float) -> Any:
    """What the functions in a coefficient return at ``t``. Arrays are copied, as a function may reuse one."""
    if isinstance(source, list):
        return [_called(one, t) if callable(one) else None for one in source] if _varies(source) else None
    value = source(t) if is_function(source) else None
    return value.clone() if isinstance(value, Tensor) else value if value is None else np.array(value)


def _stacked(source: Any, values: Any, like: Tensor | None) -> Tensor | None:
    """Stack what :func:`_called` gave. ``like`` is the coefficient at the first time."""
    if not _varies(source):
        return None if like is None else like[None]
    if like is None:
        raise ValueError("a function that is None at some times is read time by time")
    if is_function(source):
        return finite_array("values", list(values), (len(values), *like.shape), real=False)
    entries = [
        _stacked(one if is_function(one) else None, column, entry)
        for one, column, entry in zip(source, zip(*values, strict=True), like, strict=True)
    ]
    return torch.stack(torch.broadcast_tensors(*entries), 1)


def _filled(terms: Any) -> Tensor | None:
    """Stack one coefficient's values, with zeros for the times at which it is absent."""
    like = next((term for term in terms if term is not None), None)
    return None if like is None else torch.stack([0 * like if term is None else term for term in terms])


def _listed(name: str, channels: Any) -> Any:
    """Turn any collection of channels into a list, and one without channels into None."""
    if channels is None or callable(channels):
        return channels
    if is_operator(channels):  # A sum can be iterated over, but its terms are not channels.
        raise ValueError(
            f"{name} must be a list with one entry for each channel, got one operator: write {name}=[{name}1]"
        )
    if hasattr(channels, "shape"):
        return None if tuple(channels.shape[:1]) == (0,) else channels
    if not isinstance(channels, Iterable):
        raise ValueError(f"{name} must be a list with one entry for each channel, got {channels!r}")
    return list(channels) or None


def _varies(channels: Any) -> bool:
    return is_function(channels) or (isinstance(channels, list) and any(map(is_function, channels)))


def _value(name: str, value: Any, t: float | None, shape: tuple[int, ...] | None) -> Tensor | None:
    if not is_function(value):
        return dense_array(name, value, shape)
    return None if t is None else dense_array(f"{name}(t={t:g})", value(t), shape)


def _channels(
    name: str, value: Any, t: float | None, shape: tuple[int, ...] | None, axes: int
) -> Tensor | None:
    """Stack the channels of B or C, whose entries have ``axes`` axes."""
    label = name
    if is_function(value):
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


class SplitTerms(NamedTuple):
    """A homogeneous SDE at one time, with H and K of :func:`split_drift`. B is ``(channels, size, size)``."""

    A: Tensor
    B: Tensor
    H: Tensor
    K: Tensor


class HomogeneousSDE(System):
    """An SDE rewritten without D and C, as dY = AY dt + Σ B_j Y dW_j, since a circuit is linear in its state.

    Y is X/scale, followed if need be by a constant u, the unit. D/u and C_j/u become the last columns of A
    and B_j. u is about as large as the start and as what D and C can add, so those columns add little to ‖K‖.
    It is a power of two, so that a small change of the coefficients leaves it alone, as gradients need.

    Args:
        sde: The equation.
        starts: ``(rows, N)``, values of the size that X starts with. A circuit cannot hold a state of
            zero, so a row of zeros brings in the constant too.
        first: The first time.
        last: The last time.
    """

    def __init__(self, sde: LinearSDE, starts: Tensor, first: float, last: float) -> None:
        times = torch.linspace(first, last, 1 if sde.is_constant else _PROBES, dtype=torch.float64)
        probes = [sde.at(t) for t in times.tolist()]
        terms = [starts, *(term for probe in probes for term in probe if term is not None)]
        A, _, D, C = probes[0]
        self.sde, self.values = sde, len(A)
        self.channels = probes[0].channels
        self.requires_grad = any(term.requires_grad for term in terms)
        self.dtype = torch.complex128 if any(term.is_complex() for term in terms) else torch.float64
        self.device = next((term.device for term in terms if not term.is_cpu), starts.device)
        self.scale = (torch.ones(len(A)) if sde.scale is None else sde.scale).to(self.device, torch.float64)

        if D is not None or C is not None or not starts.any(-1).all():
            sizes = [self._largest(starts)]
            sizes += [self._largest(one.D) * (last - first) for one in probes if one.D is not None]
            sizes += [
                self._largest(one.C) * math.sqrt(len(one.C) * (last - first))
                for one in probes
                if one.C is not None
            ]
            self.unit = 2.0 ** math.ceil(math.log2(max(sizes) or 1.0) - 0.25)
        self.size = self.values + (self.unit is not None)
        self._kept: dict[int, SplitTerms] = {}
        self._first, self._last = first, last
        self.is_constant, self.has_constant_noise = sde.is_constant, sde.has_constant_noise

    def _largest(self, vectors: Tensor) -> float:
        return torch.linalg.vector_norm(vectors.to(self.device) / self.scale, dim=-1).max().item()

    def at(self, t: float) -> SplitTerms:
        """The equation at time ``t``. Recent results are reused for a time that is equal up to rounding."""
        key = 0 if self.sde.is_constant else round((t - self._first) / (self._last - self._first) * 2**44)
        if key not in self._kept:
            if len(self._kept) == _MOST_KEPT:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = self._terms(min(t, self._last))  # Rounding must not carry t past ts[-1].
        return self._kept[key]

    def _terms(self, t: float) -> SplitTerms:
        A, B, D, C = coefficients = self.sde.at(t)
        require_shapes(coefficients, self.values, self.channels, t)
        drift, noise = self._joined(A, D, ()), self._joined(B, C, (self.channels,))
        stacked = noise.flatten(0, 1)
        return SplitTerms(drift, noise, *split_drift(drift + stacked.mH @ stacked / 2))

    def over(self, times: Floats) -> tuple[Tensor, Tensor]:
        """A and B at each time, ``(times, size, size)`` and ``(times, channels, size, size)``."""
        A, B, D, C = self.sde.over(times)
        return self._joined(A, D, (len(times),)), self._joined(B, C, (len(times), self.channels))

    def hops(self, times: Floats, spans: Floats) -> Tensor:
        """exp((K − iH)·span) for each time and span."""
        A, B = self.over(times)
        drift = A + B.flatten(1, 2).mH @ B.flatten(1, 2) / 2
        return torch.linalg.matrix_exp(drift * torch.as_tensor(spans, device=A.device)[:, None, None])

    @cached_property
    @torch.no_grad()
    def landmarks(self) -> Floats:
        """Times that lie close together wherever a coefficient changes quickly; see :func:`landmarks`."""
        if self.is_constant:
            return np.array([self._first, self._last])
        vector = torch.arange(self.values, dtype=torch.float64, device=self.device).square().add(1).sqrt()

        def numbers(times: Floats) -> Floats:
            """A matrix is known by its product with one vector."""
            rows = []
            for part in chunks(len(times), 64.0 * (1 + self.channels) * self.size**2):
                A, B = self.over(times[part])
                terms = torch.cat([A[:, None], B], 1)
                rows.append(torch.cat([terms[..., : self.values] @ vector.to(terms), terms[..., -1]], 1))
            return torch.cat(rows).flatten(1).numpy(force=True).view(float)

        return landmarks(numbers, self._first, self._last)

    def _joined(self, matrix: Tensor | None, column: Tensor | None, lead: tuple[int, ...]) -> Tensor:
        whole = torch.zeros(*lead, self.size, self.size, dtype=self.dtype, device=self.device)
        if not whole.is_complex() and any(one is not None and one.is_complex() for one in (matrix, column)):
            raise ValueError("a coefficient that is complex at some times must be complex at all times")
        if matrix is not None:
            ratios = self.scale / self.scale[:, None]
            whole[..., : self.values, : self.values] = matrix.to(self.device) * ratios
        if column is not None and self.unit is not None:
            whole[..., : self.values, -1] = column.to(self.device) / (self.scale * self.unit)
        return whole

    def spectrum(self, t: float) -> tuple[float, float]:
        _, shift, norm = centre(self.at(t).K, diagonal=False)
        return shift.item(), norm.item()

    def identity(self, times: Floats) -> Iterator[object]:
        yield self.scale
        yield from (fingerprint(*self.sde.at(t)) for t in times)

    def encode(self, x: Tensor) -> Tensor:
        y = super().encode(x) / self.scale
        return y if self.unit is None else pad(y, (0, 1), value=self.unit)

    def decode(self, y: Tensor) -> Tensor:
        x = y[..., : self.values] * self.scale
        return x if self.dtype.is_complex else x.real

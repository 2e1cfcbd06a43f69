"""Class labels: whole numbers or text outside, indices inside."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qdiffuse.base.checks import listed, whole_number

Label = int | str


def _as_list(labels: Any) -> list[Label]:
    array = np.asarray(labels.detach().cpu() if isinstance(labels, Tensor) else labels, dtype=object)
    if array.ndim > 1:
        raise ValueError(f"labels must be one label or a flat list of them, got shape {array.shape}")
    found: list[Label] = []
    for place, label in enumerate(array.reshape(-1).tolist()):
        if isinstance(label, str):
            found.append(str(label))
        elif isinstance(label, int | float | np.number | np.bool_) and _is_whole(label):
            found.append(int(label))
        else:
            raise ValueError(f"labels must be whole numbers or text, got {label!r} at index {place}")
    return found


def _is_whole(number: Any) -> bool:
    return abs(number) < 2.0**63 and number == int(number.real)


def labels_from_text(texts: Sequence[str]) -> NDArray:
    """Whole numbers if every label is written just as one would be, so ``007`` and ``1.0`` stay text."""
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) for text in set(texts)):
        return np.array([int(text) for text in texts])
    return np.array(texts, dtype=object)


def find_classes(labels: Any) -> tuple[Label, ...]:
    """The distinct labels, sorted."""
    classes = set(_as_list(labels))
    if len({type(label) for label in classes}) > 1:
        raise ValueError("labels must be all whole numbers or all text, got a mix")
    return tuple(sorted(classes))


def label_indices(labels: Any, classes: Sequence[Label] | None, n: int) -> Tensor:
    """The place of each label in ``classes``, ``(n,)``. One label stands for all n; ``"3"`` names class 3."""
    if classes is None:
        raise ValueError("labels were given, but this model has none: it was made without labels")
    given = _as_list(labels)
    if len(given) != n and np.ndim(labels) > 0:
        raise ValueError(f"labels must be one label, or one for each of the {n} samples; got {len(given)}")
    places = {str(label): place for place, label in enumerate(classes)}
    for label in given:
        if str(label) not in places:
            raise ValueError(f"unknown label {label!r}; this model knows {listed(classes)}")
    return torch.tensor([places[str(label)] for label in given]).expand(n)


def label_tensor(indices: Tensor, classes: Sequence[Label]) -> Tensor:
    """The labels themselves if they are numbers. Text cannot sit in a tensor, and stays as indices."""
    return indices if isinstance(classes[0], str) else torch.tensor(classes, device=indices.device)[indices]


def ordered_classes(classes: Any) -> tuple[Label, ...]:
    """The labels 0 to ``classes`` − 1, or a list of distinct labels in its own order."""
    if np.ndim(classes) == 0:
        return tuple(range(whole_number("classes", classes)))
    if not 0 < len(find_classes(classes)) == len(classes):
        raise ValueError(f"classes must be one or more distinct labels, got {classes!r}")
    return tuple(_as_list(classes))

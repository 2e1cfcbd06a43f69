"""What a model asks of its score."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor, nn


class Score(nn.Module, ABC):
    """The gradient of the log density of α·x₀ + σ·ε, where x₀ is the data after :meth:`DataSpace.encode`.

    Attributes:
        kind: The name under which checkpoints store the class.
        class_weights: How often each class occurs. A score without labels has one class.
    """

    kind: ClassVar[str]
    class_weights: Tensor

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.register_buffer("class_weights", torch.full((classes,), 1 / classes, dtype=torch.float64))

    @abstractmethod
    def forward(self, x: Tensor, alpha: Tensor, sigma: Tensor, classes: Tensor | None = None) -> Tensor:
        """The score at ``x``, ``(n, size)``. α, σ and the class indices are ``(n,)``."""

    @abstractmethod
    def config(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON values."""

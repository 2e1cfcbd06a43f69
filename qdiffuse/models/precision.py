"""Casting a model to a smaller type, without a change to what its numbers mean."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn


class FixedPrecision(nn.Module):
    """A module whose own buffers keep their types under ``half()``, ``float()`` and ``to(dtype)``.

    They hold units, frequencies and indices, and not weights: half precision ends at 65,504, and has three
    digits. They still follow the module to another device. Parameters and submodules are cast as usual.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        before = dict(self.named_buffers(recurse=False))
        super()._apply(fn, recurse)
        for name, buffer in self.named_buffers(recurse=False):
            if buffer.dtype != before[name].dtype:
                self._buffers[name] = before[name].to(buffer.device)
        return self

"""A short name for a piece of work, by which its saved parts are known again."""

import hashlib

import torch
from torch import Tensor


def fingerprint(*parts: object) -> str:
    """A digest of tensors, by their shapes and values, and of anything else by its ``repr``."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor):
            digest.update(repr((part.shape, part.dtype)).encode())
            digest.update(part.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().tobytes())
        else:
            digest.update(repr(part).encode())
    return digest.hexdigest()

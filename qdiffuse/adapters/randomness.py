"""Noticing a network whose output depends on more than its inputs, so that a seed does not fix a sample.

Sampling puts a module into evaluation mode. It cannot do so for a module that a function merely calls.
"""

import inspect
import pickle
import random
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from qdiffuse.base.warnings import warn

_DEPTH = 3  # How many functions and objects deep to look.
_NUMPY = (np.random.Generator, np.random.RandomState)


@contextmanager
def watched(net: Any) -> Iterator[None]:
    """Warn if a call of ``net`` inside the block draws random numbers, or mixes the samples of its batch."""
    used = list(_used_by(net, _DEPTH))
    before = _random_states(used)
    yield
    if _random_states(used) != before:
        warn(
            "the network draws random numbers of its own, as dropout does in training mode, so one seed "
            "gives different samples: call .eval() on each module that it uses"
        )
    layers = (layer for one in used if isinstance(one, nn.Module) for layer in one.modules())
    if any(isinstance(layer, _BatchNorm) and layer.training for layer in layers):
        warn(
            "the network uses batch normalisation in training mode, so each sample depends on the others in "
            "its batch: call .eval() on each module that it uses"
        )


def _used_by(thing: Any, depth: int) -> Iterator[Any]:
    """The thing, and the objects that its code can reach by name."""
    yield thing
    parts: list[Any] = []
    if isinstance(thing, partial):
        parts = [thing.func, *thing.args, *thing.keywords.values()]
    elif inspect.ismethod(thing):
        parts = [thing.__self__]
    elif inspect.isfunction(thing):
        with suppress(ValueError):  # A variable of the closure may not be assigned yet.
            names = inspect.getclosurevars(thing)
            parts = [*names.nonlocals.values(), *names.globals.values(), *(thing.__defaults__ or ())]
    elif not (inspect.ismodule(thing) or inspect.isclass(thing)):
        parts = list(getattr(thing, "__dict__", {}).values())
    for part in parts if depth else ():
        yield from _used_by(part, depth - 1)


def _random_states(used: list[Any]) -> list[Any]:
    """Of the global generators, and of those among the objects."""
    generators = [torch.default_generator, *torch.cuda.default_generators]
    generators += [one for one in used if isinstance(one, torch.Generator)]
    return [
        random.getstate(),
        pickle.dumps([np.random.mtrand._rand, *(one for one in used if isinstance(one, _NUMPY))]),
        *(generator.get_state().tolist() for generator in generators),
    ]

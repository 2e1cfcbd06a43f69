"""Sample diffusion models and solve linear SDEs through dilated quantum circuits.

The public names are listed in ``__init__.pyi`` and load on first use, so importing the package costs
neither torch nor PennyLane.
"""

from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec

import lazy_loader

_load, _, _names = lazy_loader.attach_stub(__name__, __file__)

# Without its extra, the scheduler is not listed, so that `from qdiffuse import *` and help() work.
__all__ = [name for name in _names if name != "CircuitScheduler"]
with suppress(ImportError, ValueError):
    __all__ = _names if find_spec("diffusers") else __all__


def __getattr__(name: str) -> object:
    if (
        name == "SchedulerMixin"
    ):  # diffusers looks for this here, when it opens a pipeline with our scheduler.
        return import_module("diffusers").SchedulerMixin
    return _load(name)


def __dir__() -> list[str]:
    return list(__all__)

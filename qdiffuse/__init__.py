"""Sample diffusion models and solve linear SDEs through dilated quantum circuits.

The public names are listed in ``__init__.pyi`` and load on first use, so importing the package costs
neither torch nor PennyLane.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

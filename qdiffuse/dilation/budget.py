"""The chain's error over a whole run of many segments."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from qdiffuse.dilation.chain import Chain
from qdiffuse.dilation.design import design_chain

_ROUNDING = 1e-14  # Shorter hops cannot lower an error this small.


def chain_for_run(tolerance: float, length: float, readout: str) -> Chain:
    """Design a chain, and shorten its reach until a run with ∫‖K‖dt = ``length`` meets ``tolerance``.

    The error of a segment falls as a high power of its length, so a few more refreshes buy many digits.

    >>> chain = chain_for_run(1e-4, 100.0, "mode")
    >>> chain.sites, 100 / chain.reach * chain.error(chain.reach) < 1e-4
    (16, True)
    """
    chain = design_chain(tolerance)
    reach = chain.reach
    while chain.error(reach, readout) > max(tolerance / (math.ceil(length / reach) or 1), _ROUNDING):
        reach *= 0.95
    return replace(chain, reach=reach)


def run_error(chain: Chain, lengths: Iterable[float], readout: str) -> float:
    """The sum of the worst relative errors of segments with the given ∫‖K‖dt."""
    counts = Counter(float(f"{length:.3g}") for length in lengths)
    return sum(count * chain.error(length, readout) for length, count in counts.items())

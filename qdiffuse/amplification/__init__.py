"""Amplitude amplification and estimation, as circuits around the operations of a step."""

from qdiffuse.amplification.estimation import GrowthEstimate, estimate_growth
from qdiffuse.amplification.methods import Amplified, fixed_point, linear, oblivious
from qdiffuse.amplification.segment import Segment
from qdiffuse.amplification.settings import Settings

__all__ = [
    "Amplified",
    "GrowthEstimate",
    "Segment",
    "Settings",
    "estimate_growth",
    "fixed_point",
    "linear",
    "oblivious",
]

"""Amplitude amplification and estimation, as circuits around the operations of a step."""

from qdiffuse.amplification.estimation import GrowthEstimate, estimate_growth
from qdiffuse.amplification.methods import Amplified, fixed_point, linear, oblivious
from qdiffuse.amplification.polynomial import Settings
from qdiffuse.amplification.segment import Segment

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

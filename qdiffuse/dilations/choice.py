"""The list of dilations, and the choice among them."""

from qdiffuse.base.checks import one_of, positive_number
from qdiffuse.circuits.circuit import Dilation
from qdiffuse.dilations.compact.affine import CompactDilation
from qdiffuse.dilations.paper.chain import Chain, choose_chain
from qdiffuse.dilations.paper.steps import PaperDilation

DILATIONS = ("paper", "compact")
_UNITS = (0.1, 1000.0)  # Outside these, rounding or the shots take all digits.


def choose_dilation(
    name: str, chain: Chain | None = None, tolerance: float | None = None, unit: float | None = None
) -> Dilation:
    """The dilation of that name. Refuse the options that belong to another."""
    one_of("dilation", name, DILATIONS)
    if name == "paper":
        if unit is not None:
            raise ValueError("unit belongs to the compact dilation: leave it out, or use dilation='compact'")
        return PaperDilation(choose_chain(chain, tolerance), own_chain=chain is not None)
    if chain is not None or tolerance is not None:
        raise ValueError(
            f"{'tolerance' if chain is None else 'chain'} does not apply to dilation='compact', whose steps "
            "are exact: leave it out, or use dilation='paper'"
        )
    if unit is not None and not _UNITS[0] <= positive_number("unit", unit) <= _UNITS[1]:
        raise ValueError(f"unit must lie between {_UNITS[0]:g} and {_UNITS[1]:g}, got {unit!r}")
    return CompactDilation(None if unit is None else float(unit))

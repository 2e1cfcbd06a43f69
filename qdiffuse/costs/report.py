"""What :func:`qdiffuse.resources` returns."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from qdiffuse.dilation.chain import Chain


@dataclass(frozen=True)
class Costs:
    """The cost of one sample or path in one form. Counts leave out the readout of the system.

    Attributes:
        circuits: The circuits that run one after the other, with a readout after each.
        qubits: The width of a circuit.
        gates: The one- and two-qubit gates in one shot of every circuit.
        two_qubit_gates: The CNOTs among them.
        depth: The layers of the deepest circuit, with all wires connected. A measurement takes a layer.
        measurements: The postselected measurements in one shot of every circuit.
        log_success: The natural log of the probability that all of those succeed.
        shots: The ``shots=`` that is forecast to meet the error, or None for an SDE. It may be ``math.inf``.
    """

    circuits: int
    qubits: int
    gates: int
    two_qubit_gates: int
    depth: int
    measurements: int
    log_success: float
    shots: float | None

    @property
    def success_probability(self) -> float:
        """``exp(log_success)``, which is 0 below the range of floats."""
        return math.exp(self.log_success)

    @property
    def total_shots(self) -> float | None:
        """All shots of a sample. Each circuit is read in two settings."""
        return None if self.shots is None else 2 * self.circuits * self.shots


@dataclass(frozen=True)
class Resources(Costs):
    """The :class:`Costs` of the form with mid-circuit postselection, those of the others, and the cost sums.

    Attributes:
        stepwise: The costs with one circuit for each refresh, or None for an SDE.
        amplified: The costs with linear amplification, or None for an SDE.
        error: The root-mean-square error that ``shots`` aims at, in units of ``model.space.scale``.
        chain: The chain.
        growth_factors: g_m = ‖M_m ψ‖²/‖ψ‖² for each segment of this sample or path.
        gamma: Γ = Σ 1/√g_m over the growth of the second moment's trace, for Algorithm I. It is None for a
            score network, whose second moment obeys no linear equation.
    """

    stepwise: Costs | None
    amplified: Costs | None
    error: float | None
    chain: Chain
    growth_factors: Tensor = field(repr=False, compare=False)
    gamma: float | None

    @property
    def gamma_1(self) -> float:
        """Γ₁ = Σ 1/√g_m over :attr:`growth_factors`, for Algorithm II."""
        return float(self.growth_factors.rsqrt().sum())

    @property
    def gamma_2(self) -> float:
        """Γ₂ = Σ 1/g_m."""
        return float(self.growth_factors.reciprocal().sum())

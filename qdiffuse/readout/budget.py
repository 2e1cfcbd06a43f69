"""What shots will buy, before any is spent, and the choice of a form that they can afford."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from qdiffuse.base.checks import positive_number

_LEAST_WHOLE_WEIGHT = 1e-3  # Below this, a readout after each step buys the same error far more cheaply.
# Noisy ratios are larger than true ones, so a circuit that starts from them finds flag 1 less often, and is
# read worse still. A forecast variance V thus becomes V/(1 − V/2), which at this V swamps the ratios.
_MOST_VARIANCE = 2 / 3


@dataclass(frozen=True)
class ShotBudget:
    """The forecast for one sample. Shots are those of each circuit, and a count may be ``math.inf``.

    Attributes:
        log_weight: The log probability that a shot is accepted and ends on flag 1, in the worst readout.
        log_counting: The log of the fewest shots with which every readout has enough counts to go by.
        log_variance: The log of the mean variance of the final values, for one shot a circuit.
        log_fed_variance: The same for ratios that are read out and fed into a further circuit, where it is
            largest. Too large a one spoils all later readouts.
        log_success: The log probability that one shot of each circuit is accepted.
    """

    log_weight: float
    log_counting: float
    log_variance: float
    log_fed_variance: float
    log_success: float

    @property
    def least_shots(self) -> float:
        """The fewest shots with which the run is not refused."""
        return _rounded_up(max(self.log_counting, self.log_fed_variance - math.log(_MOST_VARIANCE)))

    def shots_for(self, error: float) -> float:
        """The shots for this root-mean-square error in the runs' units, and at least :attr:`least_shots`."""
        log_shots = self.log_variance - 2 * math.log(positive_number("error", error))
        return max(self.least_shots, _rounded_up(log_shots))


def affordable_form(budgets: Mapping[str, ShotBudget], shots: int, can_be_cut: bool) -> str:
    """The first form whose shots are accepted often enough, or else the last. Refuse too few shots."""
    for form, budget in budgets.items():
        if shots >= budget.least_shots and budget.log_weight >= math.log(_LEAST_WHOLE_WEIGHT):
            return form
    if shots >= (least := budget.least_shots):
        return form
    need = f"{least:,}" if least < 1e12 else f"{min(least, 1e304):.1e}"
    counts = shots * math.exp(budget.log_weight)
    cause = (
        f"one of its circuits expects only {counts:.3g} accepted shots to take its scale from"
        if least == _rounded_up(budget.log_counting)
        else "the errors of its readouts would add up to the size of the values"
    )
    raise ValueError(
        f"shots must be at least {need} for this run in the {form} form, got {shots:,}: {cause}"
        + (". Or use form='stepwise'" if can_be_cut and form != "stepwise" else "")
    )


def _rounded_up(log_count: float) -> float:
    count = math.exp(log_count) if log_count < 700 else math.inf
    return math.ceil(count) if count < 2**53 else count

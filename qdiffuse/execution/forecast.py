"""What shots will buy, before any is spent: how many are accepted, and the error that they leave.

The forecast follows one run's values classically. At each readout it asks what uncertainty the counts
would be given, and carries that through the later steps.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch

from qdiffuse.base.checks import positive_number
from qdiffuse.execution.flagged import FlaggedRun
from qdiffuse.readout.ratios import Uncertainty, expected_uncertainty

_LEAST_COUNTS = 25  # Fewer leave the scale of a readout uncertain by more than a fifth.
_LEAST_OWN_COUNTS = 5  # For each value, where it is read from its own counts alone.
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


@torch.no_grad()
def shot_budget(runs: Sequence[FlaggedRun], stepwise: bool) -> ShotBudget:
    """Forecast the runs of one sample or path, each a batch of one, read out whole or after each stage.

    An error is carried through the gains of all later steps. What a score network makes of it is not known.
    """
    # The uncertainty is held times the least weight so far, which may be too small for a float.
    uncertainty = Uncertainty.independent(torch.zeros(1, runs[0].size, dtype=torch.float64))
    log_least, log_counting, log_fed, log_scale, log_success = 0.0, -math.inf, -math.inf, 0.0, 0.0
    for run in runs:
        ratios, uncertainty = run.ratios.cpu(), uncertainty.carried(1 / run.first_unit)
        counts = max(run.size * (1 if run.even_reference else _LEAST_OWN_COUNTS), _LEAST_COUNTS)
        for place, part in enumerate(run.parts(stepwise)):
            part, scale = part.restarted(ratios)
            uncertainty, log_scale = uncertainty.carried(1 / scale), log_scale + math.log(scale)
            if place:
                log_fed = max(log_fed, float(uncertainty.variances.mean().log()) - log_least)
            gain, offset = part.ratio_map()
            mixes = gain.ndim == 3
            ratios = ((gain @ part.ratios[0]) if mixes else gain * part.ratios) + offset
            log_weights = part.log_flag_weights(exact=not stepwise)  # Over one stage, its error is too small.
            log_weight, log_before = float(log_weights.logsumexp(-1)), log_least
            log_least, log_scale = min(log_least, log_weight), log_scale + part.log_shift()
            log_counting = max(log_counting, math.log(counts) - log_weight)
            log_success += float((log_weights + ratios.abs().square().log1p()).logsumexp(-1))
            fresh = expected_uncertainty(ratios, log_weights, run.even_reference)
            fresh = fresh.carried(math.exp((log_least - log_weight) / 2))
            uncertainty = uncertainty.carried(gain * math.exp((log_least - log_before) / 2))
            uncertainty += fresh if mixes else Uncertainty.independent(fresh.variances)
        uncertainty = uncertainty.carried(run.last_unit)
    log_variance = float(uncertainty.variances.mean().log()) + 2 * log_scale - log_least
    return ShotBudget(log_least, log_counting, log_variance, log_fed, log_success)


def affordable_form(budgets: Mapping[str, ShotBudget], shots: int) -> str:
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
        + ("" if form == "stepwise" else ". Or use form='stepwise'")
    )


def _rounded_up(log_count: float) -> float:
    count = math.exp(log_count) if log_count < 700 else math.inf
    return math.ceil(count) if count < 2**53 else count

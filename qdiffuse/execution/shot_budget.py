"""Forecasts of what shots buy: how many are accepted, and the error that they leave.

A readout takes two circuits of ``shots`` each. If a shot is accepted and ends on flag 1 with probability w,
the ratio r = x/u of each of N values is read with the variance (N(1 + r²)/4 + r²(1 − 2w)) / (w·shots).
The forecast follows the values classically, at the cost of a few passes over them a step.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from qdiffuse.base.checks import one_of, positive_number
from qdiffuse.circuits.affine import AffineRun
from qdiffuse.circuits.circuit import Circuit
from qdiffuse.execution.referenced import linear_map, log_reference_weight, parts
from qdiffuse.execution.stages import stages

SHOT_FORMS = ("measure", "stepwise")
_LEAST_COUNTS = 25  # Fewer leave the scale of a readout uncertain by more than a fifth.
_LEAST_WHOLE_WEIGHT = 1e-3  # Below this, a readout after each step buys the same error far more cheaply.
# Errors that are prepared again crowd out flag 1, which enlarges the next ones: a forecast variance V of the
# ratios becomes V/(1 − V/2). At this V, that is as large as the ratios themselves.
_MOST_VARIANCE = 2 / 3


@dataclass(frozen=True)
class ShotBudget:
    """The forecast for one sample. ``shots`` are those of each circuit, and a count may be ``math.inf``.

    Attributes:
        size: The number of values.
        log_weight: The log probability that a shot is accepted and ends on flag 1, in the worst readout.
        log_variance: The log of the mean variance of the final values, for one shot a circuit.
        log_fed_variance: The same for the least certain ratios that a circuit starts from.
    """

    size: int
    log_weight: float
    log_variance: float
    log_fed_variance: float

    @property
    def least_shots(self) -> float:
        """The fewest shots with which the run is not refused."""
        stable = _rounded_up(self.log_fed_variance - math.log(_MOST_VARIANCE))
        return max(stable, least_shots(self.size, self.log_weight))

    def shots_for(self, error: float) -> float:
        """The shots for this root-mean-square error in the runs' units, and at least :attr:`least_shots`."""
        log_shots = self.log_variance - 2 * math.log(positive_number("error", error))
        return max(self.least_shots, _rounded_up(log_shots))


def least_shots(size: int, log_weight: float) -> float:
    """The shots at which a readout expects one accepted shot on flag 1 for each value, and 25 in all."""
    return _rounded_up(math.log(max(size, _LEAST_COUNTS)) - log_weight)


def choose_form(budgets: Mapping[str, ShotBudget], shots: int) -> str:
    """Of the forms that are open, take the whole run unless it is too unlikely. Refuse too few shots."""
    needs = {form: (one.least_shots, one.log_weight) for form, one in budgets.items()}
    least, log_weight = needs.get("measure", (math.inf, -math.inf))
    if shots >= least and log_weight >= math.log(_LEAST_WHOLE_WEIGHT):
        return "measure"
    form = "stepwise" if "stepwise" in needs else "measure"
    least, log_weight = needs[form]
    if shots < least:
        need = f"{least:,}" if least < 1e12 else f"{min(least, 1e304):.1e}"
        counts = shots * math.exp(log_weight)
        cause = (
            f"one of its circuits expects only {counts:.3g} accepted shots to take its scale from"
            if shots < least_shots(budgets[form].size, log_weight)
            else "the errors of its readouts would add up to the size of the values"
        )
        raise ValueError(
            f"shots must be at least {need} for this run in the {form} form, got {shots:,}: {cause}"
            + (". Or use form='stepwise'" if form == "measure" else "")
        )
    return form


@torch.no_grad()
def shot_budget(runs: Sequence[AffineRun], form: str) -> ShotBudget:
    """Forecast the runs of one sample, each a batch of one, in the ``"measure"`` or ``"stepwise"`` form.

    An error is carried through the gains of all later steps. What a score network makes of it is not known.
    """
    one_of("form", form, SHOT_FORMS)
    size, log_variances = runs[0].start.shape[-1], torch.full_like(runs[0].start[0], -math.inf)
    log_least, log_fed = math.inf, -math.inf
    for run in runs:
        *inner, last = _readouts(run, form == "stepwise")
        for one in (*inner, last):
            squares = one.ratios.square()
            variance = _own_variance(squares, size) + squares * _shared_variance(float(one.log_weight))
            fresh = (one.unit**2 * variance).log() - one.log_weight
            log_variances = torch.logaddexp(log_variances + 2 * one.gain.log(), fresh)
            log_variance = float(log_variances.logsumexp(0)) - math.log(size)
            if one is not last:
                log_fed = max(log_fed, log_variance - 2 * math.log(one.unit))
            log_least = min(log_least, float(one.log_weight))
    return ShotBudget(size, log_least, log_variance, log_fed)


@torch.no_grad()
def state_budget(circuits: Sequence[Circuit], size: int, form: str) -> ShotBudget:
    """Forecast :func:`measure_state` for circuits that run in turn, from the first one's initial state.

    Args:
        size: The number of amplitudes that are not padding.
    """
    one_of("form", form, SHOT_FORMS)
    state = circuits[0].initial[0].cpu()
    components, largest = 1 + state.is_complex(), float(state.abs().max())
    state, log_scale = (state / largest).to(torch.complex128), math.log(largest)
    readouts = [part for circuit in circuits for part in parts(circuit, form == "stepwise")]
    log_weights = [log_reference_weight(part) for part in readouts]
    # The covariance is held times the least weight, which may be too small for a float.
    log_least, covariance, fed = min(log_weights), state.new_zeros(len(state), len(state)), 0.0
    for part, log_weight in zip(readouts, log_weights, strict=True):
        unit = float(torch.linalg.vector_norm(state)) / size**0.5
        fed = max(fed, float(covariance.trace().real) / size / unit**2)
        carry = linear_map(part) / unit
        state = carry @ state
        squares = state[:size].abs().square()
        own = pad(components * _own_variance(squares, size), (0, len(state) - size))
        fresh = own.diag() + state.outer(state.conj()) * _shared_variance(log_weight)
        covariance = carry @ covariance @ carry.mH + fresh * math.exp(log_least - log_weight)
        log_scale += math.log(unit) + sum(float(step.hop.shift) for step in part.steps)
    log_variance = float(covariance.diagonal().real[:size].mean().log()) + 2 * log_scale - log_least
    log_fed = math.log(fed) - log_least if fed else -math.inf
    return ShotBudget(size, log_least, log_variance, log_fed)


def _own_variance(squares: Tensor, size: int) -> Tensor:
    """Of each ratio's real or imaginary part, from its own counts, for one accepted shot on flag 1."""
    return size * (1 + squares) / 4


def _shared_variance(log_weight: float) -> float:
    """The same of the scale that all ratios share, as a share of its square."""
    return max(0.0, 1 - 2 * math.exp(log_weight))


@dataclass(frozen=True)
class _Readout:
    """``ratios × unit`` are the values read, and ``gain`` multiplies an error in those read before."""

    ratios: Tensor
    unit: Tensor
    gain: Tensor
    log_weight: Tensor


def _readouts(run: AffineRun, stepwise: bool) -> list[_Readout]:
    circuit, unit = run.circuit(), run.unit.reshape(())
    ratios, readouts = run.start[0] / unit, []
    owners = [step for step in run.steps for _ in range(step.hop.pieces)]
    for stage, step, (gain, offset) in zip(stages(circuit), owners, run.ratio_maps(), strict=True):
        log_ones = stage.hop.K[..., -1] + (step.angle.cos().log() if stage.interactions else 0)
        log_kept = 2 * (log_ones - replace(circuit, steps=[stage]).log_rescaling()).reshape(())
        log_weight = log_kept - ratios.square().mean().log1p()
        before, unit = unit, step.unit.reshape(())
        ratios = gain[0] * ratios + offset[0]
        readouts.append(_Readout(ratios, unit, gain[0] * unit / before, log_weight))
    if stepwise:
        return readouts
    gain = torch.stack([one.gain for one in readouts]).prod(0)
    return [_Readout(ratios, unit, gain, run.log_flag_weight(circuit)[0])]


def _rounded_up(log_count: float) -> float:
    count = math.exp(log_count) if log_count < 700 else math.inf
    return math.ceil(count) if count < 2**53 else count

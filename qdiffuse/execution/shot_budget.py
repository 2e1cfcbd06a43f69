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
        log_successes: For each readout, the log probability that a shot is accepted.
        log_weights: The same for a shot that is accepted and ends on flag 1.
        log_variance: The log of the mean variance of the final values, for one shot a circuit.
        log_fed_variance: The same for the least certain ratios that a circuit starts from.
        settings: The circuits of one readout: 2, or 3 for complex values.
    """

    size: int
    log_successes: Tensor
    log_weights: Tensor
    log_variance: float
    log_fed_variance: float
    settings: int = 2

    @property
    def circuits(self) -> int:
        return self.settings * len(self.log_successes)

    @property
    def log_success(self) -> float:
        """The log probability that every postselection succeeds, which is the same in either form."""
        return float(self.log_successes.sum())

    @property
    def least_shots(self) -> float:
        """The fewest shots with which the run is not refused."""
        stable = _rounded_up(self.log_fed_variance - math.log(_MOST_VARIANCE))
        return max(stable, least_shots(self.size, float(self.log_weights.min())))

    def accepted(self, shots: float) -> float:
        """The expected accepted shots, out of ``circuits × shots``."""
        return self.settings * shots * float(self.log_successes.exp().sum())

    def error(self, shots: float) -> float:
        """The expected root-mean-square error of the final values, in the units of the runs."""
        return _exp((self.log_variance - math.log(positive_number("shots", shots))) / 2)

    def shots_for(self, error: float) -> float:
        """The shots that bring :meth:`error` down to ``error``, and at least :attr:`least_shots`."""
        log_shots = self.log_variance - 2 * math.log(positive_number("error", error))
        return max(self.least_shots, _rounded_up(log_shots))


def least_shots(size: int, log_weight: float) -> float:
    """The shots at which a readout expects one accepted shot on flag 1 for each value, and 25 in all."""
    return _rounded_up(math.log(max(size, _LEAST_COUNTS)) - log_weight)


def choose_form(budgets: Mapping[str, ShotBudget], shots: int) -> str:
    """Of the forms that are open, take the whole run unless it is too unlikely. Refuse too few shots."""
    needs = {form: (one.least_shots, float(one.log_weights.min())) for form, one in budgets.items()}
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
    log_successes, log_weights, log_fed = [], [], -math.inf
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
            log_successes.append(one.log_weight + squares.mean().log1p())
            log_weights.append(one.log_weight)
    return ShotBudget(size, torch.stack(log_successes), torch.stack(log_weights), log_variance, log_fed)


@torch.no_grad()
def state_budget(
    circuits: Sequence[Circuit], size: int, form: str, scale: Tensor | None = None
) -> ShotBudget:
    """Forecast :func:`measure_state` for circuits that run in turn, from the first one's initial state.

    Args:
        size: The number of amplitudes that are not padding.
        scale: Turns the first amplitudes into the final values. None counts all of them as they are.
    """
    one_of("form", form, SHOT_FORMS)
    state = circuits[0].initial[0].cpu()
    settings, largest = 2 + state.is_complex(), float(state.abs().max())
    state, log_scale = (state / largest).to(torch.complex128), math.log(largest)
    readouts = [part for circuit in circuits for part in parts(circuit, form == "stepwise")]
    log_weights = torch.tensor([log_reference_weight(part) for part in readouts], dtype=torch.float64)
    # The covariance is held times the least weight, which may be too small for a float.
    log_least, covariance = float(log_weights.min()), state.new_zeros(len(state), len(state))
    log_successes, fed = [], 0.0
    for part, log_weight in zip(readouts, log_weights.tolist(), strict=True):
        unit = float(torch.linalg.vector_norm(state)) / size**0.5
        fed = max(fed, float(covariance.trace().real) / size / unit**2)
        carry = linear_map(part) / unit
        state = carry @ state
        squares = state[:size].abs().square()
        own = pad((settings - 1) * _own_variance(squares, size), (0, len(state) - size))
        fresh = own.diag() + state.outer(state.conj()) * _shared_variance(log_weight)
        covariance = carry @ covariance @ carry.mH + fresh * math.exp(log_least - log_weight)
        log_scale += math.log(unit) + sum(float(step.hop.shift) for step in part.steps)
        log_successes.append(log_weight + squares.mean().log1p())
    variances = covariance.diagonal().real[:size]
    if scale is not None:
        variances = variances[: len(scale)] * scale.cpu().square()
    log_variance = float(variances.mean().log()) + 2 * log_scale - log_least
    log_fed = math.log(fed) - log_least if fed else -math.inf
    return ShotBudget(size, torch.stack(log_successes), log_weights, log_variance, log_fed, settings)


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


def _exp(power: float) -> float:
    return math.exp(power) if power < 700 else math.inf


def _rounded_up(log_count: float) -> float:
    count = _exp(log_count)
    return math.ceil(count) if count < 2**53 else count

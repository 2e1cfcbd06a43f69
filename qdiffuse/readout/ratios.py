"""From counts to values with error bars. :func:`sample` and :func:`solve` both read their circuits here.

The system holds r_j·c where the flag is 0 and c where it is 1, for each value j. Counting in the plain basis
gives |c|². With the flag turned to the X basis, the counts of + and − differ by 2|c|²·Re r_j, and the Y basis
gives Im r_j in the same way. So a readout takes two circuits, or three for complex values.

If c is the same for all values, their counts of flag 1 are pooled to find it. If not, value j is read from
the direction of the flag's Bloch vector where the index holds j. That makes the angle θ_j = 2·arctan r_j with
the axis of flag 1. A device's noise shortens the vector far more than it turns it, so the angle survives,
and the length says how much coherence was left.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from qdiffuse.base.warnings import warn
from qdiffuse.readout.reading import Counts, Reading, Shots, Uncertainty

_BLIND_VARIANCE = math.pi**2 / 3  # That of an angle of which nothing is known.
LEAST_COHERENCE = 0.4  # Here a device's noise has made the errors over half as large as the values.
_LEAST_INTERFERENCE = 0.02  # Of ⟨X⟩² + ⟨Y⟩², as a share of what ⟨Z⟩ leaves room for.


@dataclass(frozen=True)
class BlochVectors:
    """The flag's Bloch vector for each value, as counted. Without noise each has the length 1.

    Attributes:
        means: ``(bases, size)``: ⟨Z⟩, ⟨X⟩ and perhaps ⟨Y⟩.
        counts: The accepted shots behind each mean.
    """

    means: Tensor
    counts: Tensor

    @classmethod
    def of(cls, shares: Tensor, shots: Shots, size: int) -> "BlochVectors":
        """For the arguments of :func:`read_ratios`. Exact probabilities count as very many shots."""
        first, second = shares.unflatten(-1, (2, -1))[..., :size].unbind(-2)
        totals = first + second
        counts = totals / totals.sum() * 1e15 if shots is None else (totals * _column(shots)).round()
        return cls((first - second) / totals.clamp(min=1e-300), counts)

    @property
    def squares(self) -> Tensor:
        """The squares of the means, without the part that the scatter of few shots adds."""
        return (self.counts * self.means.square() - 1) / (self.counts - 1).clamp(min=1)

    @property
    def weights(self) -> Tensor:
        """How much each value's counts tell about a length, ``(size,)``. It takes two shots to tell any."""
        return (self.counts.amin(0) - 1).clamp(min=0)

    def averaged(self, values: Tensor) -> Tensor:
        return values @ self.weights / self.weights.sum()

    @property
    def length(self) -> Tensor:
        """The root-mean-square length, or NaN if no value was counted twice."""
        return self.averaged(self.squares.sum(0)).clamp(0, 1).sqrt()

    @property
    def fading(self) -> Tensor:
        """Minus the log of the length, and about the most variance that shots give that. Both add up.

        The length may come out above 1 here, or the scatter of many readouts would add up to a loss.
        """
        square, weight = self.averaged(self.squares.sum(0)), self.weights.sum()
        return torch.stack([-square.clamp(min=1 / weight).log() / 2, 1 / weight]).where(weight > 0, 0)

    @property
    def lost(self) -> bool:
        """Whether noise, beyond doubt, has left too little to read.

        Pure dephasing spares ⟨Z⟩, and so much of the length, but wipes out the part that holds the signs.
        Values near 0 lack that part too. The fewer they are, the likelier that is, so the more must be lost.
        """
        z, *across = self.averaged(self.squares)
        least_loss = max(0.05, 0.5 ** len(self.weights))
        shortened = 1 - z - sum(across) > least_loss + 6 / self.weights.sum().sqrt()
        faint = self.length < LEAST_COHERENCE or sum(across) < _LEAST_INTERFERENCE * (1 - z)
        return bool(shortened and faint)


def faded_below(fading: Tensor, share: float) -> Tensor:
    """For each row of :attr:`Reading.fading`, whether the lengths' product is surely below ``share``."""
    loss, variance = fading.unbind(-1)
    return loss - 4 * variance.sqrt() > -math.log(share)


def review_readouts(reading: Reading) -> None:
    """Warn if a run's readouts lost too much coherence together, although none did alone."""
    if reading.fading is None or reading.coherence is None:
        return
    if (faded_below(reading.fading, LEAST_COHERENCE) & (reading.coherence >= LEAST_COHERENCE)).any():
        warn(
            "the device's noise takes some coherence at every readout, and the losses together have shrunk "
            "the samples. Neither result.coherence, which is one readout's, nor the standard errors show "
            "that: use fewer steps, dilation='compact', or a quieter device"
        )


def review_errors(uncertainty: Uncertainty) -> None:
    """Warn if the shots leave most of a sample's standardised values unknown."""
    if (uncertainty.variances.median(-1).values > 1).any():
        warn(
            "the shots leave errors larger than the data's spread, so some samples mean nothing: use more "
            "shots, a quieter device, or in the compact dilation a unit nearer the default"
        )


def _column(shots: int | Sequence[int]) -> Tensor:
    return torch.tensor(shots).reshape(-1, 1)


def read_ratios(shares: Tensor, shots: Shots, size: int, pooled: bool) -> Reading:
    """The first ``size`` ratios of one readout, as a batch of one.

    Args:
        shares: ``(bases, 2**system)``: the share of all shots that were accepted and gave each outcome, with
            the flag read in the bases Z, X and perhaps Y.
        pooled: Whether all values have the same amplitude on flag 1.
    """
    first, second = shares.unflatten(-1, (2, -1))[:, None, :, :size].unbind(-2)
    each = None if shots is None else _column(shots).expand(len(shares), 1)
    fewest = None if each is None else int(each.min())
    if not (second[0].sum() > 0 and bool(((first + second).sum(-1) > 0).all())):
        raise ValueError(_nothing_accepted(shares, fewest))
    vectors = BlochVectors.of(shares, shots, size)
    ratios, uncertainty = _by_pooling(first, second, fewest) if pooled else _by_angle(vectors, fewest)
    if vectors.lost:
        warn(
            "the device's noise has left too little coherence for some samples to mean anything, and their "
            "standard errors do not show that: see result.coherence, and use fewer steps or values, or a "
            "quieter device"
        )
    log_success = shares.sum(-1).mean().log()
    reading = Reading(ratios, log_success[None], coherence=vectors.length[None], fading=vectors.fading[None])
    if each is None:
        return reading
    accepted = (shares * each).sum().round().long()
    return replace(reading, uncertainty=uncertainty, accepted=accepted[None], spent=each.sum()[None])


def expected_uncertainty(ratios: Tensor, log_weights: Tensor, pooled: bool) -> Uncertainty:
    """The uncertainty that :func:`read_ratios` would state, if its counts came out as expected.

    It is scaled to the number of shots at which one is expected to be accepted with the flag at 1. For k
    times as many shots, the variances are k times smaller.

    Args:
        log_weights: See :meth:`FlaggedRun.log_flag_weights`.
    """
    counts = log_weights.softmax(-1) * (1 + ratios.abs().square())
    if pooled:
        weight = float(log_weights.logsumexp(-1).exp())
        return _pooled_uncertainty(ratios, (1 + ratios.is_complex()) * counts, weight)
    angles = 2 * ratios.atan()
    return _angle_uncertainty(ratios, _angle_variances(-angles.cos(), angles.sin(), counts, counts))


def _by_pooling(first: Tensor, second: Tensor, shots: int | None) -> tuple[Tensor, Uncertainty | None]:
    weight = float(second[0].sum())
    parts = (first[1:] - second[1:]) * first.shape[-1] / (2 * weight)
    ratios = torch.complex(*parts) if len(parts) == 2 else parts[0]
    if shots is None:
        return ratios, None
    # A value that was never counted is taken to be counted once, or its error would vanish.
    counted = (first[1:] + second[1:]).clamp(min=1 / shots).sum(0)
    return ratios, _pooled_uncertainty(ratios, counted / weight, weight).carried((weight * shots) ** -0.5)


def _by_angle(vectors: BlochVectors, shots: int | None) -> tuple[Tensor, Uncertainty | None]:
    seen = (vectors.counts > 0).all(0)[None]
    z, x = vectors.means[:, None]
    angles = torch.atan2(x, -z).where(seen, 0)
    if shots is None:
        if not seen.all():
            raise ValueError(_nothing_accepted(vectors.counts, None))
        return (angles / 2).tan(), None
    counts = vectors.counts[:, None].clamp(min=1)
    # At ±π the ratio is infinite, which no finite number of counts can show.
    most = math.pi - counts.sum(0).rsqrt()
    ratios = (angles.clamp(-most, most) / 2).tan()
    if not seen.all():
        warn(
            "some values got no accepted shot. They are left at their means, with errors that say so: use "
            f"more than shots={shots:,}"
        )
    # A few signs may all agree by chance. Two more, one of each kind, keep the stated error above 0.
    z, x = torch.stack([z, x]) * counts / (counts + 2)
    variances = _angle_variances(z, x, *counts).where(seen, math.inf)
    return ratios, _angle_uncertainty(ratios, variances.nan_to_num(math.inf).clamp(max=_BLIND_VARIANCE))


def _angle_variances(z: Tensor, x: Tensor, z_counts: Tensor, x_counts: Tensor) -> Tensor:
    """Of atan2(x, −z), where each of the two is a mean of so many signs."""
    x_variance, z_variance = ((1 - mean.square()) / counts for mean, counts in ((x, x_counts), (z, z_counts)))
    return (z.square() * x_variance + x.square() * z_variance) / (z.square() + x.square()).square()


def _angle_uncertainty(ratios: Tensor, angle_variances: Tensor) -> Uncertainty:
    return Uncertainty.independent(angle_variances * ((1 + ratios.square()) / 2).square())


def _pooled_uncertainty(ratios: Tensor, counted: Tensor, weight: float) -> Uncertainty:
    """Each ratio has the noise of its own counts, and all share the noise in the count of flag 1."""
    return Uncertainty(counted * ratios.shape[-1] ** 2 / 4, ratios[..., None] * max(0, 1 - 2 * weight) ** 0.5)


def _nothing_accepted(shares: Tensor, shots: int | None) -> str:
    if not shots:
        return "no outcome passes every postselection: the device gives that the probability 0"
    return (
        f"no accepted shot gives the scale and the signs: {round(float(shares.sum()) * shots):,} of "
        f"{len(shares) * shots:,} shots passed every postselection. "
        f"Use more than shots={shots:,}, or a device with less noise"
    )


def is_far_from(counts: Counts, ratios: Tensor) -> bool:
    """Whether counts are coherent, and yet far from anything that noise could make of these ratios.

    Let a forecast ratio have the Bloch vector v. If noise spares at least half of the accepted shots, the
    vector m that is counted lies in the ball whose diameter runs from 0 to v, so m·(m − v) ≤ 0. Another job's
    counts lie outside it. The classical forecast serves this test alone, and never changes a value.
    """
    vectors = BlochVectors.of(counts.shares, counts.shots, len(ratios))
    if not vectors.length > 0.5:  # Anyone's counts look alike under such noise.
        return False
    ratios = ratios.cpu() + 0j
    size = ratios.abs().square()
    expected = (torch.stack([size - 1, 2 * ratios.real, 2 * ratios.imag]) / (size + 1))[: len(counts.shares)]
    means, seen = vectors.means, vectors.counts.clamp(min=1)
    outside = vectors.averaged((vectors.squares - means * expected).sum(0))
    variances = (2 * means - expected).square() * (1 - torch.minimum(means.square(), expected.square()))
    variance = ((variances + 4 / seen) / seen).sum(0) * vectors.weights / vectors.weights.sum()
    return bool(outside > 5 * vectors.averaged(variance).sqrt() + 0.1 * (1 - vectors.length.square()))

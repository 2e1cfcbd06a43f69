"""Checking the counts that a user brings back, and telling whether they can be a given job's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self

import torch
from torch import Tensor

from qdiffuse.base.checks import listed
from qdiffuse.base.warnings import warn

_MOST_SHOTS = 10**15
_LEAST_YIELD = 0.1  # Of the forecast accepted shots. The fake backends give over half.
_SURE = 25  # So many shots, when they are expected, do not stay away by chance.
UNCHECKED = "To read them all the same, pass check=False (--no-check)"


def in_order(counts: Any, names: Sequence[str]) -> list[Any]:
    """The counts of each named program, from a list in their order or from a mapping by name."""
    if isinstance(counts, Mapping) and all(isinstance(one, Mapping) for one in counts.values()):
        given = {str(name).removesuffix(".qasm"): one for name, one in counts.items()}
        if foreign := sorted(given.keys() - set(names)):
            raise ValueError(
                f"these counts are for another job: they name {listed(foreign[:3])}, and this job's programs "
                f"are {names[0]!r} to {names[-1]!r}"
            )
        if missing := [name for name in names if name not in given]:
            raise ValueError(f"the counts of {len(missing):,} of the programs are missing: {listed(missing)}")
        return [given[name] for name in names]
    if not isinstance(counts, Sequence) or isinstance(counts, str | bytes):
        found = "the counts of one program" if isinstance(counts, Mapping) else type(counts).__name__
        raise ValueError(
            f"counts must be a list with a dict of counts for each of the {len(names):,} programs, or a dict "
            f"of those by name; got {found}"
        )
    if len(counts) != len(names):
        cause = "a program is missing, or they" if len(counts) < len(names) else "they"
        raise ValueError(
            f"this job has {len(names):,} programs, but there are counts for {len(counts):,}: {cause} are "
            "for another job"
        )
    return list(counts)


@dataclass(frozen=True)
class Tally:
    """The counts of one program.

    Attributes:
        accepted: ``(2**system,)``, the shots that passed every postselection, by the system's basis state.
        mirrored: How many would have been accepted with the bits in the other order.
    """

    name: str
    accepted: Tensor
    shots: int
    mirrored: int

    @classmethod
    def of(cls, name: str, counts: Any, bits: int, system: int, reverse_bits: bool) -> Self:
        """Read counts of ``bits`` bits, whose lowest ``system`` hold the system."""
        if counts is None or (isinstance(counts, Mapping) and not counts):
            raise ValueError(f"the counts of program {name} are missing")
        if not isinstance(counts, Mapping):
            raise ValueError(
                f"the counts of program {name} must be a dict from bit strings to numbers of shots, as "
                f"Qiskit's get_counts() gives; got {type(counts).__name__}"
            )
        accepted, shots, mirrored = [0] * 2**system, 0, 0
        for key, value in counts.items():
            text, number = _bit_string(name, key, bits), _shots(name, key, value)
            outcome, other = (int(text[::way], 2) for way in ((-1, 1) if reverse_bits else (1, -1)))
            if outcome < len(accepted):
                accepted[outcome] += number
            shots, mirrored = shots + number, mirrored + number * (other < len(accepted))
        return cls(name, torch.tensor(accepted, dtype=torch.float64), shots, mirrored)

    def check(self, success: float, order: bool) -> None:
        """Refuse counts with no accepted shot, or that pass as forecast only in the other ``order``."""
        found, expected = int(self.accepted.sum()), success * self.shots
        least = max(1.5 * found + 8 * found**0.5 + 20, _LEAST_YIELD * expected)
        if order and self.mirrored > least and found < expected / 1.5:
            raise ValueError(
                f"the bits of program {self.name} seem to be in the wrong order: {found:,} of {self.shots:,} "
                f"shots are accepted, and {self.mirrored:,} the other way round. Qiskit writes c[0] last; "
                f"use reverse_bits=True (--reverse-bits) only if it comes first. {UNCHECKED}"
            )
        if not found:
            raise ValueError(
                f"program {self.name} has no accepted shot: none of its {self.shots:,} shots passed every "
                f"postselection, where a noiseless device passes a share of {success:.2g}. Use more shots, "
                "or a device with less noise"
            )


def review_acceptance(samples: Sequence[Sequence[Tally]], successes: Sequence[float]) -> None:
    """Warn, once for each, of samples with far fewer accepted shots than forecast, and with none rejected."""
    starved, sifted = [], []
    for row, (tallies, success) in enumerate(zip(samples, successes, strict=True)):
        found, shots = sum(int(one.accepted.sum()) for one in tallies), sum(one.shots for one in tallies)
        story = (
            f"sample {row} has {found:,} accepted shots of {shots:,}, where a noiseless device passes a "
            f"share of {success:.2g}"
        )
        if success * shots > _SURE and found < _LEAST_YIELD * success * shots:
            starved.append(story)
        elif (1 - success) * shots > _SURE and found == shots:
            sifted.append(story)
    for stories, meaning in (
        (
            starved,
            "Noise has spoilt nearly every run, or the bits are out of order. The few that passed may be "
            "random bits, which more shots would not mend",
        ),
        (sifted, "If the rejected shots were left out, the values are right, but log_success is not"),
    ):
        if stories:
            others = f", and {len(stories) - 1:,} more are like it" if stories[1:] else ""
            warn(f"{stories[0]}{others}. {meaning}")


def _bit_string(name: str, key: Any, bits: int) -> str:
    """Qiskit's raw results have hexadecimal keys, and its ``int_outcomes`` has numbers."""
    text = str(key).replace(" ", "")
    try:
        if isinstance(key, Integral) or text.startswith("0x"):
            text = f"{int(text, 0):0{bits}b}"
    except ValueError:
        text = ""
    if not text or text.strip("01"):
        raise ValueError(f"the counts of program {name} have the key {key!r:.60}, which is not a bit string")
    if len(text) != bits:
        raise ValueError(
            f"the counts of program {name} have the wrong width: its register has {bits} bits, and the key "
            f"{key!r:.60} has {len(text)}. They are for another job, or bits were added or dropped"
        )
    return text


def _shots(name: str, key: Any, value: Any) -> int:
    whole = isinstance(value, Real) and not value < 0 and value <= _MOST_SHOTS and not value % 1
    if isinstance(value, bool) or not whole:
        raise ValueError(
            f"the counts of program {name} must be whole numbers of shots, not probabilities, text or below "
            f"0; got {value!r:.60} for {key!r}"
        )
    return int(value)

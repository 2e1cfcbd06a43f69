"""What shots come to on a machine that takes them in jobs of a limited size."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from qdiffuse.base.checks import positive_number, whole_number
from qdiffuse.execution.devices import JOB_LIMIT

REPETITION_TIME = 3e-4  # IBM's usual pause of 250 µs between shots, and 50 µs for a small circuit.


@dataclass(frozen=True)
class Usage:
    """What some samples take of a machine. Each figure may be ``math.inf``.

    Attributes:
        shots: Those of all circuits together.
        jobs: The jobs that hold them.
        seconds: The shots times the repetition time. Queues, and the loading of circuits, come on top.
    """

    shots: float
    jobs: float
    seconds: float


@dataclass(frozen=True)
class Machine:
    """The two numbers that a :class:`Usage` assumes.

    Attributes:
        repetition_time: The seconds from the start of one shot to that of the next.
        job_limit: The most shots in one job, over all its circuits.
    """

    repetition_time: float = REPETITION_TIME
    job_limit: int = JOB_LIMIT

    def __post_init__(self) -> None:
        vars(self).update(
            repetition_time=positive_number("repetition_time", self.repetition_time),
            job_limit=whole_number("job_limit", self.job_limit),
        )

    def usage(self, n: int, shots: float, rounds: int = 1) -> Usage:
        """For n like samples, as :meth:`split` packs them. Each takes ``shots`` in each of some rounds."""
        if (total := n * rounds * shots) == math.inf:
            return Usage(total, total, total)
        together = self.job_limit // shots
        jobs = math.ceil(n / together) if together else n * math.ceil(shots / self.job_limit)
        return Usage(
            math.ceil(total) if total < 2**53 else total, rounds * jobs, total * self.repetition_time
        )

    def split(self, samples: Iterable[Mapping[str, int]]) -> list[dict[str, int]]:
        """Pack the shots of each sample's programs into jobs. Only a sample that fits no job is cut."""
        jobs: list[dict[str, int]] = []
        room = 0
        for programs in samples:
            room *= sum(programs.values()) <= room
            for name, left in programs.items():
                while left:
                    if not room:
                        jobs.append({})
                        room = self.job_limit
                    jobs[-1][name] = part = min(left, room)
                    left, room = left - part, room - part
        return jobs

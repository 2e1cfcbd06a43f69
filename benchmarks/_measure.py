"""Timing and memory for the benchmarks."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator

Rows = Iterator[tuple[str, str]]


def best_times(
    *cases: Callable[[], object], repeats: int = 5, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """The least seconds of each case. Cases take turns, so that a busy machine slows all of them alike."""
    best = [float("inf")] * len(cases)
    for _ in range(repeats):
        for k, case in enumerate(cases):
            started = clock()
            case()
            best[k] = min(best[k], clock() - started)
    return best


def peak_megabytes(code: str) -> float:
    """The peak resident memory of a fresh Python that runs ``code``, imports included. Needs Linux."""
    report = "print(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"
    run = subprocess.run(
        [sys.executable, "-c", f"{code}\n{report}"], capture_output=True, text=True, check=True
    )
    return int(run.stdout.split()[-1]) * 1024 / 1e6

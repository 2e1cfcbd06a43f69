"""One step of `CircuitScheduler` on lightning.qubit, against the step of diffusers' own scheduler."""

import time

import torch
from diffusers import DPMSolverMultistepScheduler

import qdiffuse as qd
from benchmarks._measure import Rows, peak_megabytes

STEPS = 20
LARGE = """
import torch, qdiffuse as qd
scheduler = qd.CircuitScheduler(algorithm_type="sde-dpmsolver++", prediction_type="v_prediction")
scheduler.set_timesteps(20)
x = torch.randn(1, 16, 128, 128)
for t in scheduler.timesteps:
    x = scheduler.step(x.sin(), t, x).prev_sample
"""


def timed_run(scheduler, x: torch.Tensor, output: torch.Tensor) -> tuple[float, torch.Tensor]:
    """The mean seconds of a step, and the last values. A fixed output stands for the network.

    The step to σ = 0 takes no circuit, so it is left out.
    """
    generator = torch.Generator().manual_seed(0)
    scheduler.set_timesteps(STEPS + 1)
    started = time.perf_counter()
    for t in scheduler.timesteps[:-1]:
        x = scheduler.step(output, t, x, generator=generator).prev_sample
    return (time.perf_counter() - started) / STEPS, x


def run() -> Rows:
    x, output = torch.randn(2, 1, 4, 64, 64, generator=torch.Generator().manual_seed(0))
    for name, algorithm in (("ODE", "dpmsolver++"), ("SDE", "sde-dpmsolver++")):
        settings = {"algorithm_type": algorithm, "prediction_type": "v_prediction"}
        schedulers = [kind(**settings) for kind in (DPMSolverMultistepScheduler, qd.CircuitScheduler)]
        rounds = [[timed_run(one, x, output) for one in schedulers] for _ in range(15)]
        plain, ours = (1000 * min(seconds for seconds, _ in runs) for runs in zip(*rounds, strict=True))
        gap = (rounds[0][0][1] - rounds[0][1][1]).abs().max()
        yield f"A step of the {name} on 4×64×64 values, in diffusers", f"{plain:.2f} ms"
        yield "The same as a circuit", f"{ours:.1f} ms, {ours / plain:.0f}× as long; values within {gap:.0e}"
    yield "Peak memory for 20 steps on 16×128×128 values", f"{peak_megabytes(LARGE):.0f} MB"

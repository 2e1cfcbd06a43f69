"""How time and memory grow with samples, steps and workers, on lightning.qubit."""

import tempfile
from functools import partial

import numpy as np

import qdiffuse as qd
from benchmarks._measure import Rows, best_times, peak_megabytes

COLOUR = """
import diffusers, qdiffuse as qd
blocks = {"down_block_types": ["DownBlock2D"] * 3, "up_block_types": ["UpBlock2D"] * 3}
unet = diffusers.UNet2DModel(32, block_out_channels=(32, 64, 64), **blocks)
scheduler = diffusers.DPMSolverMultistepScheduler(algorithm_type="sde-dpmsolver++")
assert qd.sample(qd.from_diffusers(unet, scheduler), 64, steps=5).samples.shape == (64, 3, 32, 32)
"""


def streaming_peak(n: int) -> float:
    """The torch device makes rows quickly enough for them to outgrow all else, if they were kept."""
    with tempfile.TemporaryDirectory() as folder:
        call = f"qd.sample(qd.load('digits'), {n}, device='qdiffuse.torch', stream={folder!r})"
        return peak_megabytes(f"import qdiffuse as qd; {call}")


def growth_rows(model: qd.DiffusionModel) -> Rows:
    """A shared machine's speed drifts, so each round times cases of one length, and the median counts."""
    cases = (
        lambda: qd.sample(model, 2560),
        lambda: [qd.sample(model, 256) for _ in range(10)],
        lambda: qd.sample(model, 256, steps=160),
    )
    many, few, long = np.array([best_times(*cases, repeats=1) for _ in range(9)]).T
    for name, seconds in (("2,560 samples of `digits` over 256", many), ("160 steps over 16", long)):
        ratios = 10 * seconds / few
        yield name, f"{np.median(ratios):.1f}× the time; {ratios.min():.1f} to {ratios.max():.1f} in 9 rounds"


def run() -> Rows:
    model = qd.load("digits")
    yield from growth_rows(model)

    n = 25_600
    one, cold, warm = best_times(*(partial(qd.sample, model, n, workers=k) for k in (1, 2, 2)), repeats=1)
    yield f"Two workers over one, on {n:,} samples, their start included", f"{one / cold:.2f}× the speed"
    yield "The same in a second call, which finds them running", f"{one / warm:.2f}× the speed"

    for n in (25_000, 250_000):
        yield f"Peak memory, streaming {n:,} samples from qdiffuse.torch", f"{streaming_peak(n):.0f} MB"
    yield "Peak memory for 64 samples of a 3×32×32 diffusers U-Net", f"{peak_megabytes(COLOUR):.0f} MB"

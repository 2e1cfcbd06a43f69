"""The trained `google/ddpm-cifar10-32` through circuits, against diffusers. It downloads 143 MB."""

from pathlib import Path

import diffusers
import numpy as np
import torch
from matplotlib.figure import Figure

import qdiffuse as qd
from benchmarks._measure import Rows

NAME, PICTURES, STEPS = "google/ddpm-cifar10-32", 4, 20
IMAGES = Path(__file__).parents[1] / "docs" / "images"
SHOTS = (1_000_000, 100_000)


def pictures(unet, scheduler, count: int = PICTURES) -> np.ndarray:
    pipeline = diffusers.DDPMPipeline(unet, scheduler)
    pipeline.set_progress_bar_config(disable=True)
    return pipeline(count, torch.Generator().manual_seed(0), STEPS, output_type="np").images


def draw(rows: dict[str, np.ndarray]) -> None:
    figure = Figure(figsize=(1.7 + 1.2 * PICTURES, 1.2 * len(rows)), layout="constrained")
    for axes, (title, row) in zip(figure.subplots(len(rows), 1), rows.items(), strict=True):
        axes.imshow(np.hstack(row), interpolation="nearest")
        axes.set(xticks=[], yticks=[])
        axes.set_ylabel(title, rotation=0, ha="right", va="center")
    figure.savefig(IMAGES / "cifar.png", dpi=90)


def run() -> Rows:
    model = qd.load(NAME)
    unet, ddpm = model.score.net, diffusers.DDPMScheduler.from_pretrained(NAME)
    generator = torch.Generator().manual_seed(0)
    latents, *noise = (torch.randn(1, *model.shape, generator=generator) for _ in range(STEPS + 1))
    ours = qd.sample(model, 1, STEPS, latents=latents, noise=noise, dilation="compact").samples
    gap = np.abs((ours.permute(0, 2, 3, 1) / 2 + 0.5).clamp(0, 1).numpy() - pictures(unet, ddpm, 1)).max()
    yield "`qd.sample` against `DDPMPipeline`, in pixels from 0 to 1", f"within {gap:.0e}"

    settings = {"algorithm_type": "sde-dpmsolver++", "timestep_spacing": "linspace"}
    theirs = pictures(unet, diffusers.DPMSolverMultistepScheduler.from_config(ddpm.config, **settings))
    rows = {"diffusers": theirs}
    for shots in (None, *SHOTS):
        scheduler = qd.CircuitScheduler.from_config(ddpm.config, **settings, shots=shots)
        title = f"{shots:,} shots" if shots else "circuits, exact"
        rows[title] = pictures(unet, scheduler)
        change, success = rows[title] - theirs, scheduler.success_probabilities[:-1]
        yield (
            f"`CircuitScheduler`, {title}, against the multistep scheduler",
            f"{np.sqrt(np.mean(change**2)):.1e} rms, {np.abs(change).max():.1e} at most; "
            f"{scheduler.reports[0].qubits} qubits, success {success.min():.2f} to {success.max():.2f}",
        )
    draw(rows)

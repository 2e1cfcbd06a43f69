"""Where we lose: classical samplers of the same models."""

import torch
from diffusers import DPMSolverMultistepScheduler
from torch import Tensor

import qdiffuse as qd
from benchmarks._measure import Rows, best_times

OURS = ("qdiffuse.torch", "lightning.qubit", "lightning.qubit, compact")


def mixture_sampler(model: qd.DiffusionModel):
    """Draw each Gaussian directly, which takes no steps at all."""
    score = model.score
    roots, weights = torch.linalg.cholesky(score.covariances()), score.log_weights().exp()

    def draw(n: int) -> Tensor:
        counts = torch.multinomial(weights, n, replacement=True).bincount(minlength=len(weights))
        parts = zip(score.means, roots, counts.tolist(), strict=True)
        x = torch.cat([mean + torch.randn(k, len(mean)).double() @ root.T for mean, root, k in parts])
        return model.space.shift + model.space.scale * x

    return draw


def scheduler_samples(model: qd.DiffusionModel, labels: Tensor, latents: Tensor, noise: Tensor) -> Tensor:
    """The loop of a diffusers pipeline, on the model's own network and noise levels."""
    ratios = model.schedule.levels(model.steps)[1]
    signal = 1 / (1 + ratios[:-1].flip(0) ** 2)
    betas = 1 - signal / torch.cat([torch.ones(1), signal[:-1]])
    scheduler = DPMSolverMultistepScheduler(
        model.steps, trained_betas=betas.tolist(), algorithm_type="sde-dpmsolver++", prediction_type="sample"
    )
    scheduler.set_timesteps(timesteps=list(range(model.steps))[::-1])
    x = latents.flatten(1)
    for t, ratio, xi in zip(scheduler.timesteps, ratios, noise, strict=False):
        alpha = (1 + ratio**2).rsqrt().float().expand(len(x))
        denoised = model.score.denoise(x, alpha, alpha * ratio, labels)
        x = scheduler.step(denoised, t, x, variance_noise=xi.flatten(1)).prev_sample
    return (model.space.shift + model.space.scale * x).reshape(latents.shape)


@torch.no_grad()
def run() -> Rows:
    digits, n = qd.load("digits"), 2048
    direct = mixture_sampler(digits)
    plain, *ours = best_times(
        lambda: direct(n),
        lambda: qd.sample(digits, n, device="qdiffuse.torch"),
        lambda: qd.sample(digits, n),
        lambda: qd.sample(digits, n, dilation="compact"),
        repeats=3,
    )
    yield "`digits`, drawn directly from its Gaussians, a sample", f"{1000 * plain / n:.4f} ms"
    for name, seconds in zip(OURS, ours, strict=True):
        yield f"`digits` on {name}", f"{1000 * seconds / n:.2f} ms, {seconds / plain:,.0f}× as long"

    mnist, n = qd.load("mnist"), 64
    labels, draws = torch.arange(n) % 10, torch.randn(mnist.steps + 1, n, *mnist.shape)
    given = {"labels": labels, "latents": draws[0], "noise": draws[1:]}
    plain, *ours = best_times(
        lambda: scheduler_samples(mnist, **given),
        lambda: qd.sample(mnist, n, device="qdiffuse.torch", **given),
        lambda: qd.sample(mnist, n, **given),
        lambda: qd.sample(mnist, n, dilation="compact", **given),
        repeats=3,
    )
    yield "`mnist` with the diffusers scheduler, a sample", f"{1000 * plain / n:.0f} ms"
    for name, seconds in zip(OURS, ours, strict=True):
        yield f"`mnist` on {name}", f"{1000 * seconds / n:.0f} ms, {seconds / plain:.2f}× as long"
    gap = (qd.sample(mnist, n, **given).samples - scheduler_samples(mnist, **given)).abs()
    yield "Largest difference of a pixel, lightning.qubit against the scheduler", f"{gap.max():.0e}"

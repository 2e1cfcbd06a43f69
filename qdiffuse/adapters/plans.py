"""The steps that a diffusers scheduler would take, read from the object after its ``set_timesteps``."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

import torch
from torch import Tensor

from qdiffuse.adapters.settings import SPACINGS, flows, refusal
from qdiffuse.base.warnings import warn
from qdiffuse.models.schedules import MOST_RATIO, LevelStep, StepPlan, legs_through

_ROUNDING = 1e-4  # Single precision can leave the second of two equal levels higher by less than this.


def multistep_plan(scheduler: Any, first: int = 0, stop: int | None = None) -> StepPlan:
    """Steps ``first`` to ``stop`` of a ``DPMSolverMultistepScheduler``."""
    config, count = scheduler.config, len(scheduler.timesteps)
    if len(scheduler.sigmas) <= count:
        raise ValueError(
            f"the scheduler has {count} timesteps, so it needs {count + 1} sigmas, but it has "
            f"{len(scheduler.sigmas)}: call its set_timesteps"
        )
    stop = count if stop is None else stop
    sigmas = scheduler.sigmas[first : stop + 1].double().cpu().nan_to_num(MOST_RATIO, MOST_RATIO)
    alpha, sigma = split(sigmas, config)
    legs = _falling(legs_through(alpha, sigma, scheduler.timesteps[first:stop]), "sigmas")
    legs = [replace(leg, order=config.solver_order) for leg in legs]
    plain_end = config.euler_at_final or config.final_sigmas_type == "zero"
    if stop == count and (plain_end or (config.lower_order_final and count < 15)):
        legs[-1] = replace(legs[-1], order=1)
    eta = float(config.algorithm_type == "sde-dpmsolver++")
    return StepPlan(legs, eta, config.solver_type == "heun", _limit(config, clips=False), start_size=1.0)


def first_order_plan(scheduler: Any, ancestral: bool) -> StepPlan:
    """The steps of a ``DDPMScheduler``, which is ``ancestral``, or of a ``DDIMScheduler``."""
    config, table, legs = scheduler.config, noise_ratios(scheduler.alphas_cumprod), []
    last = noise_ratios(torch.as_tensor(getattr(scheduler, "final_alpha_cumprod", 1.0)))
    for time in scheduler.timesteps.tolist():
        if not (isinstance(time, int) and 0 <= time < len(table)):
            raise ValueError(
                f"the scheduler's timesteps must be whole numbers from 0 to {len(table) - 1}, got {time!r}"
            )
        if ancestral:
            ahead = int(scheduler.previous_timestep(time))
        else:  # DDIM goes down by its stride, even where that is not the next of its timesteps.
            ahead = time - config.num_train_timesteps // scheduler.num_inference_steps
        ratios = torch.stack([table[time], table[ahead] if ahead >= 0 else last])
        (leg,) = _falling(legs_through(*split(ratios, {}), torch.tensor([time])), "alphas_cumprod")
        large = ancestral and config.variance_type == "fixed_large" and time > 0
        spread = max(0, 1 - (leg.alpha / leg.next_alpha) ** 2) ** 0.5 if large else None
        legs.append(replace(leg, order=1, spread=spread))
    return StepPlan(legs, float(ancestral), limit=_limit(config, config.clip_sample), ddim=not ancestral)


def strides(config: Any) -> bool:
    """Whether the timesteps are multiples of a whole stride, counted from 0."""
    return config.timestep_spacing == "leading" and not any(map(config.get, (*SPACINGS, "use_flow_sigmas")))


def check_start(scheduler: Any) -> None:
    """Refuse a stride that was rounded down to nothing, and warn of one that leaves out much of the noise."""
    config, times = scheduler.config, scheduler.timesteps
    if not strides(config) or len(times) == 1:
        return
    top = int((noise_ratios(scheduler.alphas_cumprod).log() <= -config.get("lambda_min_clipped", -inf)).sum())
    cause = f"{len(times)} steps start at timestep {times[0]} of {top}: use 'trailing' or 'linspace'"
    if times[0] == times[-1]:
        raise refusal("timestep_spacing", "leading", cause)
    if times[0] < 0.8 * top * (1 - 1 / len(times)):
        warn(f"timestep_spacing='leading' rounds its stride down, so that {cause}")


def noise_ratios(alphas_cumprod: Tensor) -> Tensor:
    """σ/α, from a scheduler's table of α²."""
    return (1 / alphas_cumprod.double() - 1).sqrt().nan_to_num(MOST_RATIO, MOST_RATIO)


def split(sigmas: Tensor, config: Any) -> tuple[Tensor, Tensor]:
    """α and σ from a scheduler's sigmas, which are σ for a flow and otherwise σ/α."""
    alpha = (1 + sigmas**2).rsqrt()
    return (1 - sigmas, sigmas) if flows(config) else (alpha, alpha * sigmas)


def _falling(legs: list[LevelStep], table: str) -> list[LevelStep]:
    for leg in legs:
        falls = leg.next_sigma * leg.alpha <= (1 + _ROUNDING) * leg.sigma * leg.next_alpha
        if not (falls and min(leg.sigma, leg.next_alpha) > 0 and min(leg.alpha, leg.next_sigma) >= 0):
            raise ValueError(
                f"the scheduler's timesteps and {table} must lower the noise in each step, but from timestep "
                f"{leg.time:g} its size σ goes from {leg.sigma:.6g} to {leg.next_sigma:.6g}"
            )
    return legs


def _limit(config: Any, clips: bool) -> Callable[[Tensor], Tensor] | None:
    if config.thresholding:
        return partial(_threshold, quantile=config.dynamic_thresholding_ratio, most=config.sample_max_value)
    if clips:
        return partial(torch.clamp, min=-config.clip_sample_range, max=config.clip_sample_range)
    return None


def _threshold(x: Tensor, quantile: float, most: float) -> Tensor:
    """Dynamic thresholding: clip each sample at a quantile of its absolute values, then divide by that."""
    edge = x.abs().quantile(quantile, dim=1, keepdim=True).clamp(1, most)
    return x.clamp(-edge, edge) / edge

"""A diffusers scheduler as a schedule. The noise levels come from its own tables and ``set_timesteps``."""

import inspect
import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from qdiffuse.base.checks import import_extra
from qdiffuse.diffusion.schedules import MOST_RATIO, DiscreteSchedule, LevelStep, StepPlan, legs_through

_DPM, _DDPM, _DDIM = "DPMSolverMultistepScheduler", "DDPMScheduler", "DDIMScheduler"
# Settings that are honoured at any value. Any other must be in _CHOICES, or keep its default.
_HONOURED = {
    *(
        "num_train_timesteps",
        "beta_start",
        "beta_end",
        "beta_schedule",
        "trained_betas",
        "rescale_betas_zero_snr",
    ),
    *("timestep_spacing", "steps_offset", "lambda_min_clipped", "final_sigmas_type", "set_alpha_to_one"),
    *("use_karras_sigmas", "use_exponential_sigmas", "use_beta_sigmas", "use_lu_lambdas"),
    *("thresholding", "dynamic_thresholding_ratio", "sample_max_value", "clip_sample", "clip_sample_range"),
    *("solver_type", "lower_order_final", "euler_at_final"),
}
_FIXED_VARIANCES = ("fixed_small", "fixed_small_log", "fixed_large")
_CHOICES: dict[str, tuple[Any, ...]] = {
    "prediction_type": ("epsilon", "sample", "v_prediction"),
    "algorithm_type": ("sde-dpmsolver++", "dpmsolver++"),
    "solver_order": (1, 2),
    "variance_type": _FIXED_VARIANCES,
}


@dataclass(frozen=True)
class DiffusersSchedule(DiscreteSchedule):
    """The levels and the solver settings of a diffusers scheduler.

    Attributes:
        name: The scheduler's class.
        settings: Its constructor's arguments.
        timesteps: Custom timesteps that were set on it, used for runs of that many steps; or None.
    """

    kind = "diffusers"
    name: str = _DPM
    settings: dict[str, Any] = field(default_factory=dict)
    timesteps: Sequence[int] | None = None

    @classmethod
    def of(cls, scheduler: Any) -> "DiffusersSchedule":
        name = type(scheduler).__name__
        known = inspect.signature(scheduler_class(name).__init__).parameters
        settings = {
            key: value for key, value in json.loads(scheduler.to_json_string()).items() if key in known
        }
        schedule = cls(name=name, settings=settings)
        if scheduler.num_inference_steps or getattr(scheduler, "custom_timesteps", False):
            own = scheduler.timesteps.tolist()
            if own != schedule._scheduler(len(own)).timesteps.tolist():
                return replace(schedule, timesteps=own)
        return schedule

    def __post_init__(self) -> None:
        defaults = inspect.signature(scheduler_class(self.name).__init__).parameters
        for key, value in self.settings.items():
            if key in _HONOURED or (key == "variance_type" and self.name == _DPM):
                continue
            allowed = _CHOICES.get(key) or (defaults[key].default,)
            if value not in allowed:
                raise ValueError(
                    f"the scheduler's setting {key}={value!r} is not supported: "
                    f"it must be {' or '.join(map(repr, allowed))}"
                )
        object.__setattr__(self, "betas", tuple(self._scheduler().betas.tolist()))

    @cached_property
    def ratios(self) -> Tensor:
        return _ratios(self._scheduler().alphas_cumprod)

    def config(self) -> dict[str, Any]:
        return {"kind": self.kind, "name": self.name, "settings": self.settings, "timesteps": self.timesteps}

    def plan(self, steps: int) -> StepPlan:
        scheduler = self._scheduler(steps)
        config = scheduler.config
        limit = None
        if config.thresholding:
            limit = partial(
                _threshold, quantile=config.dynamic_thresholding_ratio, most=config.sample_max_value
            )
        elif self.name != _DPM and config.clip_sample:
            limit = partial(torch.clamp, min=-config.clip_sample_range, max=config.clip_sample_range)
        if self.name == _DPM:
            eta = float(config.algorithm_type == "sde-dpmsolver++")
            plan = StepPlan(self._multistep_legs(scheduler), eta, config.solver_type == "heun", limit)
        else:
            ancestral = self.name == _DDPM
            plan = StepPlan(
                self._first_order_legs(scheduler), float(ancestral), limit=limit, ddim=not ancestral
            )
        if len(plan.legs) != steps:
            raise ValueError(
                f"this scheduler makes {len(plan.legs)} timesteps when asked for {steps}: choose other steps"
            )
        return plan

    def _scheduler(self, steps: int | None = None) -> Any:
        """A scheduler of our own, so that the user's is never changed."""
        scheduler = scheduler_class(self.name)(**self.settings)
        if self.timesteps is not None and steps == len(self.timesteps):
            scheduler.set_timesteps(timesteps=list(self.timesteps))
        elif steps is not None:
            scheduler.set_timesteps(steps)
        return scheduler

    def _multistep_legs(self, scheduler: Any) -> list[LevelStep]:
        config, ratios = scheduler.config, scheduler.sigmas.double().nan_to_num(MOST_RATIO, MOST_RATIO)
        legs = [
            replace(leg, order=config.solver_order)
            for leg in legs_through(*self.split(ratios), scheduler.timesteps)
        ]
        if config.euler_at_final or (config.lower_order_final and len(legs) < 15):
            legs[-1] = replace(legs[-1], order=1)
        return legs

    def _first_order_legs(self, scheduler: Any) -> list[LevelStep]:
        config, times, legs = scheduler.config, scheduler.timesteps.tolist(), []
        last = _ratios(getattr(scheduler, "final_alpha_cumprod", torch.tensor(1.0)))
        for time in times:
            # DDIM steps to time − stride, even where that is not the next of its timesteps.
            stride = config.num_train_timesteps // len(times)
            ahead = int(scheduler.previous_timestep(time)) if self.name == _DDPM else time - stride
            ratios = torch.stack([self.ratios[time], self.ratios[ahead] if ahead >= 0 else last])
            (leg,) = legs_through(*self.split(ratios), torch.tensor([time]))
            large = self.name == _DDPM and config.variance_type == "fixed_large" and time > 0
            legs.append(
                replace(
                    leg, order=1, spread=(1 - (leg.alpha / leg.next_alpha) ** 2) ** 0.5 if large else None
                )
            )
        return legs


def scheduler_class(name: str) -> Any:
    diffusers = import_extra("diffusers", "diffusers")
    if name not in (_DPM, _DDPM, _DDIM):
        raise ValueError(
            f"the scheduler {name} is not supported: use {_DPM}, {_DDPM} or {_DDIM}. "
            f"{_DPM}.from_config(scheduler.config) makes one with the same noise levels"
        )
    return getattr(diffusers, name)


def _ratios(alphas_cumprod: Tensor) -> Tensor:
    return (1 / alphas_cumprod.double() - 1).sqrt().nan_to_num(MOST_RATIO, MOST_RATIO)


def _threshold(x: Tensor, quantile: float, most: float) -> Tensor:
    """Dynamic thresholding: clip each sample at a quantile of its absolute values, then divide by that."""
    edge = x.abs().quantile(quantile, dim=1, keepdim=True).clamp(1, most)
    return x.clamp(-edge, edge) / edge

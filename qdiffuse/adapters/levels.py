"""The timesteps and noise levels of a ``CircuitScheduler``'s run, asked of diffusers' own schedulers."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qdiffuse.adapters.plans import check_start, noise_ratios, strides
from qdiffuse.adapters.settings import DPM, FLOW, built, plain
from qdiffuse.base.checks import finite_array

_NEAR = 0.05  # Two runs start alike if they do so within this share of the training timesteps.


def spaced(multistep: Any, count: int | None, replaced: str) -> tuple[Tensor, Tensor]:
    """The multistep scheduler's timesteps and sigmas, unless the replaced one's start much higher.

    Both round a "leading" stride down, but the multistep scheduler divides by one step more. So 500 of its
    steps begin halfway up, and 1,000 never leave timestep 0.
    """
    config = multistep.config
    multistep.set_timesteps(count)
    if replaced != DPM and strides(config) and config.lambda_min_clipped == -np.inf:
        keys, length = ("num_train_timesteps", "timestep_spacing", "steps_offset"), config.num_train_timesteps
        with suppress(ValueError):  # It has no run of that many steps.
            theirs = built(replaced, {key: config[key] for key in keys} | {"skip_prk_steps": True})
            theirs.set_timesteps(count)
            times = theirs.timesteps[:: getattr(theirs, "order", 1)].unique_consecutive()
            if times[0] > multistep.timesteps[0] + _NEAR * length:
                multistep.set_timesteps(timesteps=times.clamp(max=length - 1).tolist())
    check_start(multistep)
    return multistep.timesteps, multistep.sigmas


def given(multistep: Any, count: int | None, timesteps: Any, sigmas: Any) -> tuple[Tensor, Tensor]:
    """The timesteps and the sigmas of a run for which the caller gave either."""
    config, flows = multistep.config, multistep.config.use_flow_sigmas
    if timesteps is not None:
        check_times(finite_array("timesteps", timesteps), config)
    if sigmas is not None:
        sigmas = finite_array("sigmas", sigmas).cpu()
        if sigmas.ndim != 1 or len(sigmas) < 2 - flows or count not in (None, len(sigmas) - 1 + flows):
            raise ValueError(
                f"sigmas must be a flat list with an entry for each step{'' if flows else ', and one more'}; "
                f"got shape {tuple(sigmas.shape)}"
            )
    if flows:
        euler = flow_scheduler(config)
        euler.set_timesteps(count, sigmas=plain(sigmas), timesteps=plain(timesteps))
        multistep.set_timesteps(1)
        return euler.timesteps, torch.cat([euler.sigmas[:-1], multistep.sigmas[-1:]])
    if sigmas is None:
        multistep.set_timesteps(count, timesteps=plain(timesteps))
        return multistep.timesteps, multistep.sigmas
    if timesteps is not None:
        raise ValueError("give timesteps or sigmas, and not both")
    table = noise_ratios(multistep.alphas_cumprod).log().numpy()
    times = np.interp(sigmas[:-1].log().numpy(), table, range(len(table)))
    return torch.tensor(times).float(), sigmas.float()


def flow_scheduler(config: Mapping[str, Any]) -> Any:
    return built(FLOW, {"num_train_timesteps": config["num_train_timesteps"], "shift": config["flow_shift"]})


def check_times(times: Tensor, config: Any) -> None:
    least, most, length = times.min(), times.max(), config.num_train_timesteps
    if least < 0 or most > length:
        raise ValueError(f"timesteps must lie from 0 to {length}, got {least:g} to {most:g}")

"""Switching from any diffusers scheduler to the multistep solver, without changing the model's noise levels.

diffusers' own ``from_config`` keeps the entries that both schedulers know, and drops the rest. That is right
for the settings of the old solver, such as ``clip_sample``. It is wrong for entries that say how the network
was trained, so those are translated or refused.
"""

import inspect
from collections.abc import Mapping
from typing import Any

from qdiffuse.adapters.settings import BETAS, DPM, defaults, live_config, plain, refusal
from qdiffuse.adapters.stepper import CIRCUIT_SETTINGS
from qdiffuse.base.checks import import_extra, listed
from qdiffuse.base.warnings import warn

_TRAINING = (*BETAS, "prediction_type", "rescale_betas_zero_snr")
# Other schedulers' entries that move the noise levels or the network's time, and the values that do not.
_NEUTRAL: dict[str, tuple[Any, ...]] = {
    "timestep_type": ("discrete",),
    "interpolation_type": ("linear",),
    "snr_shift_scale": (1,),
    "invert_sigmas": (False,),
    "shift_terminal": (None, 0),
    "stochastic_sampling": (False,),
}


def switched(config: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The config for the multistep solver. Entries that it does not know stay, since pipelines read some."""
    live = {key: value for key, value in live_config(config).items() if key[0] != "_"}
    kept = {key: value for key, value in live.items() if not _left_to_solver(config, key, value)}
    if "shift" in live and "beta_schedule" not in live:
        _check_plain_flow(live)
        kept |= _flow_settings(live["shift"], overrides)
    elif "beta_schedule" not in live and _is_whole(config):
        foreign = sorted(live.keys() - defaults(DPM).keys()) or sorted(live)
        raise ValueError(
            "this config's noise levels are not supported: they must come from a beta_schedule or from flow "
            f"matching, but it has {listed(foreign)}"
        )
    kept |= overrides
    for key, allowed in _NEUTRAL.items():
        if key in kept and kept[key] not in allowed:
            raise refusal(key, kept[key], f"it must be {allowed[0]!r}")
    return kept


def _left_to_solver(config: Mapping[str, Any], key: str, value: Any) -> bool:
    """Whether an entry is only another solver's default, which gives way to the multistep solver's own."""
    another_solver = not config.keys() >= defaults(DPM).keys()
    untouched = key in config.get("_use_default_values", ()) and value == plain(config[key])
    return another_solver and untouched and key in defaults(DPM) and key not in _TRAINING


def _is_whole(config: Mapping[str, Any]) -> bool:
    """Whether it describes some scheduler, and is not a few settings that were written by hand."""
    return type(config) is not dict or bool(
        config.keys() & {"_class_name", "_use_default_values", "sigma_max"}
    )


def _check_plain_flow(live: Mapping[str, Any]) -> None:
    """Schedulers with further entries come with networks whose time or output means something else."""
    euler = import_extra("diffusers", "diffusers").FlowMatchEulerDiscreteScheduler
    known = {*inspect.signature(euler).parameters, *defaults(DPM), *CIRCUIT_SETTINGS}
    if foreign := sorted(live.keys() - known):
        raise ValueError(
            f"this config's kind of flow is not supported: it has {listed(foreign)}, which {euler.__name__} "
            "does not know"
        )


def _flow_settings(shift: float, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """What stands for a flow-matching scheduler. A caller who asks for flow sigmas also sets their shift."""
    if "use_flow_sigmas" not in overrides:
        return {"use_flow_sigmas": True, "prediction_type": "flow_prediction", "flow_shift": shift}
    if not overrides["use_flow_sigmas"]:
        raise refusal("use_flow_sigmas", False, "the config is that of a flow-matching model")
    if shift != 1 and "flow_shift" not in overrides:
        warn(
            f"with use_flow_sigmas given, the config's shift={shift:g} is not used, as in {DPM}: pass "
            f"flow_shift={shift:g} to keep it"
        )
    return {"prediction_type": "flow_prediction"}

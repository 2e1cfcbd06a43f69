"""Limits on a model's sizes, checked before any of it is built."""

import math
from collections.abc import Mapping
from typing import Any

import torch

from qdiffuse.base.checks import whole_number
from qdiffuse.base.extras import import_extra
from qdiffuse.diffusion.method import MOST_STEPS

_MOST = {
    "width": 2**14,
    "depth": 2**10,
    "layers_per_block": 2**6,
    "classes": 2**20,
    "components": 2**20,
    "steps": MOST_STEPS,
    "num_train_timesteps": 10**6,
}


def check_sizes(settings: Mapping[str, Any]) -> None:
    """Refuse a size above its limit, at any depth of the settings."""
    for name, value in settings.items():
        if isinstance(value, Mapping):
            check_sizes(value)
        elif name in _MOST and value is not None:
            whole_number(name, value, most=_MOST[name])


def least_weights(score: Mapping[str, Any]) -> int:
    """A lower bound on the weights of the score that a config describes, within a small factor of them."""
    size, rank, width, depth, components = (
        whole_number(name, score.get(name, 1)) for name in ("size", "rank", "width", "depth", "components")
    )
    classes = score.get("classes") or 1
    match score["kind"]:
        case "mixture":
            return components * size * rank
        case "mlp":
            return width * (2 * size + classes + 4 * width * depth)
        case "unet":
            return 6 * width * (classes + 120 * width * depth)
        case "diffusers":
            network = import_extra("diffusers", "diffusers").UNet2DModel
            with torch.device("meta"):
                return sum(weights.numel() for weights in network.from_config(score["unet"]).parameters())
    return 0


def check_config(config: Mapping[str, Any], stored: int) -> None:
    """Refuse a config that is over a limit, or that asks for more than the ``stored`` numbers beside it."""
    check_sizes({name: config.get(name) for name in ("score", "schedule", "steps", "tuning")})
    tuning = config.get("tuning")
    asked = {
        "score": least_weights(config["score"]),
        "data": _product(config["data"]["shape"]),
        "tuning": 0 if tuning is None else _product([tuning["steps"], *tuning["shape"]]),
    }
    for part, count in asked.items():
        if count > stored:
            raise ValueError(f"its {part} needs {count:,} numbers or more, and there are {stored:,}")


def _product(shape: Any) -> int:
    return math.prod(whole_number("each entry of shape", side) for side in shape)

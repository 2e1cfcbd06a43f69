"""A diffusers ``UNet2DModel`` with its scheduler, in memory or as a saved pipeline."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from qdiffuse.base.checks import import_extra, whole_number
from qdiffuse.diffusion.adapters.denoiser import ExternalScore
from qdiffuse.diffusion.adapters.scheduler import DiffusersSchedule, scheduler_class
from qdiffuse.diffusion.model import DiffusionModel
from qdiffuse.diffusion.space import DataSpace

PIPELINE_INDEX = "model_index.json"


class DiffusersScore(ExternalScore):
    """The score of a ``UNet2DModel``. Checkpoints store its config, so ``load`` needs no ``net``."""

    kind = "diffusers"

    @classmethod
    def from_config(cls, unet: dict[str, Any], **settings: Any) -> "DiffusersScore":
        return cls(import_extra("diffusers", "diffusers").UNet2DModel.from_config(unet), **settings)

    def config(self) -> dict[str, Any]:
        unet = {key: value for key, value in json.loads(self.net.to_json_string()).items() if key[0] != "_"}
        return {**super().config(), "unet": unet}

    def predict(self, *inputs: Tensor) -> Tensor:
        return super().predict(*inputs)[:, : self.shape[0]]  # Further channels hold a learnt variance.


def from_diffusers(
    unet: Any, scheduler: Any, *, shape: Sequence[int] | None = None, null_label: int | None = None
) -> DiffusionModel:
    """Wrap a diffusers ``UNet2DModel`` as a model for :func:`sample`. Samples are in its units, [−1, 1].

    The scheduler gives the noise levels, the prediction type and the solver. An unsupported setting raises
    an error that names it. If ``set_timesteps`` was called, that sets the default number of steps.

    Args:
        unet: The network.
        scheduler: A ``DPMSolverMultistepScheduler``, ``DDPMScheduler`` or ``DDIMScheduler``.
        shape: ``(channels, height, width)``, in place of the network's ``sample_size``.
        null_label: The class embedding that stands for "no label", which guidance needs.
    """
    if not isinstance(unet, import_extra("diffusers", "diffusers").UNet2DModel):
        raise ValueError(
            f"unet must be a diffusers UNet2DModel, got {type(unet).__name__}: try from_denoiser"
        )
    schedule, config = DiffusersSchedule.of(scheduler), unet.config
    if config.class_embed_type is not None:
        raise ValueError(
            f"the network's class_embed_type={config.class_embed_type!r} is not supported: try from_denoiser"
        )
    learnt = schedule.settings.get("variance_type") in ("learned", "learned_range")
    if config.out_channels not in (config.in_channels, config.in_channels * (1 + learnt)):
        raise ValueError(
            f"the network's out_channels={config.out_channels} must equal its "
            f"in_channels={config.in_channels}, or be twice that if the scheduler's variance_type is learned"
        )
    if shape is None:
        if config.sample_size is None:
            raise ValueError("the network has no sample_size: pass shape=(channels, height, width)")
        sides = [config.sample_size] * 2 if isinstance(config.sample_size, int) else config.sample_size
        shape = (config.in_channels, *sides)
    labels = None if config.num_class_embeds is None else list(range(config.num_class_embeds))
    if null_label is not None:
        if labels is None:
            raise ValueError("null_label needs a network with num_class_embeds")
        labels.remove(whole_number("null_label", null_label, least=0, most=len(labels) - 1))
    space = DataSpace(shape, labels, bounds=(-1, 1))
    score = DiffusersScore(
        unet,
        schedule,
        space.shape,
        scheduler.config.prediction_type,
        classes=len(labels) if labels else None,
        null_label=null_label,
    )
    was_set = scheduler.num_inference_steps or schedule.timesteps
    return DiffusionModel(score, schedule, space, len(scheduler.timesteps) if was_set else 20)


def open_pipeline(folder: Path) -> DiffusionModel:
    """Open a pipeline of a U-Net and a scheduler that ``save_pretrained`` wrote. Pickle is never read."""
    diffusers = import_extra("diffusers", "diffusers")
    try:
        index = json.loads((folder / PIPELINE_INDEX).read_bytes())
        parts = {name: entry[1] for name, entry in index.items() if isinstance(entry, list) and entry[1]}
    except (ValueError, AttributeError, IndexError) as error:
        raise ValueError(f"{folder / PIPELINE_INDEX} is cut short or corrupt: {error}") from error
    if parts.keys() != {"unet", "scheduler"} or parts["unet"] != "UNet2DModel":
        found = ", ".join(f"{name} ({kind})" for name, kind in parts.items())
        raise ValueError(
            f"the pipeline in {folder} must be a UNet2DModel and a scheduler alone, but has {found}"
        )
    if not any((folder / "unet").glob("*.safetensors")):
        raise ValueError(
            f"{folder / 'unet'} has no safetensors weights: save it with safe_serialization=True"
        )
    local = {"local_files_only": True}
    scheduler = scheduler_class(parts["scheduler"]).from_pretrained(folder / "scheduler", **local)
    unet = diffusers.UNet2DModel.from_pretrained(
        folder / "unet", use_safetensors=True, low_cpu_mem_usage=False, **local
    )
    return from_diffusers(unet, scheduler)

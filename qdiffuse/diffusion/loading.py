"""Opening a saved or bundled model."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from qdiffuse.base.checks import one_of
from qdiffuse.base.draws import seeded_weights
from qdiffuse.base.files import StrPath, expanded
from qdiffuse.diffusion.adapters.denoiser import ExternalScore
from qdiffuse.diffusion.adapters.diffusers import PIPELINE_INDEX, DiffusersScore, open_pipeline
from qdiffuse.diffusion.adapters.scheduler import DiffusersSchedule
from qdiffuse.diffusion.checkpoint import CONFIG, WEIGHTS, read_checkpoint
from qdiffuse.diffusion.model import DiffusionModel
from qdiffuse.diffusion.schedules import make_schedule
from qdiffuse.diffusion.scores.base import Score
from qdiffuse.diffusion.scores.mixture import MixtureScore
from qdiffuse.diffusion.scores.networks import MLPScore, UNetScore
from qdiffuse.diffusion.sizes import check_config
from qdiffuse.diffusion.space import DataSpace
from qdiffuse.diffusion.tuning import Tuning


def bundled_models() -> dict[str, Path]:
    """The models that come with the package, by name: inside it in a wheel, beside it in a checkout."""
    package = Path(__file__).parents[1]
    home = package / "bundled" if (package / "bundled").is_dir() else package.parent / "models"
    return {config.parent.name: config.parent for config in sorted(home.glob(f"*/{CONFIG}"))}


def load(model: StrPath, net: Any = None) -> DiffusionModel:
    """Open a bundled model by name, a folder that :meth:`DiffusionModel.save` wrote, or a diffusers pipeline.

    A bundled name always means the bundled model. For a folder with such a name, write ``"./digits"``.
    A checkpoint holds no code, so a model from :func:`from_denoiser` needs ``net``: a new instance of its
    network, which takes the saved weights.

    >>> load("digits").shape
    (8, 8)
    """
    bundled = bundled_models()
    folder = bundled[model] if isinstance(model, str) and model in bundled else expanded(model)
    if (Path(model) / CONFIG).is_file() and not Path(model).samefile(folder):
        warnings.warn(f"{model!r} is the bundled model: write './{model}' for the folder here", stacklevel=2)
    if not folder.is_dir():
        raise FileNotFoundError(
            f"{str(model)!r} is neither a folder nor a bundled model ({', '.join(bundled)})"
        )
    if (folder / PIPELINE_INDEX).is_file() and not (folder / CONFIG).exists():
        return open_pipeline(folder)
    if (folder.parent / PIPELINE_INDEX).is_file() and not (folder / WEIGHTS).exists():
        raise ValueError(f"{folder} is one part of a diffusers pipeline: open the folder above it")
    config, tensors = read_checkpoint(folder)
    external = isinstance(config.get("score"), dict) and config["score"].get("kind") == ExternalScore.kind
    if external and net is None:
        raise ValueError(
            f"{folder} holds the weights of a network of your own: open it with qd.load(folder, net=...)"
        )
    if net is not None and not external:
        raise ValueError(f"net is for models made by from_denoiser, but {folder} brings its own score")
    try:
        check_config(config, sum(tensor.numel() for tensor in tensors.values()))
        with seeded_weights(0):
            loaded = _build(config, net)
        loaded.load_state_dict(tensors)
    except KeyError as error:
        raise ValueError(f"{folder / CONFIG} is incomplete: it has no entry {error}") from error
    except (TypeError, ValueError, RuntimeError, AttributeError, IndexError, OverflowError) as error:
        raise ValueError(
            f"{folder / CONFIG} does not describe its weights: {' '.join(str(error).split())}"
        ) from error
    return loaded.eval()


def _build(config: dict[str, Any], net: Any) -> DiffusionModel:
    sizes, settings = dict(config["score"]), dict(config["schedule"])
    name, kind = settings.pop("kind"), sizes.pop("kind")
    schedule = (
        DiffusersSchedule(**settings) if name == DiffusersSchedule.kind else make_schedule(name, **settings)
    )
    builders: dict[str, Callable[..., Score]] = {
        **{score.kind: score for score in (MixtureScore, MLPScore, UNetScore)},
        ExternalScore.kind: partial(ExternalScore, net, schedule),
        DiffusersScore.kind: partial(DiffusersScore.from_config, schedule=schedule),
    }
    one_of("the score's kind", kind, builders)
    model = DiffusionModel(builders[kind](**sizes), schedule, DataSpace(**config["data"]), config["steps"])
    _check_parts_agree(model)
    model.tuning = None if config.get("tuning") is None else Tuning.from_config(config["tuning"])
    model.history = list(config["history"])
    return model


def _check_parts_agree(model: DiffusionModel) -> None:
    sizes, classes = model.score.config(), len(model.score.class_weights)
    if tuple(sizes.get("shape", model.shape)) != model.shape:
        raise ValueError(f"the data has shape {model.shape}, and the score {sizes['shape']}")
    if len(model.classes or [None]) != classes:
        raise ValueError(f"it lists {len(model.classes or [])} labels for a score of {classes} classes")

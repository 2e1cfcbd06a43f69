"""Opening a saved or bundled model."""

from pathlib import Path
from typing import Any

from qdiffuse.base.checks import one_of
from qdiffuse.base.draws import seeded_weights
from qdiffuse.base.files import StrPath
from qdiffuse.diffusion.checkpoint import CONFIG, read_checkpoint
from qdiffuse.diffusion.model import DiffusionModel
from qdiffuse.diffusion.schedules import make_schedule
from qdiffuse.diffusion.scores.base import Score
from qdiffuse.diffusion.scores.mixture import MixtureScore
from qdiffuse.diffusion.scores.networks import MLPScore, UNetScore
from qdiffuse.diffusion.space import DataSpace

SCORES: dict[str, type[Score]] = {score.kind: score for score in (MixtureScore, MLPScore, UNetScore)}


def bundled_models() -> dict[str, Path]:
    """The models that come with the package, by name: inside it in a wheel, beside it in a checkout."""
    package = Path(__file__).parents[1]
    home = package / "bundled" if (package / "bundled").is_dir() else package.parent / "models"
    return {config.parent.name: config.parent for config in sorted(home.glob(f"*/{CONFIG}"))}


def load(model: StrPath) -> DiffusionModel:
    """Open a bundled model by name, or a folder that :meth:`DiffusionModel.save` wrote.

    A bundled name always means the bundled model. For a folder with such a name, write ``"./digits"``.

    >>> load("digits").shape
    (8, 8)
    """
    bundled = bundled_models()
    folder = bundled[model] if isinstance(model, str) and model in bundled else Path(model).expanduser()
    if not folder.is_dir():
        raise FileNotFoundError(
            f"{str(model)!r} is neither a folder nor a bundled model ({', '.join(bundled)})"
        )
    config, tensors = read_checkpoint(folder)
    try:
        with seeded_weights(0):
            loaded = _build(config)
        loaded.load_state_dict(tensors)
    except KeyError as error:
        raise ValueError(f"{folder / CONFIG} is incomplete: it has no entry {error}") from error
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{folder / CONFIG} does not describe its weights: {' '.join(str(error).split())}"
        ) from error
    return loaded.eval()


def _build(config: dict[str, Any]) -> DiffusionModel:
    score, schedule = dict(config["score"]), dict(config["schedule"])
    one_of("the score's kind", score["kind"], SCORES)
    model = DiffusionModel(
        SCORES[score.pop("kind")](**score),
        make_schedule(schedule.pop("kind"), **schedule),
        DataSpace(**config["data"]),
        config["steps"],
    )
    model.history = list(config["history"])
    return model

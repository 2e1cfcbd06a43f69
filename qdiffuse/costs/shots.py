"""The shots that one sample needs for a given error."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from qdiffuse.base.draws import Draws
from qdiffuse.circuits.affine import AffineRun
from qdiffuse.diffusion.inputs import Inputs
from qdiffuse.diffusion.job import SampleJob
from qdiffuse.diffusion.method import Method
from qdiffuse.diffusion.model import DiffusionModel
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.reading import Reading
from qdiffuse.execution.shot_budget import shot_budget

# Small enough for a network to answer about linearly, and above the rounding of half precision.
_PROBE_ERROR = 0.02


class _Uncertain(Backend):
    """Reads each run exactly, and states the next of the given errors for it."""

    def __init__(self, errors: Sequence[float]) -> None:
        super().__init__("lightning.qubit")
        self._errors = iter(errors)

    def run_affine(self, run: AffineRun, draws: Draws, step: int = 0) -> Reading:
        reading = super().run_affine(run, draws, step)
        return replace(reading, errors=torch.full_like(reading.values, next(self._errors)))


def forecast_shots(
    model: DiffusionModel,
    method: Method,
    seed: int,
    error: float,
    runs: Sequence[AffineRun],
    typical: Sequence[AffineRun],
    form: str,
) -> float:
    """The shots of each circuit that leave ``error`` in the first sample of ``seed``.

    Args:
        runs: That sample's runs.
        typical: The runs by which :func:`sample` refuses too few shots. The forecast is never below those.
    """
    budget = shot_budget(runs, form)
    if method.chosen(model) != "coherent":
        log_shots = budget.log_variance - 2 * math.log(_PROBE_ERROR)
        errors = [math.exp((shot_budget([run], form).log_variance - log_shots) / 2) for run in runs]
        budget = replace(budget, log_variance=_log_final_variance(model, method, seed, errors) + log_shots)
    return max(budget.shots_for(error), shot_budget(typical, form).least_shots)


def _log_final_variance(model: DiffusionModel, method: Method, seed: int, errors: Sequence[float]) -> float:
    """The sampler carries each run's forecast error through a score network, as it does a counted one."""
    job = SampleJob(method.sampler(model, errors=True), _Uncertain(errors), model.space)
    stated = job(Inputs().batch(model, Draws(seed, 0, 1)))
    # A constant column has neither an error nor a scale.
    variance = (stated["standard_errors"].flatten(1) / model.space.scale).nan_to_num().square().mean()
    return float(variance.log())

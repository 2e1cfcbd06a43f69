"""The costs of a model's sample, or of an SDE's path."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from qdiffuse.amplification.planning import Plan, plan_run
from qdiffuse.amplification.settings import Settings, checked_settings
from qdiffuse.base.checks import finite_array, positive_number, whole_number
from qdiffuse.base.draws import Draws
from qdiffuse.circuits.affine import AffineRun
from qdiffuse.circuits.circuit import Circuit
from qdiffuse.costs import counting
from qdiffuse.costs.growth import moment_growth, path_growth
from qdiffuse.costs.report import Costs
from qdiffuse.costs.report import Resources as Resources
from qdiffuse.costs.shots import forecast_shots
from qdiffuse.diffusion.coherent import CoherentSampler
from qdiffuse.diffusion.inputs import Inputs
from qdiffuse.diffusion.method import Method, choose_circuit
from qdiffuse.diffusion.model import DiffusionModel
from qdiffuse.diffusion.tracing import TYPICAL_SEED, trace_sampler
from qdiffuse.dilation.chain import Chain
from qdiffuse.sde.equation import LinearSDE
from qdiffuse.sde.moments import second_moment
from qdiffuse.sde.segments import ChainOptions
from qdiffuse.sde.solving import path_circuit

DEFAULT_ERROR = 0.1


@torch.no_grad()
def resources(
    model: DiffusionModel | LinearSDE,
    x0: Any = None,
    ts: Any = None,
    dt: float | None = None,
    *,
    steps: int | None = None,
    error: float | None = None,
    amplify: bool | Settings | None = None,
    order: int | None = None,
    law: str | None = None,
    segment: int | None = 1,
    tolerance: float | None = None,
    chain: Chain | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Resources:
    """What the first sample of :func:`sample`, or the first path of :func:`solve`, costs as real gates.

    Gates are counted exactly, without expanding the circuit. The success probability and the growth factors
    come from one run in the projector form, so the circuit must fit lightning.qubit. Shots are a forecast
    for that sample. With a score network, another seed may need many times as many.

    Args:
        model: A model, or an SDE.
        x0: For an SDE, X at ``ts[0]``, ``(N,)``.
        ts: For an SDE, the times. The path is costed as one circuit from the first to the last.
        dt: For an SDE, the longest step. This, ``order``, ``law`` and ``segment`` are as in :func:`solve`.
        steps: For a model, the number of steps. None takes ``model.steps``.
        error: For a model, the root-mean-square error to forecast shots for, in units of
            ``model.space.scale``; 0.1 by default.
        amplify: For a model, the settings of the amplified form. None or True takes the default ones.
        tolerance: Sets the chain, as it does for :func:`sample` and :func:`solve`.
        chain: A chain of your own, in place of a tolerance.
        seed: Fixes the noise, on which the success probability depends.
        progress: Show a progress bar.

    >>> import qdiffuse as qd
    >>> costs = qd.resources(qd.from_moments([1.0], [[0.0, 1.0]], [[[1.0, 0.0], [0.0, 0.2]]]), steps=4)
    >>> costs.qubits, costs.circuits, costs.amplified.log_success > costs.log_success
    (8, 1, True)
    """
    whole_number("seed", seed, least=0)
    for_paths = {"x0": x0, "ts": ts, "dt": dt, "order": order, "law": law}
    if isinstance(model, LinearSDE):
        _refuse("an SDE", {"steps": steps, "error": error, "amplify": amplify})
        if x0 is None or ts is None:
            raise ValueError("x0 and ts must be given with an SDE, as for solve")
        given = {name: value for name, value in for_paths.items() if value is not None}
        return _path_resources(model, given, segment, ChainOptions(chain, tolerance), seed, progress)
    if not isinstance(model, DiffusionModel):
        raise TypeError(
            f"model must be a DiffusionModel, such as qdiffuse.load('digits'), or a LinearSDE; got "
            f"{type(model).__name__}"
        )
    _refuse("a model", for_paths | {"segment": None if segment == 1 else repr(segment)})
    error = DEFAULT_ERROR if error is None else positive_number("error", error)
    settings = checked_settings("amplify", None if amplify is True else amplify)
    method = Method(*choose_circuit(model, steps, chain, tolerance))
    return _sample_resources(model, method, error, settings, seed, progress)


def _refuse(kind: str, arguments: dict[str, Any]) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{name} does not apply to {kind}: leave it out")


def _sample_resources(
    model: DiffusionModel, method: Method, error: float, settings: Settings, seed: int, progress: bool
) -> Resources:
    sampler = method.sampler(model)
    runs = trace_sampler(model, sampler, Inputs(), seed)
    if not runs:
        raise ValueError(f"with steps={method.steps} the network alone gives the sample, and no circuit runs")
    plans = [plan_run(run, settings) for run in runs]
    typical, typical_plans = runs, plans
    if seed != TYPICAL_SEED:
        typical = trace_sampler(model, sampler, Inputs(), TYPICAL_SEED)
        typical_plans = [plan_run(run, settings) for run in typical]
    circuits = [run.circuit() for run in runs]
    growth_factors, log_success = _simulated(circuits, progress)
    shots_for, gamma = partial(forecast_shots, model, method, seed, error), None
    if isinstance(sampler, CoherentSampler):
        row = sampler.components(Inputs().batch(model, Draws(seed, 0, 1)))
        spreads = replace(runs[0], start=sampler.first_spread[row], kicks=list(sampler.spreads[:, row]))
        gamma = float((-moment_growth(spreads) / 2).exp().sum())
    return Resources(
        **counting.count(map(counting.whole, circuits)),
        log_success=log_success,
        shots=shots_for(runs, typical, "measure"),
        stepwise=Costs(
            **counting.count(stage for circuit in circuits for stage in counting.stepwise(circuit)),
            log_success=log_success,
            shots=shots_for(runs, typical, "stepwise"),
        ),
        amplified=Costs(
            **counting.count(map(counting.amplified, plans)),
            log_success=sum(plan.log_success for plan in plans),
            shots=shots_for(_amplified_runs(plans), _amplified_runs(typical_plans), "measure"),
        ),
        error=error,
        chain=method.chain,
        growth_factors=growth_factors,
        gamma=gamma,
    )


def _path_resources(
    sde: LinearSDE,
    path: dict[str, Any],
    segment: int | None,
    options: ChainOptions,
    seed: int,
    progress: bool,
) -> Resources:
    if (x0 := finite_array("x0", path["x0"], real=False)).ndim != 1:
        raise ValueError(f"x0 must be one vector, got shape {tuple(x0.shape)}")
    circuit = path_circuit(sde, **path, seed=seed, options=options, segment=segment)
    growth_factors, log_success = _simulated([circuit], progress)
    shared = {name: value for name, value in path.items() if name != "law"}
    moments = second_moment(
        sde, **shared, tolerance=options.tolerance, chain=options.chain, progress=progress
    )
    return Resources(
        **counting.count([counting.whole(circuit)]),
        log_success=log_success,
        shots=None,
        stepwise=None,
        amplified=None,
        error=None,
        chain=circuit.chain,
        growth_factors=growth_factors,
        gamma=float(moments.growth_factors.rsqrt().sum()),
    )


def _simulated(circuits: Sequence[Circuit], progress: bool) -> tuple[Tensor, float]:
    """The growth factor of every segment, and the log probability that all of them succeed."""
    total = sum(len(step.refreshes) for circuit in circuits for step in circuit.steps)
    with tqdm(total=total, desc="costing", unit="segment", disable=not progress) as bar:
        log_growth, log_success = zip(
            *(path_growth(circuit, bar.update) for circuit in circuits), strict=True
        )
    return torch.cat(log_growth)[:, 0].exp(), float(torch.cat(log_success).sum())


@dataclass(frozen=True)
class _AmplifiedRun(AffineRun):
    """A run that ends on flag 1 as often as its amplified form does, which is all that a shot budget asks."""

    log_weight: float

    def log_flag_weight(self, circuit: Circuit) -> Tensor:
        return self.start.new_full((1,), self.log_weight)


def _amplified_runs(plans: Sequence[Plan]) -> list[AffineRun]:
    return [_AmplifiedRun(**vars(plan.run), log_weight=plan.log_flag_weight) for plan in plans]

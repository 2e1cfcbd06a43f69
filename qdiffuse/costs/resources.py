"""The costs of a model's sample, or of an SDE's path."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from qdiffuse.amplification.polynomial import Settings, checked_settings
from qdiffuse.amplification.qsvt import AmplificationPlan, plan_run
from qdiffuse.base.checks import finite_array, positive_number, whole_number
from qdiffuse.base.draws import Draws
from qdiffuse.circuits.affine import AffineRun
from qdiffuse.circuits.circuit import Circuit, Step
from qdiffuse.costs import counting
from qdiffuse.diffusion.model import DiffusionModel
from qdiffuse.diffusion.sampling.coherent import CoherentSampler
from qdiffuse.diffusion.sampling.inputs import SampleInputs
from qdiffuse.diffusion.sampling.method import (
    TYPICAL_SEED,
    SampleJob,
    SampleOptions,
    choose_circuit,
    trace_sampler,
)
from qdiffuse.dilation.chain import Chain
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.reading import Reading
from qdiffuse.execution.shot_budget import shot_budget
from qdiffuse.sde.chain_options import ChainOptions
from qdiffuse.sde.equation import LinearSDE
from qdiffuse.sde.moments import second_moment
from qdiffuse.sde.solve import path_circuit

DEFAULT_ERROR = 0.1
# Small enough for a network to answer about linearly, and above the rounding of half precision.
_PROBE_ERROR = 0.02


@dataclass(frozen=True)
class Costs:
    """The cost of one sample or path in one form. Counts leave out the readout of the system.

    Attributes:
        circuits: The circuits that run one after the other, with a readout after each.
        qubits: The width of a circuit.
        gates: The one- and two-qubit gates in one shot of every circuit.
        two_qubit_gates: The CNOTs among them.
        depth: The layers of the deepest circuit, with all wires connected. A measurement takes a layer.
        measurements: The postselected measurements in one shot of every circuit.
        log_success: The natural log of the probability that all of those succeed.
        shots: The ``shots=`` that is forecast to meet the error, or None for an SDE. It may be ``math.inf``.
    """

    circuits: int
    qubits: int
    gates: int
    two_qubit_gates: int
    depth: int
    measurements: int
    log_success: float
    shots: float | None

    @property
    def success_probability(self) -> float:
        """``exp(log_success)``, which is 0 below the range of floats."""
        return math.exp(self.log_success)

    @property
    def total_shots(self) -> float | None:
        """All shots of a sample. Each circuit is read in two settings."""
        return None if self.shots is None else 2 * self.circuits * self.shots


@dataclass(frozen=True)
class Resources(Costs):
    """The :class:`Costs` of the form with mid-circuit postselection, those of the others, and the cost sums.

    Attributes:
        stepwise: The costs with one circuit for each refresh, or None for an SDE.
        amplified: The costs with linear amplification, or None for an SDE.
        error: The root-mean-square error that ``shots`` aims at, in units of ``model.space.scale``.
        chain: The chain.
        growth_factors: g_m = ‖M_m ψ‖²/‖ψ‖² for each segment of this sample or path.
        gamma: Γ = Σ 1/√g_m over the growth of the second moment's trace, for Algorithm I. It is None for a
            score network, whose second moment obeys no linear equation.
    """

    stepwise: Costs | None
    amplified: Costs | None
    error: float | None
    chain: Chain
    growth_factors: Tensor = field(repr=False, compare=False)
    gamma: float | None

    @property
    def gamma_1(self) -> float:
        """Γ₁ = Σ 1/√g_m over :attr:`growth_factors`, for Algorithm II."""
        return float(self.growth_factors.rsqrt().sum())

    @property
    def gamma_2(self) -> float:
        """Γ₂ = Σ 1/g_m."""
        return float(self.growth_factors.reciprocal().sum())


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
    method = SampleOptions(*choose_circuit(model, steps, chain, tolerance))
    return _sample_resources(model, method, error, settings, seed, progress)


def _refuse(kind: str, arguments: dict[str, Any]) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{name} does not apply to {kind}: leave it out")


def _sample_resources(
    model: DiffusionModel, method: SampleOptions, error: float, settings: Settings, seed: int, progress: bool
) -> Resources:
    sampler = method.sampler(model)
    runs = trace_sampler(model, sampler, SampleInputs(), seed)
    if not runs:
        raise ValueError(f"with steps={method.steps} the network alone gives the sample, and no circuit runs")
    plans = [plan_run(run, settings) for run in runs]
    typical, typical_plans = runs, plans
    if seed != TYPICAL_SEED:
        typical = trace_sampler(model, sampler, SampleInputs(), TYPICAL_SEED)
        typical_plans = [plan_run(run, settings) for run in typical]
    circuits = [run.circuit() for run in runs]
    growth_factors, log_success = _simulated(circuits, progress)
    shots_for, gamma = partial(forecast_shots, model, method, seed, error), None
    if isinstance(sampler, CoherentSampler):
        row = sampler.components(SampleInputs().batch(model, Draws(seed, 0, 1)))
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


def _amplified_runs(plans: Sequence[AmplificationPlan]) -> list[AffineRun]:
    return [_AmplifiedRun(**vars(plan.run), log_weight=plan.log_flag_weight) for plan in plans]


def path_growth(circuit: Circuit, advance: Callable[[], object]) -> tuple[Tensor, Tensor]:
    """Run a circuit in the projector form, a segment at a time.

    Returns:
        The log of each g_m = ‖M_m ψ‖²/‖ψ‖², and each segment's log success, both ``(segments, batch)``.
    """
    backend = Backend("lightning.qubit")
    backend.check(circuit.qubits, 1)
    state, rows = circuit.initial, []
    for steps in _segments(circuit):
        state = state / torch.linalg.vector_norm(state, dim=-1, keepdim=True)
        outcome = backend.run(replace(circuit, initial=state, steps=steps))
        state = outcome.amplitudes
        log_growth = 2 * (torch.linalg.vector_norm(state, dim=-1).log() + outcome.log_scale)
        rows.append(torch.stack([log_growth, outcome.log_success]))
        advance()
    log_growth, log_success = torch.stack(rows, 1)
    return log_growth, log_success


def _segments(circuit: Circuit) -> Iterator[list[Step]]:
    waiting: list[Step] = []
    for step in circuit.steps:
        piece = replace(step.hop, pieces=1, shift=step.hop.shift / step.hop.pieces)
        for part in [Step(piece)] * (step.hop.pieces - 1) + [replace(step, hop=piece)]:
            waiting.append(part)
            if part.refresh is not None:
                yield waiting
                waiting = []


def moment_growth(spreads: AffineRun) -> Tensor:
    """The log of each g_m = tr Σ_{m+1} / tr Σ_m for a centred run whose start and kicks are independent.

    Args:
        spreads: A batch of one, with the standard deviations of the start and the kicks in their place.
    """
    squares = (spreads.start / spreads.unit).square()
    log_traces = [squares.mean().log1p()]
    for gain, offset in spreads.ratio_maps():
        squares = gain.square() * squares + offset.square()
        log_traces.append(squares.mean().log1p())
    # The ones grow by 1/cos φ over the pieces of a hop, and the weak step takes that back.
    log_ones = []
    for step in spreads.steps:
        pieces, log_cos = step.hop.pieces, step.angle.cos().log()
        log_ones += [-log_cos / pieces] * (pieces - 1) + [log_cos - log_cos / pieces]
    return torch.stack(log_traces).diff() + 2 * torch.stack(log_ones)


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
    method: SampleOptions,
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


def _log_final_variance(
    model: DiffusionModel, method: SampleOptions, seed: int, errors: Sequence[float]
) -> float:
    """The sampler carries each run's forecast error through a score network, as it does a counted one."""
    job = SampleJob(method.sampler(model, errors=True), _Uncertain(errors), model.space)
    stated = job(SampleInputs().batch(model, Draws(seed, 0, 1)))
    # A constant column has neither an error nor a scale.
    variance = (stated["standard_errors"].flatten(1) / model.space.scale).nan_to_num().square().mean()
    return float(variance.log())

"""Algorithm II: the paths of a linear SDE, from presampled ancilla states."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qdiffuse.base.files import StrPath
from qdiffuse.dilations.paper.chain import Chain
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.batching import Batching
from qdiffuse.execution.flagged import ReferencedRun
from qdiffuse.execution.run import Needs
from qdiffuse.sde.chain_options import ChainOptions, RunReport
from qdiffuse.sde.doubts import review_range, review_trace
from qdiffuse.sde.equation import LinearSDE
from qdiffuse.sde.grid import checked_times
from qdiffuse.sde.paths import BY_TIME, PathJob, Record
from qdiffuse.sde.planning import open_system, path_inputs, split, step_probes
from qdiffuse.sde.start import prepared_wires
from qdiffuse.sde.step_error import review_steps

_BATCH_BYTES = 2**26


@dataclass(frozen=True)
class Solution(RunReport):
    """Paths, with the fields of :class:`RunReport`: what was chosen, and what it cost.

    Attributes:
        ys: ``(len(ts), paths, N)``, complex only if the SDE or the start is. ``ys[0]`` is the start.
            It is None if the states were not kept.
        increments: ``(steps, paths, J)``, the Wiener increments that drove each path.
        step_times: ``(steps + 1,)``, the times between which those increments lie.
        form: How postselection ran.
        standard_errors: With shots, real and shaped like ``ys``: the error that they leave in each value. For
            a complex value it is that of both parts together.
        accepted_shots: With shots, ``(paths,)``: those that passed every postselection.
        spent_shots: With shots, ``(paths,)``: all that were taken.
        coherence: In every form but the projector, ``(paths,)``: the product over all readouts of the length
            of the flag's Bloch vector. It is 1 without noise, and noise shrinks a path by about this factor.
        expectations: With observables, ``(len(ts), paths, observables)``: X†OX for each. It is real if all
            are Hermitian. X is not normalised, so the mean over the paths is tr(O·E[X X†]).
    """

    ys: Tensor | None
    increments: Tensor
    step_times: Tensor
    form: str
    standard_errors: Tensor | None = None
    accepted_shots: Tensor | None = None
    spent_shots: Tensor | None = None
    expectations: Tensor | None = None
    coherence: Tensor | None = None


def solve(
    sde: LinearSDE,
    x0: Any,
    ts: Any,
    dt: float = 0.01,
    paths: int | None = None,
    order: int = 2,
    law: str = "discrete",
    seed: int = 0,
    device: Any = "lightning.qubit",
    shots: int | None = None,
    *,
    increments: Any = None,
    observables: Sequence[Any] | None = None,
    keep_states: bool | None = None,
    dilation: str | None = None,
    check_dt: bool = True,
    tolerance: float | None = None,
    chain: Chain | None = None,
    refresh: str | None = "mode",
    segment: int | None = 1,
    readout: str = "window",
    form: str | None = None,
    batch_size: int | None = None,
    workers: int = 1,
    executor: Any = None,
    stream: StrPath | None = None,
    progress: bool = False,
) -> Solution:
    """Draw paths of dX = (A X + D) dt + Σ (B_j X + C_j) dW_j by running the dilated circuit.

    The noise of path i depends on ``seed`` and i, and not on ``paths``, ``batch_size`` or the workers.

    Args:
        sde: The equation.
        x0: X at ``ts[0]``: ``(N,)``, or ``(paths, N)``. Or an operation that prepares it from |0…0⟩, such as
            ``qp.BasisState``, or a list of operations.
        ts: The increasing times at which to read X.
        dt: The longest step. Each interval of ``ts`` is cut into equal steps.
        paths: The number of paths. None takes it from ``x0`` or ``increments``, or else draws one.
        order: The weak order: 1 on one ancilla qubit, or 2 on two.
        law: ``"discrete"`` draws signs at order 1 and the three-point law at order 2, which is right for
            expectations. ``"gaussian"`` follows a Brownian path.
        seed: Fixes all noise.
        device: A PennyLane device, or the name of one.
        shots: The shots for each circuit. None reads exact amplitudes or probabilities.
        increments: ``(steps, paths, J)``, Wiener increments of your own.
        observables: PennyLane operators or matrices O, whose X†OX is returned as ``expectations``.
        keep_states: Whether to return ``ys``. None leaves it out if there are observables, and no shots.
        dilation: ``"paper"``, which None stands for, or ``"compact"``. That gives the same paths without a
            chain, and succeeds far more often. It takes none of the five options of the chain, below.
        check_dt: Estimate the time steps' error, as ``step_error``. Above 3%, warn with a ``dt`` that does.
        tolerance: The relative error that the chain may add over the whole run; 1e-4 by default.
        chain: A chain of your own, in place of a tolerance.
        refresh: ``"mode"``, the paper's ``"window"``, or None to run on without one.
        segment: The most steps between two refreshes, or None for no limit. One comes sooner at a
            requested time, and where the chain's reach demands it.
        readout: Read the chain over its ``"window"``, or at the one ``"site"`` j*.
        form: How to postselect: ``"projector"``, ``"measure"``, ``"deferred"`` or ``"stepwise"``. None
            chooses from what the device can do. All but the first take a flag, as one more qubit.
        batch_size: Paths handed to the device at once. None chooses by memory, or fills a plugin's job.
        workers: Local processes that share the batches.
        executor: A ``concurrent.futures`` executor or a Dask client, in place of ``workers``.
        stream: A folder to write the paths to as they come. The same call resumes from it, and the
            solution's tensors are mapped from its files.
        progress: Show a progress bar.

    >>> sde = LinearSDE([[0.0, 1.0], [-1.0, -0.5]], C=[[0.0, 0.3]])
    >>> solve(sde, [1.0, 0.0], [0.0, 0.5, 1.0], dt=0.1, paths=4).ys.shape
    torch.Size([3, 4, 2])
    """
    started = time.perf_counter()
    ts = checked_times(ts)
    options = ChainOptions(chain, tolerance, refresh, readout, "paper" if dilation is None else dilation)
    backend = Backend(device, form, shots)
    system, starts = open_system(sde, x0, ts)
    plan = split(system, ts, dt, order, options, segment)
    work = path_inputs(plan, starts, paths, law, seed, increments)
    record = Record.of(system, observables, keep_states, prepared_wires(x0), backend.shots)
    own = work.increments
    tracked = system.requires_grad or starts.requires_grad or (own is not None and own.requires_grad)
    gradients = torch.is_grad_enabled() and tracked
    batching = Batching("path", workers, executor, stream, progress, gradients, batch_size)

    # The form is chosen on the path of seed 0, so that it is the same for every seed and number of paths.
    def typical() -> list[ReferencedRun]:
        return [ReferencedRun.of(work.first_circuits(plan), system.size)]

    backend = backend.fitted(Needs(plan.qubits, plan.circuit_hops, typical, flag=1))
    qubits = plan.qubits + backend.extra_qubits
    row_bytes = record.bytes(system, backend.shots) * len(ts) + 8 * plan.steps * system.channels + 24
    fitting = max(1, _BATCH_BYTES // max(row_bytes, plan.path_bytes))
    report = plan.report() | {"qubits": qubits}
    if check_dt:
        report["step_error"] = review_steps(step_probes(system, work.distinct_starts(), ts, order), dt)

    columns = batching.run(
        PathJob(plan, backend, record, torch.is_grad_enabled(), progress and batching.is_local),
        work.select,
        work.draws,
        min(backend.batch_size(qubits, plan.circuit_hops), fitting),
        row_bytes,
        lambda: (plan.identity(), backend.identity(), law, work.distinct_starts(), own, *record.identity()),
        backend.job_size(fitting),
    )
    for name in columns.keys() & BY_TIME:
        by_time = columns[name].transpose(0, 1)
        columns[name] = by_time.contiguous() if stream is None else by_time
    review_range(columns["ys" if observables is None else "expectations"])
    if (norms := columns.pop("norms", None)) is not None and backend.form == "projector":
        review_trace(plan, ts, norms, report.get("step_error") or 0)
    fields: dict[str, Any] = {"ys": None} | report | columns
    return Solution(
        ts=ts,
        step_times=torch.as_tensor(plan.times),
        device=backend.device.name,
        form=backend.form,
        seconds=time.perf_counter() - started,
        **fields,
    )

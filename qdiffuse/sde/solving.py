"""Algorithm II: the paths of a linear SDE, from presampled ancilla states."""

import time
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from qdiffuse.base.checks import finite_array, one_of, require_memory, whole_number
from qdiffuse.base.draws import Draws
from qdiffuse.circuits.circuit import Circuit
from qdiffuse.dilation.chain import Chain
from qdiffuse.execution.backend import Backend
from qdiffuse.sde.equation import LinearSDE, value_count
from qdiffuse.sde.lifting import Lifted
from qdiffuse.sde.noise import LAWS
from qdiffuse.sde.paths import Paths
from qdiffuse.sde.plan import Plan
from qdiffuse.sde.segments import ChainOptions, Report
from qdiffuse.sde.times import checked_times


@dataclass(frozen=True)
class Solution(Report):
    """Paths, with the fields of :class:`Report`: what was chosen, and what it cost.

    Attributes:
        ys: ``(len(ts), paths, N)``, complex only if the SDE or the start is. ``ys[0]`` is the start.
        increments: ``(steps, paths, J)``, the Wiener increments that drove each path.
        step_times: ``(steps + 1,)``, the times between which those increments lie.
        form: How postselection ran.
    """

    ys: Tensor
    increments: Tensor
    step_times: Tensor
    form: str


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
    tolerance: float | None = None,
    chain: Chain | None = None,
    refresh: str | None = "mode",
    segment: int | None = 1,
    readout: str = "window",
    form: str | None = None,
    batch_size: int | None = None,
    progress: bool = False,
) -> Solution:
    """Draw paths of dX = (A X + D) dt + Σ (B_j X + C_j) dW_j by running the dilated circuit.

    The noise of path i depends on ``seed`` and i, and not on ``paths`` or ``batch_size``.

    Args:
        sde: The equation.
        x0: X at ``ts[0]``: ``(N,)``, or ``(paths, N)``.
        ts: The increasing times at which to read X.
        dt: The longest step. Each interval of ``ts`` is cut into equal steps.
        paths: The number of paths. None takes it from ``x0`` or ``increments``, or else draws one.
        order: The weak order: 1 on one ancilla qubit, or 2 on two.
        law: ``"discrete"`` draws signs at order 1 and the three-point law at order 2, which is right for
            expectations. ``"gaussian"`` follows a Brownian path.
        seed: Fixes all noise.
        device: A PennyLane device, or the name of one.
        shots: None reads exact amplitudes.
        increments: ``(steps, paths, J)``, Wiener increments of your own.
        tolerance: The relative error that the chain may add over the whole run; 1e-4 by default.
        chain: A chain of your own, in place of a tolerance.
        refresh: ``"mode"``, the paper's ``"window"``, or None to run on without one.
        segment: The most steps between two refreshes, or None for no limit. One comes sooner at a
            requested time, and where the chain's reach demands it.
        readout: Read the chain over its ``"window"``, or at the one ``"site"`` j*.
        form: How postselection runs. None chooses.
        batch_size: Paths handed to the device at once. None chooses by memory.
        progress: Show a progress bar.

    >>> sde = LinearSDE([[0.0, 1.0], [-1.0, -0.5]], C=[[0.0, 0.3]])
    >>> solve(sde, [1.0, 0.0], [0.0, 0.5, 1.0], dt=0.1, paths=4).ys.shape
    torch.Size([3, 4, 2])
    """
    started = time.perf_counter()
    ts, options = checked_times(ts), ChainOptions(chain, tolerance, refresh, readout)
    whole_number("seed", seed, least=0)
    backend = Backend(device, form, shots)
    work = describe_paths(sde, x0, ts, dt, paths, order, law, increments, options, segment)
    plan, paths = work.plan, len(work.starts)
    backend.check(plan.qubits, work.circuit_hops)
    if backend.form != "projector":
        raise ValueError(f"solve reads exact amplitudes, so form must be 'projector'; got {backend.form!r}")
    if batch_size is None:
        batch_size = backend.batch_size(plan.qubits, work.circuit_hops)
    batch_size, report = whole_number("batch_size", batch_size), plan.report()

    with tqdm(
        total=paths * plan.hops, desc="solving", unit="hop", unit_scale=True, disable=not progress
    ) as bar:
        parts = [
            work.run(backend, Draws(seed, start, min(start + batch_size, paths)), bar.update)
            for start in range(0, paths, batch_size)
        ]
    ys, driven, log_success = (
        torch.cat(part, axis) if len(part) > 1 else part[0]
        for part, axis in zip(zip(*parts, strict=True), (1, 1, 0), strict=True)
    )
    return Solution(
        ts=ts,
        ys=ys,
        increments=driven,
        step_times=torch.as_tensor(plan.times),
        log_success=log_success,
        device=backend.device.name,
        form=backend.form,
        seconds=time.perf_counter() - started,
        **report,
    )


def describe_paths(
    sde: LinearSDE,
    x0: Any,
    ts: Tensor,
    dt: float,
    paths: int | None,
    order: int,
    law: str,
    increments: Any,
    options: ChainOptions,
    segment: int | None,
) -> Paths:
    """Check the arguments of :func:`solve` against each other, and plan its paths."""
    one_of("law", law, LAWS)
    size, x0 = value_count(sde, ts[0].item()), finite_array("x0", x0, real=False)
    if x0.ndim not in (1, 2) or x0.shape[-1] != size:
        raise ValueError(f"x0 must have shape ({size},) or (paths, {size}) to match A, got {tuple(x0.shape)}")
    increments = None if increments is None else finite_array("increments", increments)
    if paths is None:
        own_rows = increments.shape[1] if increments is not None and increments.ndim == 3 else 1
        paths = len(x0) if x0.ndim == 2 and len(x0) > 1 else own_rows
    paths = whole_number("paths", paths)
    if x0.ndim == 2 and len(x0) not in (1, paths):
        raise ValueError(
            f"x0 must have one row, or one for each of paths={paths}; got shape {tuple(x0.shape)}"
        )

    system = Lifted(sde, x0.reshape(-1, size), ts[0].item(), ts[-1].item())
    plan = Plan(system, ts, dt, order, options, segment)
    require_memory(
        f"a result of {paths:,} paths and {plan.steps:,} steps",
        16.0 * paths * (plan.steps * system.channels + 2 * len(ts) * size),
        "solve for fewer paths at a time",
    )
    if increments is not None:
        shape = (plan.steps, paths, system.channels)
        if increments.shape != shape:
            raise ValueError(
                f"increments must have shape (steps, paths, J) = {shape}, got {tuple(increments.shape)}"
            )
        increments = increments.to(system.device)
    return Paths(plan, x0.expand(paths, size), law, increments)


def path_circuit(
    sde: LinearSDE,
    x0: Any,
    ts: Any,
    dt: float = 0.01,
    order: int = 2,
    law: str = "discrete",
    seed: int = 0,
    options: ChainOptions | None = None,
    segment: int | None = 1,
) -> Circuit:
    """The first path of :func:`solve` as one circuit from ``ts[0]`` to ``ts[-1]``. Nothing is run."""
    work = describe_paths(
        sde, x0, checked_times(ts), dt, None, order, law, None, options or ChainOptions(), segment
    )
    draws = Draws(seed, 0, 1)
    steps = [step for leg in work.legs(draws) for step in leg.steps]
    return Circuit(work.plan.chain, work.initial(draws), steps, order)

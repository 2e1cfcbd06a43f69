"""Running one batch of paths: the piece of work that a worker is sent."""

from dataclasses import dataclass

import torch
from torch import Tensor
from tqdm.auto import tqdm

from qdiffuse.circuits.circuit import Circuit
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.referenced import Estimate
from qdiffuse.sde.paths import Paths
from qdiffuse.sde.plan import Plan

BY_TIME = ("ys", "standard_errors", "increments")
"""The columns whose first two axes change places in a result."""


@dataclass(frozen=True)
class PathJob:
    """``gradients`` is the caller's grad mode, which no worker inherits. ``progress`` counts the hops."""

    plan: Plan
    backend: Backend
    gradients: bool
    progress: bool

    def __call__(self, paths: Paths) -> dict[str, Tensor]:
        """The fields of a solution that have a row for each path."""
        bar = tqdm(total=self.plan.hops, unit="hop", leave=False, disable=not self.progress)
        with torch.set_grad_enabled(self.gradients), bar:
            columns = self._run(paths, bar)
        return {name: part.transpose(0, 1) if name in BY_TIME else part for name, part in columns.items()}

    def _run(self, paths: Paths, bar: tqdm) -> dict[str, Tensor]:
        plan, system, measured = self.plan, self.plan.system, self.backend.form != "projector"
        bra, overlap = plan.options.bra(plan.chain)
        state, log_scale = paths.initial(plan)
        log_success, done = torch.zeros_like(log_scale), 0
        ys = [paths.starts.to(system.device, system.dtype)]
        increments = log_scale.new_empty(plan.steps, len(state), system.channels)
        covariance, errors, counts = None, [], torch.zeros(2, len(state), dtype=torch.int64)
        for place, leg in enumerate(paths.legs(plan, measured)):
            circuit = Circuit(plan.chain, state, leg.steps, plan.order)
            if measured:
                end = self.backend.measure(circuit, system.size, paths.draws, place, covariance)
            else:
                end = Estimate(**vars(self.backend.run(circuit)))
            state, covariance = (
                end.amplitudes if system.dtype.is_complex else end.amplitudes.real,
                end.covariance,
            )
            log_scale, log_success = log_scale + end.log_scale, log_success + end.log_success
            for increment in leg.increments:
                increments[done], done = increment, done + 1
            if end.accepted is not None and end.spent is not None:
                counts += torch.stack([end.accepted, end.spent]).cpu()
            if leg.saved:
                size = (log_scale.exp() / overlap)[:, None]
                read = state if state.ndim == 2 else bra.to(state) @ state
                ys.append(system.decode(read * size))
                if covariance is not None:
                    errors.append(system.decode(covariance.diagonal(0, 1, 2).real.sqrt() * size))
            bar.update(sum(step.hop.pieces for step in leg.steps))
        if state.ndim == 3:
            log_success = log_success + 2 * (_norms(read) / _norms(state)).log()
        columns = {"ys": torch.stack(ys), "increments": increments, "log_success": log_success}
        if errors:
            columns["standard_errors"] = torch.stack([torch.zeros_like(errors[0]), *errors])
            columns["accepted_shots"], columns["spent_shots"] = counts.to(system.device)
        return columns


def _norms(states: Tensor) -> Tensor:
    return torch.linalg.vector_norm(states.flatten(1), dim=1)

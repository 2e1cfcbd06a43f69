"""The moments of paths without sampling: the device runs every ancilla state, and they are summed."""

from functools import reduce

import numpy as np
import torch

import qdiffuse as qd
from qdiffuse.circuits.circuit import Circuit
from qdiffuse.dilations.paper.steps import Hop, Interaction, PaperStep
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.flagged import StateRun
from qdiffuse.sde.chain_options import ChainOptions
from qdiffuse.sde.matrices.steps import PaperSplitting
from qdiffuse.sde.matrices.system import HomogeneousSDE
from qdiffuse.sde.paths import DISCRETE_STATES


def device_maps(plan, step, count):
    """The ``(count, 3, 3)`` matrices of a step, from running it on each basis vector."""
    basis = torch.eye(3, 4, dtype=torch.float64).repeat(count, 1)
    outcome = Backend("qdiffuse.torch").run(StateRun(Circuit(plan.dilation, basis, [step])))
    return (outcome.values.real * outcome.log_scale.exp()[:, None])[:, :3].reshape(count, 3, 3).mT.numpy()


def summed_moment(A, channels, steps, order, power):
    """E[X ⊗ … ⊗ X] at T = 1 from (1, 1, 1), under the discrete law."""
    system = HomogeneousSDE(qd.LinearSDE(A, channels), torch.ones(1, 3), 0, 1)
    plan = PaperSplitting(system, torch.tensor([0.0, 1.0]), 1 / steps, order, ChainOptions(), 1)
    states, weights = DISCRETE_STATES[order].unique(dim=0, return_counts=True)
    rows, rest = states.repeat_interleave(3, 0)[:, None], Hop.build(plan.chain, torch.zeros(4, 4).double())
    moment, known = np.ones(3**power), {}
    for stage in list(plan.stages()):
        parts = [(stage.hop, PaperStep(stage.hop), [1])]
        parts += [(one, PaperStep(rest, [Interaction(one, rows)]), weights.numpy()) for one in stage.noise]
        for key, step, shares in parts:
            if id(key) not in known:
                powers = [reduce(np.kron, [one] * power) for one in device_maps(plan, step, len(shares))]
                known[id(key)] = np.average(powers, 0, shares)
            moment = known[id(key)] @ moment
    return moment

"""The presampled noise of a time step, as ancilla states and as Wiener increments."""

import math

import torch
from torch import Tensor

from qdiffuse.base.draws import Draws
from qdiffuse.dilation.generators import ancilla_states
from qdiffuse.sde.plan import Plan

LAWS = ("discrete", "gaussian")

_THREE_POINT = math.sqrt(3) * torch.tensor([-1, 0, 0, 0, 0, 1], dtype=torch.float64)
# For each order, the discrete law as equally likely states: one uniform number picks a whole state.
DISCRETE_STATES = {
    1: ancilla_states(torch.tensor([-1, 1], dtype=torch.float64)),
    2: ancilla_states(*torch.cartesian_prod(_THREE_POINT, _THREE_POINT).T),
}


def step_noise(plan: Plan, law: str, draws: Draws, index: int, given: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the ancilla states, ``(weak steps, rows, 1, levels)``, and the increments, ``(rows, J)``.

    Args:
        given: The caller's own increments. What they leave open is still drawn: ξ₂, and how a channel
            that runs twice divides its increment. A run's own increments and seed therefore repeat it.
    """
    order, count, channels = plan.order, len(plan.channels), plan.system.channels
    if law == "gaussian":
        states = ancilla_states(*draws.normal("wiener", index, (count, order)).permute(2, 1, 0))
    else:
        table = DISCRETE_STATES[order].numpy()
        picks = draws.uniform("wiener", index, (count,)).mul_(len(table)).long()
        # Each level lies whole in memory, since the device reads one level of all rows at a time.
        states = torch.from_numpy(table.T.take(picks.numpy().T, 1)).movedim(0, -1)
    states = states.to(plan.system.device)

    root, twice = math.sqrt((plan.times[index + 1] - plan.times[index]) * channels / count), count > channels
    xi = states[..., order]
    total = xi[:channels] + xi[channels:].flip(0) if twice else xi
    if given is None:
        return states.unsqueeze(-2), root * total.T
    missing = given.T / root - total
    xi = xi + (torch.cat([missing, missing.flip(0)]) / 2 if twice else missing)
    return ancilla_states(xi, states[..., 3] if order == 2 else None).unsqueeze(-2), given

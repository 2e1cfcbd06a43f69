"""The refresh: postselect the chain mid-circuit and return it to |r⟩."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qdiffuse.base.checks import one_of
from qdiffuse.circuits.blocks import BlockGate
from qdiffuse.circuits.operation import StepOperation, counted_wires
from qdiffuse.circuits.prepare import chain_start
from qdiffuse.circuits.recipes import Recipe, add_rule, constant, join, postselection
from qdiffuse.circuits.synthesis import block_unitary, state_from_zero
from qdiffuse.dilation.chain import READOUTS, Chain
from qdiffuse.dilation.unitaries import basis_from


class Refresh(StepOperation):
    """Keep the part of the chain that the far end has not yet disturbed, and rotate it back to |r⟩.

    Args:
        chain: The chain.
        wires: The chain's wires. The window refresh takes one more wire, in |0⟩, to measure on.
        kind: ``"mode"`` projects on |r⟩ cut to the window, and ``"site"`` on the site j*; both leave the
            chain exactly in |r⟩. ``"window"`` is the paper's projector on all sites up to j*.
        rescale: In the projector form, divide by the amplitude with which |r⟩ passes, so that long runs
            do not underflow. A measurement renormalises anyway.
    """

    num_params = 0
    resource_keys = frozenset({"chain", "kind"})

    def __init__(self, chain: Chain, wires: Any, kind: str = "mode", rescale: bool = False) -> None:
        one_of("kind", kind, READOUTS)
        wires = counted_wires("Refresh", wires, chain=chain.qubits, work=int(kind == "window"))
        self._hyperparameters = {"chain": chain, "kind": kind, "rescale": rescale}
        super().__init__(wires=wires)

    @property
    def chain(self) -> Chain:
        return self.hyperparameters["chain"]

    def projector_gates(self) -> list[BlockGate]:
        return [BlockGate.single(_refresh_matrix(**self.hyperparameters), self.wires[: self.chain.qubits])]

    @property
    def resource_params(self) -> dict[str, Any]:
        return {"chain": self.chain, "kind": self.hyperparameters["kind"]}

    @staticmethod
    @lru_cache(maxsize=64)
    def recipe(chain: Chain, kind: str) -> Recipe:
        sites, work = range(chain.qubits), chain.qubits
        if kind == "window":
            outside = np.arange(2**chain.qubits) > chain.window
            back = block_unitary([], sites, lambda _: _window_rotation(chain).numpy()[None], real=True)
            return join(
                constant("RY", [*sites, work], *math.pi * outside), postselection([work]), back
            ).fixed()
        # The window lies on the last few wires. The others only need to be found in |0⟩.
        width = int(chain.window).bit_length()
        kept = state_from_zero(
            [], sites[chain.qubits - width :], lambda _: chain.kept(kind)[: 2**width], real=True
        )
        return join(kept.inverse(), postselection(sites), chain_start(chain)).fixed()


add_rule(Refresh)


def _window_rotation(chain: Chain) -> Tensor:
    """The paper's W_win: it takes |r⟩ cut to the window back to |r⟩, and the window's leakage to the far end.

    Leakage that stayed in the window would grow by up to 1/√P_win at each refresh.
    """
    back = basis_from(torch.as_tensor(chain.r))
    back[:, 1 : chain.sites] = back[:, 1 : chain.sites].roll(chain.window, 1)
    return back @ basis_from(torch.as_tensor(chain.kept())).T


@lru_cache(maxsize=64)
def _refresh_matrix(chain: Chain, kind: str, rescale: bool) -> Tensor:
    r, kept = torch.as_tensor(chain.r), torch.as_tensor(chain.kept(kind))
    if kind == "window":
        matrix = _window_rotation(chain) * (torch.arange(len(r)) <= chain.window)
    else:
        matrix = torch.outer(r, kept)
    return matrix / chain.overlap(kind) if rescale else matrix

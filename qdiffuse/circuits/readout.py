"""The measurement that reads a run's result from a state-vector simulator."""

from typing import Any

import pennylane as qp
import torch
from pennylane.wires import Wires

from qdiffuse.dilation.chain import Chain


class Amplitudes(qp.measurements.StateMeasurement):
    """The amplitudes on ``wires``, with every other wire in |0⟩.

    If ``chain`` is given, its wires come first and are contracted with ⟨r|, which leaves the system's
    state after a refresh.
    """

    def __init__(self, wires: Any, chain: Chain | None = None) -> None:
        self.chain = chain
        super().__init__(wires=Wires(wires))

    def _flatten(self) -> tuple[tuple[()], tuple[Any, ...]]:
        return (), (self.wires, self.chain)

    @classmethod
    def _unflatten(cls, data: Any, metadata: tuple[Any, ...]) -> "Amplitudes":
        return cls(*metadata)

    def process_state(self, state: Any, wire_order: Wires) -> Any:
        order = list(wire_order)
        tensor = torch.as_tensor(state)
        batch = tensor.shape[:-1]
        tensor = tensor.reshape(-1, *[2] * len(order))
        tensor = tensor[(slice(None), *[slice(None) if wire in self.wires else 0 for wire in order])]
        left = [wire for wire in order if wire in self.wires]
        tensor = tensor.permute(0, *[1 + left.index(wire) for wire in self.wires])
        if self.chain is not None:
            r = torch.as_tensor(self.chain.r, device=tensor.device)
            tensor = (tensor.reshape(len(tensor), len(r), -1) * r[:, None]).sum(1)
        return tensor.reshape(*batch, -1)

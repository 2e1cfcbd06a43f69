"""The Lindblad equation as a PennyLane circuit: the steps of a path, with the ancilla discarded.

Averaged over the noise, |m⟩⟨m| is the identity on the ancilla. So discarding the ancilla gives exactly the
second moment of the paths with the same steps, and no noise is drawn.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pennylane as qp
import torch
from torch import Tensor

from qdiffuse.base.checks import require_memory
from qdiffuse.circuits.circuit import Hop, Layout
from qdiffuse.circuits.hopping import HoppingLayer
from qdiffuse.dilation.unitaries import interaction_unitary
from qdiffuse.execution.devices import open_device
from qdiffuse.sde.density import Segment
from qdiffuse.sde.plan import Plan

_Layer = tuple[Hop, list[Tensor]]


class Channel:
    """One circuit a segment. Such devices refuse postselection in mid-circuit, so each circuit ends in its
    density matrix, and the next one starts from the postselected part of it."""

    def __init__(self, device: Any, plan: Plan) -> None:
        self.device, self.plan, self.chain = open_device(device), plan, plan.chain
        self.name, self.count = self.device.name, plan.hops
        if self.name != "default.mixed":
            raise ValueError(
                f"device must be default.mixed, which can discard an ancilla, or None for the integrator; "
                f"got {self.name!r}"
            )
        labels = self.device.wires or qp.wires.Wires(range(plan.qubits))
        if len(labels) < plan.qubits:
            raise ValueError(f"the circuit needs {plan.qubits} qubits, but the device has only {len(labels)}")
        require_memory(
            f"a density matrix of {len(labels)} qubits", 128 * 4.0 ** len(labels), "use device=None"
        )
        end = plan.order + plan.chain.qubits
        self.layout = Layout(labels[: plan.order], labels[plan.order : end], labels[end : plan.qubits])

    def report(self) -> dict[str, Any]:
        return self.plan.report()

    def segments(self, advance: Callable[[int], object]) -> Iterator[Segment]:
        layers: list[_Layer] = []
        for stage in self.plan.stages():
            for left in reversed(range(stage.hop.pieces)):
                layers.append((stage.hop, [] if left else stage.generators))
                saved = stage.saved and not left
                if stage.refresh is not None or saved:
                    shift = torch.stack([hop.shift / hop.pieces for hop, _ in layers]).sum()
                    yield Segment(partial(self._evolve, layers), shift, stage.refresh, saved)
                    advance(len(layers))
                    layers = []

    def _evolve(self, layers: list[_Layer], basis: Tensor, state: Tensor, rows: Tensor) -> Tensor:
        layout, system = self.layout, self.plan.system
        held = layout.chain + layout.system
        basis, rows, state = (part.to(torch.complex128) for part in (basis, rows, system.padded(state, 2)))
        start = torch.einsum("pa,abij,qb->piqj", basis, state, basis).reshape(2 ** len(held), -1)
        with qp.QueuingManager.stop_recording():
            operations = [qp.QubitDensityMatrix(start, held)]
            for hop, generators in layers:
                for gate in HoppingLayer(hop.K, hop.H, chain=self.chain, wires=held).projector_gates():
                    operations.append(qp.QubitUnitary(gate.dense(), gate.wires))
                for one in generators:
                    U = interaction_unitary(one).to(torch.complex128)
                    operations.append(qp.QubitUnitary(U, layout.ancilla + layout.system))
                    operations += [qp.AmplitudeDamping(1.0, wire) for wire in layout.ancilla]
            tape = qp.tape.QuantumScript(operations, [qp.density_matrix(held)])
        (end,) = qp.execute([tape], self.device, diff_method="backprop", interface="torch")
        end = end.reshape(len(basis), state.shape[-1], len(basis), -1)[:, : system.size, :, : system.size]
        return torch.einsum("ap,piqj,bq->abij", rows, end, rows)

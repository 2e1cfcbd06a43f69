"""The ``qdiffuse.torch`` device."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pennylane as qp
import torch
from pennylane.devices import ExecutionConfig
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.devices.qubit import get_final_state
from pennylane.exceptions import DeviceError
from pennylane.tape import QuantumScript
from pennylane.wires import Wires
from torch import Tensor

from qdiffuse.circuits.operation import StepOperation
from qdiffuse.circuits.refresh import PrepareState
from qdiffuse.execution.contraction import contract, is_run
from qdiffuse.execution.projector import TORCH_DEVICE, Amplitudes, Tapes, embedded, projector_form


@simulator_tracking
@single_tape_support
class TorchDevice(qp.devices.Device):
    """A state-vector simulator in torch, batched and differentiable, for circuits in the projector form.

    A :class:`Prepare` followed by step operations runs natively, in double precision, on the torch device
    that holds the prepared state. A circuit with any other gate runs gate by gate on the whole state, through
    PennyLane's kernels. The state is never renormalised: its squared norm is the success probability.

    >>> qp.device("qdiffuse.torch").name
    'qdiffuse.torch'
    """

    name = TORCH_DEVICE

    def __init__(self, wires: Any = None) -> None:
        super().__init__(wires=wires)

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: Any = None
    ) -> bool:
        return execution_config is None or execution_config.gradient_method in ("backprop", "best")

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: Any = None
    ) -> ExecutionConfig:
        config = config or ExecutionConfig()
        if self.supports_derivatives(config):
            config = replace(config, gradient_method="backprop", use_device_gradient=True)
        return replace(config, convert_to_numpy=False)

    def preprocess_transforms(self, execution_config: ExecutionConfig | None = None) -> qp.CompilePipeline:
        pipeline = qp.CompilePipeline()
        pipeline.add_transform(qp.devices.preprocess.validate_device_wires, self.wires, name=TORCH_DEVICE)
        pipeline.add_transform(_runnable)
        return pipeline

    def execute(self, circuits: Any, execution_config: ExecutionConfig | None = None) -> tuple[Any, ...]:
        return tuple(self._simulate(tape) for tape in circuits)

    def _all_wires(self, tape: QuantumScript) -> Wires:
        """The device's, or else the tape's: 0, 1, 2 and so on in that order, and others as first used."""
        counted = Wires(range(len(tape.wires)))
        return self.wires or (counted if set(tape.wires) == set(counted) else tape.wires)

    def _simulate(self, tape: QuantumScript) -> Any:
        first = tape.measurements[0]
        if is_run(tape.operations):
            # tape.batch_size would ask every operation, which takes as long as a step of thousands of runs.
            end, batched = contract(tape.operations), any(op.batch_size for op in tape.operations)
            refreshed = isinstance(first, Amplitudes) and (first.rest, first.wires) == (
                tuple(end.chain.r),
                end.wires,
            )
            if refreshed and len(tape.measurements) == len(end.vectors) == 1:
                return (end.vectors[0] if batched else end.vectors[0, 0]).contiguous()
            wires = self._all_wires(tape)
            state = embedded(end.joint(), end.wires, wires)
            state = state if batched else state[0]
        elif _stays_on_its_start(tape):
            wires, state = tape.operations[0].wires, _by_blocks(tape.operations)
        else:
            wires = self._all_wires(tape)
            state = _whole_state(tape, wires)
        results = tuple(_measure(measurement, state, wires) for measurement in tape.measurements)
        return results if len(results) > 1 else results[0]


@qp.transform
def _runnable(tape: QuantumScript) -> Tapes:
    """Leave a run of step operations as it is, and turn any other circuit into matrices."""
    exact = all(isinstance(one, qp.measurements.StateMeasurement) for one in tape.measurements)
    if tape.shots or not exact or any(isinstance(op, qp.ops.MidMeasure) for op in tape.operations):
        raise DeviceError(
            f"{TORCH_DEVICE} runs the projector form only: use lightning.qubit for shots or qp.measure"
        )
    if is_run(tape.operations) or _stays_on_its_start(tape):
        return [tape], lambda results: results[0]
    pipeline = qp.CompilePipeline(projector_form)
    pipeline.add_transform(
        qp.devices.preprocess.decompose, lambda op: op.has_matrix or op.has_sparse_matrix, name=TORCH_DEVICE
    )
    return pipeline([tape])[0], lambda results: qp.math.stack(results) if tape.batch_size else results[0]


def _stays_on_its_start(tape: QuantumScript) -> bool:
    """Whether this is a :class:`Circuit`'s tape of a dilation whose projector gates need no extra wire."""
    start, *steps = tape.operations or [None]
    return (
        isinstance(start, PrepareState)
        and all(isinstance(op, StepOperation) and op.folds_its_ancillas for op in steps)
        and all(isinstance(one, Amplitudes) and one.wires == start.wires for one in tape.measurements)
    )


def _by_blocks(operations: Sequence[Any]) -> Tensor:
    """Apply each projector gate to the whole batch, block by block. A real state stays real."""
    start, *steps = operations
    state = start.amplitudes().unflatten(1, [2] * len(start.wires))
    for gate in (gate for op in steps for gate in op.projector_gates()):
        axes = [1 + start.wires.index(wire) for wire in gate.wires]
        front, (_, count, _, size) = list(range(1, len(axes) + 1)), gate.blocks.shape
        moved = state.movedim(axes, front)
        columns = moved.reshape(len(state), count, 1, size, -1)
        turned = (gate.blocks.to(state.device)[..., None] * columns).sum(3)
        state = turned.reshape(-1, *moved.shape[1:]).movedim(front, axes)
    return state.flatten(1).squeeze(0)


def _whole_state(tape: QuantumScript, wires: Wires) -> Tensor:
    places = {wire: place for place, wire in enumerate(wires)}
    gates = [op.map_wires(places) for op in tape.operations] + [
        qp.Identity(place) for place in places.values()
    ]
    interface = "torch" if any(isinstance(value, Tensor) for value in tape.get_parameters(False)) else "numpy"
    return torch.as_tensor(get_final_state(QuantumScript(gates), interface=interface)[0]).flatten()


def _measure(measurement: Any, state: Tensor, wires: Wires) -> Any:
    if measurement.obs is None:
        return measurement.process_state(state, wires)
    standard = measurement.map_wires({wire: place for place, wire in enumerate(wires)})
    shaped = state.reshape(*state.shape[:-1], *[2] * len(wires))
    return qp.devices.qubit.measure(standard, shaped, is_state_batched=state.ndim > 1)

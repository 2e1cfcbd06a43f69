"""A model small enough for a density matrix, and devices to run it on."""

import numpy as np
import pennylane as qp

import qdiffuse as qd
from qdiffuse.models.schedules import VESchedule

CHAIN = qd.design_chain(1e-2)
COVARIANCE = np.array([[1.0, 0.6], [0.6, 0.7]])


def rms(values):
    return float(values.abs().square().mean().sqrt())


def pair_model():
    """Two correlated values, with so little noise to remove that a whole run often succeeds."""
    return qd.from_moments([1.0], [[0.5, -2.0]], [COVARIANCE], schedule=VESchedule(0.4, 0.8))


def sample_pair(n=1, **options):
    return qd.sample(pair_model(), n, **{"steps": 2, "chain": CHAIN} | options)


def after_cnots(error, size, device):
    def after(op, **_):
        for wire in op.wires:
            error(size, wire)

    return qp.add_noise(device, qp.NoiseModel({qp.noise.op_eq(qp.CNOT): after}))


def depolarising(rate):
    return after_cnots(qp.DepolarizingChannel, rate, qp.device("default.mixed"))


class OneShot(qp.devices.DefaultQubit):
    """Measures mid-circuit as hardware does, one shot at a time."""

    def setup_execution_config(self, config=None, circuit=None):
        if config.mcm_config.mcm_method == "tree-traversal":
            raise qp.exceptions.DeviceError("no tree traversal")
        return super().setup_execution_config(config, circuit)


class Failing(qp.devices.DefaultQubit):
    """Leaves the first ancilla in |1⟩."""

    def execute(self, circuits, execution_config=None):
        def spoilt(tape):
            kept = [op for op in tape.operations if 0 not in op.wires or isinstance(op, qp.ops.MidMeasure)]
            return tape.copy(operations=[qp.X(0), *kept])

        return super().execute([spoilt(tape) for tape in circuits], execution_config)


class Watched(qp.devices.DefaultQubit):
    """Keeps the tapes that it runs."""

    def __init__(self, **options):
        super().__init__(**options)
        self.tapes = []

    def execute(self, circuits, execution_config=None):
        self.tapes += circuits
        return super().execute(circuits, execution_config)

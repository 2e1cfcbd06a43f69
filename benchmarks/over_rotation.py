"""Two moons on 8×8 cells, trained from shots alone on a device that turns every RY 10% too far."""

import numpy as np
import pennylane as qp
import torch
from sklearn.datasets import make_moons

import qdiffuse as qd
from benchmarks._measure import Rows

STEPS, SHOTS = 15, 2000


def run() -> Rows:
    points = make_moons(20_000, noise=0.08, random_state=0)[0]
    cells = np.minimum(8 * (points - points.min(0)) / np.ptp(points, axis=0), 7).astype(int)
    data = torch.from_numpy(np.bincount(cells @ [8, 1], minlength=64).reshape(8, 8) / len(cells))
    model = qd.fit(cells, score="grid", bits=3, gates=40, walks=0)
    further = qp.NoiseModel({qp.noise.op_eq(qp.RY): lambda op, **_: qp.RY(0.1 * op.data[0], op.wires)})
    device = qp.add_noise(qp.device("lightning.qubit"), further)

    @torch.no_grad()
    def distance(device: object) -> str:
        return f"{(qd.probabilities(model, device=device) - data).abs().sum() / 2:.3f}"

    yield "Total variation distance to the data, on a perfect device", distance("lightning.qubit")
    yield "On the faulty device", distance(device)
    optimizer = torch.optim.SGD(model.parameters(), 0.5)
    for step in range(STEPS):
        optimizer.zero_grad()
        found = qd.probabilities(model, device=device, shots=SHOTS, seed=step)
        ((found + 1e-3).sqrt() - (data + 1e-3).sqrt()).square().sum().mul(2).backward()
        optimizer.step()
    circuits = STEPS * (1 + 2 * len(model.score.angles))
    yield f"After {STEPS} steps, which take {circuits:,} circuits of {SHOTS:,} shots", distance(device)
    yield (
        "Independent values with the data's marginals",
        f"{(data.sum(1, True) * data.sum(0) - data).abs().sum() / 2:.3f}",
    )

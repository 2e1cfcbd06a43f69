"""Train a mixture through a noisy device, until that device gives the samples that were wanted.

An argument sets the number of samples that are compared and drawn.
"""

import copy
import sys

import pennylane as qp
import torch
from matplotlib.figure import Figure

import qdiffuse as qd


def damp(gate, **_):
    for wire in gate.wires:
        qp.AmplitudeDamping(0.04, wire)


device = qp.add_noise(qp.device("default.mixed"), qp.NoiseModel({qp.noise.op_eq(qp.CNOT): damp}))
model = qd.from_moments([0.5, 0.5], [[-3.0], [2.0]], [[[0.8**2]], [[0.5**2]]])
wanted = qd.SamplerLayer(copy.deepcopy(model).requires_grad_(False), steps=2, dilation="compact")
layer = qd.SamplerLayer(model, device, steps=2, dilation="compact")
print(f"gradient: {layer.gradient}")

count = int(sys.argv[1]) if sys.argv[1:] else 24
figure = Figure(figsize=(8, 2.8), layout="constrained")
panels = dict(zip(("before", "after"), figure.subplots(1, 2, sharey=True), strict=True))


@torch.no_grad()
def compare(when):
    """A seed gives both layers the same random numbers, so few samples show a difference."""
    found, exact = layer(count, seed=1000)[:, 0], wanted(count, seed=1000)[:, 0]
    left, right = (found[side].std() / exact[side].std() for side in (exact < 0, exact > 0))
    print(f"{when}: spreads of {left:.3f} and {right:.3f} times the wanted ones")
    bins = torch.linspace(-7, 5, 41)
    panels[when].hist(exact, bins, density=True, color="0.8", label="wanted")
    panels[when].hist(found, bins, density=True, histtype="step", linewidth=1.5, label="noisy device")
    panels[when].set(title=f"{when} training: spreads {left - 1:+.0%} and {right - 1:+.0%}", xlabel="value")


compare("before")
optimizer = torch.optim.Adam([model.score.log_variances], lr=0.15)
decay = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, 16)
for step in range(16):
    optimizer.zero_grad()
    (layer(4, seed=step) - wanted(4, seed=step)).square().mean().backward()
    optimizer.step()
    decay.step()
compare("after")

panels["before"].set_ylabel("density")
panels["before"].legend(loc="upper left")
figure.savefig("noisy_training.png", dpi=110)
print("wrote noisy_training.png")

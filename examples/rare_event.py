"""Estimate the probability of a rare event under a grid model, by amplitude estimation and by plain sampling.

`qd.GridState` is a unitary, so it can be undone, and a round of amplitude amplification turns the state
towards the event. After m rounds the event has the probability sin²((2m + 1)θ), where sin²θ is what we
want. The θ that best explains the counts at several m is the estimate. A call is one use of the model's
circuit or its inverse. This model is small enough to sum exactly, which is how the errors are known.
"""

import numpy as np
import pennylane as qp

import qdiffuse as qd

ROUNDS, SHOTS, TRIALS, WIRES = np.array([0, 1, 2, 4, 8, 16]), 50, 200, range(6)

# Two losses that tend to be large together. The event is that both lie in their highest cell.
rng = np.random.default_rng(0)
losses = np.tanh(0.3 * rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 50_000))
model = qd.fit(losses, score="grid", bits=3, gates=40, walks=0, spacing="even")
load, event = qd.GridState(model, WIRES), [1] * len(WIRES)
exact = abs(qp.matrix(load)[-1, 0]) ** 2


@qp.qnode(qp.device("lightning.qubit", wires=WIRES, seed=0), shots=SHOTS * TRIALS)
def amplified(rounds):
    qp.apply(load)
    for _ in range(rounds):
        qp.FlipSign(event, WIRES)
        qp.adjoint(load)
        qp.FlipSign([0] * len(WIRES), WIRES)
        qp.apply(load)
    return qp.sample(wires=WIRES)


hits = np.stack([amplified(m).all(1).reshape(TRIALS, SHOTS).sum(1) for m in ROUNDS], 1)
angles = np.linspace(1e-4, 0.5, 20_000)
chances = np.sin((2 * ROUNDS[:, None] + 1) * angles) ** 2
likelihoods = hits @ np.log(chances) + (SHOTS - hits) @ np.log1p(-chances)
estimated = np.sin(angles[likelihoods.argmax(1)]) ** 2

calls = int(SHOTS * (2 * ROUNDS + 1).sum())
cells = qd.sample(model, calls * TRIALS, shots=1).cells.numpy()
counted = (cells == 7).all(1).reshape(TRIALS, calls).mean(1)

print(f"The event's probability is {exact:.5f}. A call takes {qd.resources(model).two_qubit_gates} CNOTs.")
errors = [np.sqrt(np.mean((found - exact) ** 2)) for found in (estimated, counted)]
print(f"Amplitude estimation: {calls:,} calls leave an error of {errors[0]:.5f}, over {TRIALS} trials")
print(f"Plain sampling: {calls:,} calls leave an error of {errors[1]:.5f}")
print(f"Plain sampling would need {exact * (1 - exact) / errors[0] ** 2:,.0f} calls for the smaller error.")

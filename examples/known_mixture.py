"""Sample a known Gaussian mixture through the circuit, and compare the moments."""

import numpy as np

import qdiffuse as qd

weights, means = np.array([0.3, 0.7]), np.array([[-3.0, 0.0], [2.0, 1.0]])
covariances = np.array([[[1.0, 0.8], [0.8, 1.0]], [[0.5, -0.3], [-0.3, 2.0]]])
model = qd.from_moments(weights, means, covariances)
result = qd.sample(model, 1000)
qd.plot_samples(model, result, "known_mixture.png")

print("exact mean  ", weights @ means)
print("sampled mean", result.samples.mean(0).numpy())
print(f"{result.qubits} qubits, success probability {result.log_success.median().exp():.1e}")

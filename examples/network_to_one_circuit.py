"""Turn a neural diffusion model into one coherent circuit, by fitting a latent model to its samples.

The U-Net runs classically between the circuits of its steps. The latent model that learns from it
draws a sample in one small circuit, and then decodes it once. The sizes here take seconds, and give rough
digits. For good ones, run `python network_to_one_circuit.py 20`, which takes 20 times the samples and steps.
"""

import sys

import qdiffuse as qd

effort = int(sys.argv[1]) if len(sys.argv) > 1 else 1
network = qd.load("mnist")  # Or your own, from qd.from_diffusers or qd.from_denoiser.
labels = [0, 3, 7] * (64 * effort)
taught = qd.sample(network, len(labels), 10, labels=labels, clip=True, dilation="compact")

settings = {"iterations": 300 * effort, "batch_size": 32, "width": 8, "learning_rate": 0.01}
latent = qd.fit(taught.samples, taught.labels, latent=8, components=min(effort, 6), **settings)
learnt = qd.sample(latent, 36)
qd.plot_samples(latent, learnt, "one-circuit.png")

for name, model, result in (("network", network, taught), ("latent model", latent, learnt)):
    costs = qd.resources(model, steps=result.steps, dilation="compact")
    print(f"{name}: circuits: {costs.circuits}, qubits: {costs.qubits}, CNOTs: {costs.two_qubit_gates:,}")
print(f"The one circuit succeeds {learnt.log_success.median().exp():.0%} of the time. See one-circuit.png.")

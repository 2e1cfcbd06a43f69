"""One step of dX = AX dt + BX dW in a QNode of your own, as projectors and with real measurements."""

import numpy as np
import pennylane as qp

import qdiffuse as qd

A, B = np.array([[-1.0, 2.0], [0.0, -0.5]]), np.array([[0.0, 0.6], [0.3, 0.0]])
dt, sign, x0 = 0.01, 1.0, np.array([0.6, 0.8])
H, K = qd.split_drift(A, [B])
chain = qd.design_chain(tolerance=1e-4)
ancilla, sites, system = [0], list(range(1, 1 + chain.qubits)), [1 + chain.qubits]


def step():
    qd.Prepare(x0, chain, sites + system)
    qd.HoppingLayer(K * dt, H * dt, chain=chain, wires=sites + system)
    qd.WeakStep([B * dt**0.5], np.array([[1, sign]]) / 2**0.5, ancilla + system)
    qd.Refresh(chain, sites)
    return qp.probs(system)


device = qp.device("lightning.qubit")
projected = qd.projector_form(qp.QNode(step, device))()
measured = qp.QNode(step, device, mcm_method="tree-traversal")()
euler = x0 + A @ x0 * dt + B @ x0 * sign * dt**0.5

print(qp.draw(step)())
print("success probability  ", projected.sum())
print("with projectors      ", projected / projected.sum())
print("with measurements    ", measured)
print("a classical Euler step", euler**2 / (euler @ euler))

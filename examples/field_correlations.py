"""Estimate how alike a field is at each distance, from shots, without reading a single pixel.

A wire of the pixel index pairs each pixel with the one that differs in that bit, 2**b places along an axis.
The mean of X on the wire is the correlation of those pairs. So one setting gives every such distance, and the
shots that it takes do not grow with the field.
"""

import numpy as np
import pennylane as qp

import qdiffuse as qd

model, wires, shots = qd.load("turbulence"), range(14), 20_000
columns = wires[7:]  # The first seven wires count the 128 rows, and these the columns, highest bit first.


@qp.set_shots(shots)
@qp.qnode(qp.device("lightning.qubit", seed=1))
def signs():
    qd.FieldState(model, wires, seed=0)
    for wire in columns:
        qp.Hadamard(wire)
    return qp.sample(wires=columns)


estimates = 1 - 2 * signs().mean(0)

# To check them, look at every pixel, as only a simulator can.
state = qd.FieldState(model, wires, seed=0)
field = state.state_vector()
print(
    f"{shots:,} accepted shots of about {shots / state.success_probability():,.0f}, for {field.size:,} pixels"
)
print("distance  from shots      from the pixels")
for bit, (wire, estimate) in enumerate(zip(columns[::-1], estimates[::-1], strict=True)):
    error, exact = ((1 - estimate**2) / shots) ** 0.5, np.vdot(field, np.flip(field, wire)).real
    print(f"{2**bit:8}  {estimate:6.3f} ± {error:.3f}  {exact:6.3f}")

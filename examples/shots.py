"""Read a digit from counts, as hardware would, and compare it with the exact run of the same circuit."""

import qdiffuse as qd

model = qd.load("digits")
exact = qd.sample(model, 1, labels=3)
counted = qd.sample(model, 1, labels=3, shots=100_000)

for rows in zip(exact.samples[0], counted.samples[0], strict=True):
    print(
        "    ".join(
            "".join(2 * " .:+#"[round(4 * pixel)] for pixel in row.clamp(0, 1).tolist()) for row in rows
        )
    )
print(f"{'exact':^16}    {'from counts':^16}\n")

error = (counted.samples - exact.samples).square().mean().sqrt()
print(f"form: {counted.form}")
print(f"shots: {counted.accepted_shots.item():,} accepted of {counted.spent_shots.item():,}")
print(f"error: {error:.3f} a pixel, stated as {counted.standard_errors.square().mean().sqrt():.3f}")
print(f"log success: {counted.log_success.item():.2f} counted, {exact.log_success.item():.2f} predicted")

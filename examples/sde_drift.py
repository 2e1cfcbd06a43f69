"""Recover a noisy oscillator's stiffness and damping from its paths, by gradient descent through the circuit.

The fit never sees the noise that drove the data. It matches the paths' means and second moments over time.
"""

import torch

import qdiffuse as qd

TRUE = torch.tensor([4.0, 0.6], dtype=torch.float64)
TIMES = [0.0, 0.5, 1.0, 1.5]


def moments(parameters: torch.Tensor, dt: float, seed: int) -> torch.Tensor:
    """Of dx = v dt, dv = −(stiffness·x + damping·v) dt + 0.5·x dW."""
    A = torch.stack([parameters.new_tensor([0, 1]), -parameters])
    sde = qd.LinearSDE(A, B=[[[0, 0], [0.5, 0]]])
    ys = qd.solve(sde, [1, 0], TIMES, dt, paths=2000, seed=seed, device="qdiffuse.torch", check_dt=False).ys
    return torch.cat([ys, ys.square()], -1).mean(1)


observed = moments(TRUE, dt=0.02, seed=0)
guess = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
optimizer = torch.optim.Adam([guess], lr=0.2, betas=(0.7, 0.9))
decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, T_max=50)

for step in range(50):
    optimizer.zero_grad()
    loss = (moments(guess, dt=0.1, seed=1) - observed).square().sum()
    if step % 10 == 0:
        print(f"step {step:2}: loss {loss:.1e}, stiffness {guess[0]:.3f}, damping {guess[1]:.3f}")
    loss.backward()
    optimizer.step()
    decay.step()

for name, found, true in zip(("stiffness", "damping"), guess.tolist(), TRUE.tolist(), strict=True):
    print(f"{name}: {found:.3f}, and {true} in the data")

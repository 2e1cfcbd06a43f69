"""100,000 paths of the paper's one-channel system to T = 1 at dt = 1/64, on `qdiffuse.torch` against
torchsde's `srk`. Both run in double precision on the same threads. f is cos(x₁ + x₂ + x₃²)."""

import itertools
from collections.abc import Callable

import numpy as np
import torch
import torchsde
from torch import Tensor

import qdiffuse as qd
from benchmarks._measure import Rows, best_times
from reference.paper import one_channel
from reference.sde import moment_equation

PATHS, STEPS, DT = 100_000, 64, 1 / 64
REFERENCE_ROUNDS, REFERENCE_STEPS = 20, 256
A, (B,) = one_channel()
X0 = torch.ones(3, dtype=torch.float64)


class System:
    noise_type, sde_type = "scalar", "ito"
    drift, noise = (torch.tensor(matrix.T.copy()) for matrix in (A, B))

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return y @ self.drift

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return (y @ self.noise)[..., None]


class GivenNoise(torchsde.BaseBrownian):
    """One step's ΔW and ∫W dt, for each row."""

    levy_area_approximation, dtype, device, shape = "space-time", torch.float64, torch.device("cpu"), None

    def __init__(self, W: Tensor, U: Tensor) -> None:
        self.W, self.U, self.shape = W, U, W.shape

    def __call__(self, *times: float, **parts: bool) -> tuple[Tensor, Tensor]:
        return self.W, self.U

    def __repr__(self) -> str:
        return "GivenNoise"


def by_circuit(starts: Tensor, end: float = 1.0) -> Tensor:
    return qd.solve(qd.LinearSDE(A, [B]), starts, [0, end], DT, device="qdiffuse.torch").ys[-1]


def by_srk(starts: Tensor, end: float = 1.0, noise: GivenNoise | None = None, **hints: float) -> Tensor:
    brownian = noise or torchsde.BrownianInterval(
        0.0, end, (len(starts), 1), starts.dtype, entropy=0, levy_area_approximation="space-time", **hints
    )
    return torchsde.sdeint(System(), starts, starts.new_tensor([0, end]), brownian, "srk", DT)[-1]


def mean_of_f(ends: Tensor) -> tuple[float, float]:
    """The mean, and its standard error."""
    values = (ends[:, 0] + ends[:, 1] + ends[:, 2] ** 2).cos()
    return float(values.mean()), float(values.std()) / len(values) ** 0.5


def reference_ends() -> Tensor:
    """Kloeden and Platen's simplified weak order 2 Taylor scheme on a finer grid, four steps to a draw."""
    dt, generator, ends = 1 / REFERENCE_STEPS, torch.Generator().manual_seed(0), []
    mean = np.eye(3) + A * dt + (A @ A * dt - B @ B) * dt / 2
    law = np.sqrt(3 * dt) * np.array([-1, 0, 0, 0, 0, 1])
    maps = [mean + dW * (B + (A @ B + B @ A) * dt / 2) + dW**2 * B @ B / 2 for dW in law]
    table = torch.tensor(np.array([np.linalg.multi_dot(four) for four in itertools.product(maps, repeat=4)]))
    for _ in range(REFERENCE_ROUNDS):
        x = X0.expand(PATHS, 3)[..., None]
        for _ in range(REFERENCE_STEPS // 4):
            x = table.index_select(0, torch.randint(len(table), (PATHS,), generator=generator)) @ x
        ends.append(x[..., 0])
    return torch.cat(ends)


def circuit_step() -> tuple[Tensor, Tensor]:
    """Every matrix that one step can be, and its probability. ξ₁ and ξ₂ each take three values."""
    maps = torch.stack([by_circuit(start.expand(36_000, 3), DT) for start in torch.eye(3).double()], -1)
    _, kinds, counts = maps.round(decimals=8).unique(dim=0, return_inverse=True, return_counts=True)
    shares = torch.tensor([1, 4, 16]).double() / 36
    weights = shares[(counts[:, None] / len(maps) - shares).abs().argmin(1)]
    assert len(weights) == 9 and abs(weights.sum() - 1) < 1e-12
    return torch.stack([maps[kinds == kind][0] for kind in range(9)]), weights


def srk_step() -> tuple[Tensor, Tensor]:
    """The same at the nodes of a Gauss-Hermite rule, which is exact for the step's polynomial."""
    nodes, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(10))
    xi, area = torch.cartesian_prod(nodes, nodes).T[..., None]
    noise = GivenNoise(DT**0.5 * xi, DT**1.5 * (xi / 2 + area / 12**0.5))
    maps = torch.stack([by_srk(start.expand(len(xi), 3), DT, noise) for start in torch.eye(3).double()], -1)
    return maps, weights.outer(weights).flatten() / weights.sum() ** 2


def moment_error(step: Callable[[], tuple[Tensor, Tensor]]) -> float:
    """The relative error of E[X Xᵀ] at T = 1, summed over the noise of each step and not sampled."""
    (maps, weights), moment = step(), X0.outer(X0)
    exact = moment_equation(A, [B], moment.numpy(), [0, 1])[-1]
    for _ in range(STEPS):
        moment = torch.einsum("k,kij,jl,kml->im", weights, maps, moment, maps)
    return float(np.linalg.norm(moment.numpy() - exact) / np.linalg.norm(exact))


def run() -> Rows:
    starts = X0.repeat(PATHS, 1)
    ours, *both = best_times(
        lambda: by_circuit(starts), lambda: by_srk(starts), lambda: by_srk(starts, dt=DT), repeats=3
    )
    yield f"`qd.solve`, with torch on {torch.get_num_threads()} threads", f"{ours:.2f} s"
    yield "`srk`, the quicker of its Brownian motion with and without a hint of dt", f"{min(both):.2f} s"
    yield "Ratio", f"{min(both) / ours:.1f}×"
    truth, doubt = mean_of_f(reference_ends())
    yield (
        f"E f by a Taylor scheme, {REFERENCE_ROUNDS * PATHS:,} paths at dt = 1/{REFERENCE_STEPS}",
        f"{truth:.4f} ± {doubt:.4f}",
    )
    for name, ends, step in (("`qd.solve`", by_circuit, circuit_step), ("`srk`", by_srk, srk_step)):
        mean, spread = mean_of_f(ends(starts))
        yield f"{name}: error of E f, ± 1 s.e.", f"{mean - truth:+.4f} ± {np.hypot(spread, doubt):.4f}"
        yield f"{name}: relative error of E[X Xᵀ], without sampling", f"{moment_error(step):.1e}"

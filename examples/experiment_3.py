"""The paper's third experiment: the second moment of a stochastic PDE, by the dilated Lindblad equation.

It runs on 16 grid points, or on 64 with ``--full``.
"""

import sys

import numpy as np
import scipy.sparse
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import qdiffuse as qd

N = 64 if "--full" in sys.argv else 16
epsilon, beta, sigma1, sigma2 = 0.1, 0.5, 0.5, 0.3
x, dx = np.linspace(0, 2 * np.pi, N, endpoint=False, retstep=True)
same, diagonal = scipy.sparse.eye_array(N), scipy.sparse.diags_array
ahead = scipy.sparse.eye_array(N, k=1) + scipy.sparse.eye_array(N, k=1 - N)
D1, D2 = (ahead - ahead.T) / (2 * dx), (ahead - 2 * same + ahead.T) / dx**2
A = diagonal(epsilon + (sigma1 * np.cos(x)) ** 2 / 2) @ D2
A += diagonal(beta * np.sin(x) - sigma1**2 * np.sin(2 * x) / 4) @ D1
B = [diagonal(sigma1 * np.cos(x)) @ D1, sigma2 * same]

ts = np.linspace(0, 1, 11)
result = qd.second_moment(qd.LinearSDE(A, B), np.sin(x), ts)
moments = result.moments.numpy()


def rate(t, flat):
    S = flat.reshape(N, N)
    return (A @ S + S @ A.T + sum(V @ S @ V.T for V in B)).ravel()


exact = solve_ivp(rate, (0, 1), moments[0].ravel(), "DOP853", ts, rtol=1e-10, atol=1e-12).y.T.reshape(
    -1, N, N
)
gap = np.abs(moments - exact)
print(f"{N} points: the trace at T = 1 is {moments[-1].trace():.6f}, against {exact[-1].trace():.6f}")
print(
    f"the largest difference of any entry is {gap.max():.1e}, and the estimate is {result.error_estimate:.1e}"
)
print(f"{result.segments} segments on {result.chain.sites} sites, with K_max = {result.k_max:.1f}")

figure = Figure(figsize=(11, 3.3), layout="constrained")
left, middle, right = figure.subplots(1, 3)
figure.colorbar(left.pcolormesh(x, ts, moments.diagonal(0, 1, 2)))
left.set(xlabel="x", ylabel="t", title="E[u²] from the dilation")
for k in (0, 5, 10):
    (line,) = middle.plot(x, exact[k].diagonal(), label=f"t = {ts[k]:g}")
    middle.plot(x, moments[k].diagonal(), ".", color=line.get_color())
middle.set(xlabel="x", ylim=(0, 1.2), title="dilation (dots) and reference")
middle.legend(ncols=3, loc="upper center", frameon=False, columnspacing=1, handlelength=1)
figure.colorbar(right.pcolormesh(x, x, gap[-1]))
right.set(xlabel="x", ylabel="y", title="error of E[u(x) u(y)] at t = 1")
figure.savefig("experiment_3.png", dpi=90)
print("wrote experiment_3.png")

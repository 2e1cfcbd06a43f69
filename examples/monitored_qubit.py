"""A driven qubit whose light is measured by homodyne detection: single trajectories, their record, and their
mean beside QuTiP's. The noise is what the circuit's ancilla reads."""

import numpy as np
import qutip
from matplotlib.figure import Figure

import qdiffuse as qd

H, B, Z, up = qutip.sigmax(), 0.5**0.5 * qutip.sigmam(), qutip.sigmaz(), qutip.basis(2, 0)
sde, ts, paths = qd.LinearSDE(-1j * H - B.dag() * B / 2, [B]), np.linspace(0, 10, 101), 500

solution = qd.solve(sde, up, ts, dt=0.05, paths=paths, law="measured", observables=[Z])
spins = solution.expectations[..., 0].numpy()
records = np.pad(solution.increments[..., 0].cumsum(0), [(1, 0), (0, 0)])
mean, error = spins.mean(1), spins.std(1) / paths**0.5
exact = qutip.mesolve(H, up, ts, [B], e_ops=[Z]).expect[0]
print(f"{solution.effective_paths[-1]:.0f} effective paths of {paths}, on {solution.qubits} qubits")
print(f"a path succeeds with the probability {solution.log_success.min().exp():.6f}")
worst = np.max(abs(mean - exact)[ts >= 1] / error[ts >= 1])
print(f"from t = 1 on, the mean is at most {worst:.1f} standard errors from QuTiP's")

figure = Figure(figsize=(11, 3.2), layout="constrained")
single, record, average = figure.subplots(1, 3, sharex=True)
single.plot(ts, spins[:, :3])
single.set(title="Three trajectories", xlabel="t", ylabel="⟨Z⟩", ylim=(-1.05, 1.05))
record.plot(solution.step_times, records[:, :3])
record.set(title="Their records", xlabel="t", ylabel="sum of the increments")
average.fill_between(
    ts, mean - 2 * error, mean + 2 * error, color="C4", alpha=0.6, label="± 2 standard errors"
)
average.plot(ts, exact, "k", linewidth=1, label="QuTiP's mesolve")
average.set(title=f"The mean of {paths}", xlabel="t", ylabel="⟨Z⟩", ylim=(-1.05, 1.05))
average.legend(frameon=False)
figure.savefig("monitored_qubit.png", dpi=90)
print("wrote monitored_qubit.png")

"""The calls whose results were recorded from release a8c884e. They use public names only."""

import numpy as np
import pennylane as qp
import torch

import qdiffuse as qd
from tests.release import cases as first
from tests.release.cases import DOUBLE, SDES, SINGLE, TS, X0, fields, plain

FIXTURES = first.FIXTURES.with_name("release-a8c884e")
SAMPLE = f"{first.SAMPLE} codes coherence dilation unit"
COSTS = f"{first.COSTS} jobs"


def recorded(name):
    return first.recorded(name, FIXTURES)


def model(name):
    """A model that this release or the one before it saved, or else a bundled one."""
    folder = FIXTURES / "models" / name
    return qd.load(folder) if folder.exists() else first.model(name)


def sample(name, n=2, steps=3, **options):
    return fields(qd.sample(model(name), n, steps, seed=3, **options), SAMPLE)


def compact(name, *arguments, **options):
    return sample(name, *arguments, dilation="compact", **options)


def spectrum(shape, slope=3, **options):
    return qd.from_spectrum(shape, lambda k: k**-slope, **options)


def field(shape, **options):
    made = spectrum(shape, **options)
    drawn = fields(qd.sample(made, 1, seed=3), SAMPLE)
    return drawn | {"spectrum": plain(made.score.spectrum() * made.space.scale**2)}


def field_state(**options):
    @qp.qnode(qp.device("lightning.qubit"))
    def neighbours():
        qd.FieldState(model("field"), range(4), **options)
        return qp.expval(qp.X(3))

    state = qd.FieldState(model("field"), range(4), **options)
    return {
        "amplitudes": plain(torch.as_tensor(state.state_vector()).flatten()),
        "scale": float(state.scale),
        "success": state.success_probability(),
        "neighbours": float(neighbours()),
    }


def spins(count, growth=0.0):
    """A damped chain and its start. With growth, the drift does not keep the norm."""
    hamiltonian = qp.sum(*(qp.Z(j) @ qp.Z(j + 1) + 0.7 * qp.X(j) for j in range(count - 1)))
    jumps = [0.25 * (qp.X(j) - 1j * qp.Y(j)) for j in range(count)]
    drift = -1j * hamiltonian - qp.sum(*(qp.adjoint(jump) @ jump for jump in jumps)) / 2
    start = qp.BasisState(np.zeros(count, int), range(count))
    return qd.LinearSDE(drift + growth * qp.Z(0) if growth else drift, jumps), start


def solve_spins(growth=0.0, **options):
    result = qd.solve(*spins(2, growth), [0.0, 0.0625, 0.125], dt=0.0625, paths=2, seed=5, **options)
    return fields(result, f"{first.SOLUTION} expectations")


def resources(*arguments, **options):
    result = qd.resources(*arguments, **options)
    forms = {name: getattr(result, name) for name in ("stepwise", "amplified")}
    return fields(result, f"{COSTS} error chain growth_factors gamma success_is_bound") | {
        name: None if costs is None else fields(costs, COSTS) for name, costs in forms.items()
    }


def describe_job(job):
    return fields(job, "layout qubits two_qubit_gates") | {"programs": len(job.qasm)}


def export(name, **options):
    return describe_job(qd.export(model(name), 2, steps=2, **options))


def schedule(steps=3, eta=0.0, **settings):
    """A run of the scheduler, with a smooth function in the place of a network."""
    scheduler = qd.CircuitScheduler(**settings)
    scheduler.set_timesteps(steps)
    x = torch.linspace(-1.5, 1.0, 8, dtype=torch.float64).reshape(2, 1, 2, 2)
    for k, t in enumerate(scheduler.timesteps):
        noise = torch.arange(8.0).add(8 * k).cos().reshape(x.shape)
        x = scheduler.step(0.9 * x + 0.01 * x.sin(), t, x, variance_noise=noise, eta=eta).prev_sample
    reports = [fields(report, "timestep qubits form log_success") for report in scheduler.reports]
    return {"sample": plain(x), "reports": reports} | fields(scheduler, "timesteps success_probabilities")


def run_pipeline(pipeline):
    pipeline.set_progress_bar_config(disable=True)
    generator = torch.Generator().manual_seed(0)
    images = pipeline(batch_size=2, num_inference_steps=3, generator=generator, output_type="np").images
    return {"images": images.tolist()} | fields(pipeline.scheduler, "timesteps success_probabilities")


SDE = {"algorithm_type": "sde-dpmsolver++"}
DOUBLE_CASES = {
    "compact-digits": lambda: compact("digits", 1, labels=7),
    "compact-path": lambda: compact("pair", keep_path=True),
    "compact-unit": lambda: compact("pair", unit=3.0, device="default.qubit"),
    "compact-frozen": lambda: compact("pair", eta=0.5),
    "compact-torch": lambda: compact("pair", device="qdiffuse.torch"),
    "compact-measure": lambda: compact("tiny", 1, 2, form="measure"),
    "compact-stepwise": lambda: compact("tiny", 1, 2, form="stepwise"),
    "compact-deferred": lambda: compact("tiny", 1, 2, form="deferred"),
    "compact-amplified": lambda: compact("tiny", 1, 2, amplify=True),
    "compact-solve": lambda: first.solve("affine", dilation="compact"),
    "compact-solve-channels": lambda: first.solve("channels", dilation="compact", law="gaussian"),
    "table": lambda: sample("table", 4),
    "flow": lambda: sample("flow"),
    "field": lambda: sample("field", steps=None),
    "field-path": lambda: sample("field", 1, 2, keep_path=True, unit=3.0),
    "field-torch": lambda: sample("field", 1, 2, device="qdiffuse.torch"),
    "field-line": lambda: field((16,), slope=2),
    "field-oblong": lambda: field((4, 8), schedule="cosine"),
    "field-cube": lambda: field((2, 4, 4)),
    "turbulence": lambda: {"corner": plain(qd.sample(model("turbulence"), 1).samples[0, :4, :4])},
    "field-state": field_state,
    "field-state-options": lambda: field_state(seed=3, index=1, steps=2, unit=3.0),
    "operators": solve_spins,
    "operators-compact": lambda: solve_spins(dilation="compact", observables=[qp.Z(0), qp.I(0)]),
    "operators-growing": lambda: solve_spins(0.3, observables=[qp.X(1)], keep_states=True),
    "operators-growing-compact": lambda: solve_spins(0.3, dilation="compact", order=1, law="gaussian"),
    "resources-compact": lambda: resources(model("pair"), steps=3, dilation="compact"),
    "resources-compact-sde": lambda: resources(SDES["affine"](), X0, TS, 0.125, dilation="compact"),
    "resources-field": lambda: resources(spectrum((64, 64)), error=0.2),
    "resources-operators": lambda: resources(*spins(2), [0.0, 0.125], 0.0625),
    "resources-operators-bound": lambda: resources(*spins(20), [0.0, 0.0625], 0.0625, dilation="compact"),
    "export": lambda: export("pair"),
    "export-plain": lambda: export("pair", layout="plain"),
    "export-deferred": lambda: export("pair", form="deferred"),
    "export-field": lambda: export("line"),
}
SINGLE_CASES = {
    "compact-moons": lambda: compact("moons", labels=[1, 0], guidance=2.0),
    "latent": lambda: sample("latent", steps=None),
    "mnist-latent": lambda: sample("mnist-latent", 1, None, labels=3),
    "scheduler-ode": schedule,
    "scheduler-sde": lambda: schedule(**SDE, unit=3.0),
    "scheduler-eta": lambda: schedule(eta=0.5, solver_order=1),
    "scheduler-paper": lambda: schedule(**SDE, dilation="paper", quantum_device="default.qubit"),
    "scheduler-karras": lambda: schedule(use_karras_sigmas=True, prediction_type="v_prediction"),
    "scheduler-flow": lambda: schedule(use_flow_sigmas=True, prediction_type="flow_prediction", flow_shift=3),
}
SHOT_CASES = {
    "compact-shots": lambda: compact("tiny", 2, 2, shots=5000),
    "compact-stepwise-shots": lambda: compact("tiny", 1, 2, shots=5000, form="stepwise"),
    "compact-deferred-shots": lambda: compact("tiny", 1, 2, shots=5000, form="deferred"),
    "field-shots": lambda: sample("line", 1, 1, shots=5000),
    "operators-shots": lambda: solve_spins(dilation="compact", shots=5000),
}
CASES = {
    name: (call, tolerance)
    for calls, tolerance in [(DOUBLE_CASES | SHOT_CASES, DOUBLE), (SINGLE_CASES, SINGLE)]
    for name, call in calls.items()
}


def sample_rows(name, **options):
    result = qd.sample(model(name), 5, 3, seed=3, batch_size=2, **options)
    rows = {"samples": result.samples, "log_success": result.log_success}
    return rows if result.codes is None else rows | {"codes": result.codes}


STREAMS = {
    "compact": (lambda **to: sample_rows("pair", dilation="compact", **to), DOUBLE),
    "field": (lambda **to: sample_rows("field", **to), DOUBLE),
    "latent": (lambda **to: sample_rows("latent", **to), SINGLE),
}
JOBS = {"mixture": "pair", "field": "line"}  # The model of each saved job.

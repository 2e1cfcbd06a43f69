"""How tests/fixtures/release-a8c884e was made. Never make it again with later code.

In a checkout of commit a8c884e, with tests/release copied in and no such fixtures yet:

    python -m tests.release.a8c884e.record

The jobs' counts come from Qiskit's simulator Aer, without noise.
"""

import json

import diffusers
import numpy as np
import torch
from qiskit import qasm3, transpile
from qiskit_aer import AerSimulator

import qdiffuse as qd
from tests.release import record, surface
from tests.release.a8c884e import cases
from tests.release.a8c884e.cases import FIXTURES

MEMBERS = record.MEMBERS | {
    "CircuitScheduler": "from_config set_timesteps step scale_noise success_probabilities",
    "ExportedJob": "qasm names layout qubits two_qubit_gates success save read",
    "FieldState": "scale success_probability state_vector",
    "FlowSchedule": "marginal",
    "Resources": f"{record.MEMBERS['Resources']} jobs",
}


def write(name, entries):
    record.write(name, entries, FIXTURES)


def describe(name):
    described = record.describe(name, MEMBERS)
    if name == "ExportedJob":  # Only export and load_job make one, from parts that are private.
        described |= {"parameters": None, "fields": ["model"]}
    return described


def save_models():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((200, 3))
    table = np.column_stack([np.exp(z[:, 0]), rng.poisson(3 * np.exp(z[:, 0] / 4)), z[:, 1] > 0, z[:, 2]])
    vectors = np.tanh(z[:, :2] @ rng.standard_normal((2, 6)))
    quick = {"components": 1, "iterations": 20}
    models = {
        "table": qd.fit(table, **quick),
        "latent": qd.fit(vectors, (z[:, 0] > 0).astype(int), latent=2, width=8, **quick),
        "flow": qd.from_moments([1.0], [[0.5, -2.0]], [[[1.0, 0.6], [0.6, 0.7]]], schedule=qd.FlowSchedule()),
        "field": cases.spectrum((4, 4)),
        "line": cases.spectrum((4,), 2),
    }
    for name, model in models.items():
        model.save(FIXTURES / "models" / name)


def save_job(name):
    folder = FIXTURES / "jobs" / name
    qd.export(cases.model(cases.JOBS[name]), 2, seed=3, steps=2).save(folder)
    job, aer = qd.load_job(folder), AerSimulator(seed_simulator=0)
    circuits = transpile([qasm3.loads(text) for text in job.qasm], aer, optimization_level=0)
    counts = dict(zip(job.names, aer.run(circuits, shots=2000).result().get_counts(), strict=True))
    folder.with_suffix(".json").write_text(json.dumps(counts) + "\n", "utf-8")
    return {
        "job": cases.describe_job(job) | {"names": job.names},
        "result": cases.fields(job.read(counts), cases.SAMPLE),
    }


def save_pipeline():
    torch.manual_seed(0)
    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"], "mid_block_type": None}
    unet = diffusers.UNet2DModel(
        4, 1, 1, block_out_channels=[4], layers_per_block=1, norm_num_groups=2, **blocks
    )
    # With little noise, the images of an untrained network stay inside the range that they are clipped to.
    scheduler = qd.CircuitScheduler(unit=3.0, seed=7, beta_end=0.001, **cases.SDE)
    pipeline = diffusers.DDPMPipeline(unet.eval(), scheduler)
    pipeline.save_pretrained(FIXTURES / "pipeline")
    return cases.run_pipeline(pipeline)


def main():
    torch.set_num_threads(1)
    FIXTURES.mkdir(parents=True)
    write("names", {name: describe(name) for name in surface.public_names()})
    write("commands", {name: surface.command(name) for name in ["", *record.commands.commands]})
    save_models()
    write("values", {name: call() for name, (call, _) in cases.CASES.items()})
    streams = cases.STREAMS.items()
    write("streams", {name: record.stop_stream(name, call, FIXTURES) for name, (call, _) in streams})
    write("jobs", {name: save_job(name) for name in cases.JOBS})
    write("pipeline", save_pipeline())


if __name__ == "__main__":
    main()

"""The paper's dilation beside the compact one, and what the compact one's unit trades."""

import statistics

import torch

import qdiffuse as qd
from benchmarks._measure import Rows, best_times
from qdiffuse.cli.report import from_log
from reference.paper import one_channel

DILATIONS = ("paper", "compact")


def model_rows(name: str, n: int) -> Rows:
    model = qd.load(name)
    seconds = best_times(*(lambda one=one: qd.sample(model, n, dilation=one) for one in DILATIONS), repeats=3)
    results = [qd.sample(model, n, dilation=one) for one in DILATIONS]
    for dilation, result, time in zip(DILATIONS, results, seconds, strict=True):
        costs = qd.resources(model, dilation=dilation)
        yield (
            f"`{name}`, {dilation}",
            f"{costs.qubits} qubits, {costs.two_qubit_gates:,} CNOTs, median success of {n} samples "
            f"{from_log(float(result.log_success.median()))}, {costs.total_shots:.1e} shots for an error of "
            f"{costs.error}, {1000 * time / n:.2f} ms a sample on lightning.qubit",
        )
    gap = (results[0].samples - results[1].samples).abs().max()
    yield (
        f"`{name}`: compact against paper",
        f"{seconds[0] / seconds[1]:.1f}× as fast, samples within {gap:.0e}",
    )


def unit_rows(steps: int, seeds: int = 9) -> Rows:
    model = qd.load("digits")
    for unit in (1, 2, 4, 8, 16):
        options = {"steps": steps, "dilation": "compact", "unit": unit}
        success = qd.sample(model, 256, **options).log_success.median()
        shots = statistics.median(
            qd.resources(model, seed=seed, **options).total_shots for seed in range(seeds)
        )
        yield (
            f"`digits`, {steps} steps, unit={unit}",
            f"median success {from_log(float(success))}, median of {seeds} forecasts {shots:.1e} shots",
        )


def path_rows(steps: int, paths: int = 2000) -> Rows:
    problem = qd.LinearSDE(*one_channel()), [1, 1, 1], [0, 1], 1 / steps
    results = [qd.solve(*problem, paths, device="qdiffuse.torch", dilation=one) for one in DILATIONS]
    for dilation, result in zip(DILATIONS, results, strict=True):
        costs = qd.resources(*problem, dilation=dilation)
        yield (
            f"The paper's one-channel SDE, {steps} steps, {dilation}",
            f"{costs.qubits} qubits, {costs.two_qubit_gates:,} CNOTs, median success of {paths:,} paths "
            f"{from_log(float(result.log_success.median()))}",
        )
    paper, compact = (result.ys[-1] for result in results)
    yield (
        "Their largest relative difference",
        f"{((paper - compact).norm(dim=1) / compact.norm(dim=1)).max():.0e}",
    )


@torch.no_grad()
def run() -> Rows:
    yield from model_rows("digits", 1024)
    yield from model_rows("mnist-mixture", 64)
    for steps in (4, 16):
        yield from unit_rows(steps)
    for steps in (16, 64):
        yield from path_rows(steps)

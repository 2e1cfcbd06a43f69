"""Drawing samples from a model on a PennyLane device."""

import time
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from qdiffuse.base.checks import finite_array, require_memory, whole_number
from qdiffuse.base.draws import Draws
from qdiffuse.circuits.affine import affine_qubits
from qdiffuse.diffusion.batch import Batch
from qdiffuse.diffusion.coherent import CoherentSampler
from qdiffuse.diffusion.labels import Label, label_indices, label_tensor
from qdiffuse.diffusion.model import DiffusionModel
from qdiffuse.diffusion.scores.mixture import MixtureScore
from qdiffuse.diffusion.tracing import trace_runs
from qdiffuse.dilation.chain import Chain
from qdiffuse.dilation.design import choose_chain, warn_outside_light_cone
from qdiffuse.execution.backend import Backend


@dataclass(frozen=True)
class SampleResult:
    """Samples, with what was chosen to draw them and what it cost.

    Attributes:
        samples: ``(n, *shape)``, float64, in the data's own units.
        labels: ``(n,)``, or None for a model without labels. Text labels are indices into ``model.classes``.
        label_names: The labels as a list, text or numbers, or None.
        log_success: ``(n,)``, the natural log of the probability that every postselection succeeds.
        qubits: The width of one sample's circuit.
        steps: The number of weak steps.
        refreshes: The number of refreshes: one a step, and more where a hop was too long for the chain.
        chain: The chain.
        error_estimate: The sum of each hop's worst relative error on that chain.
        device: The device's name.
        form: How postselection ran.
        seconds: The time that the call took.
    """

    samples: Tensor
    labels: Tensor | None
    label_names: list[Label] | None
    log_success: Tensor
    qubits: int
    steps: int
    refreshes: int
    chain: Chain
    error_estimate: float
    device: str
    form: str
    seconds: float


def sampler_for(model: DiffusionModel, steps: int, chain: Chain) -> CoherentSampler:
    assert isinstance(model.score, MixtureScore)
    return CoherentSampler(model.score, model.schedule, steps, chain)


@torch.no_grad()
def sample(
    model: DiffusionModel,
    n: int,
    steps: int | None = None,
    seed: int = 0,
    labels: Any = None,
    device: Any = "lightning.qubit",
    shots: int | None = None,
    latents: Any = None,
    noise: Any = None,
    *,
    tolerance: float | None = None,
    chain: Chain | None = None,
    form: str | None = None,
    clip: bool = False,
    batch_size: int | None = None,
    progress: bool = False,
) -> SampleResult:
    """Draw samples by running the model's reverse SDE as quantum circuits.

    Sample i depends on ``seed`` and i, and not on ``n`` or ``batch_size``.

    Args:
        model: The model.
        n: The number of samples.
        steps: The number of steps. None takes ``model.steps``.
        seed: Fixes all noise.
        labels: One label, or one for each sample. None draws them as often as they occur in the data.
        device: A PennyLane device, or the name of one.
        shots: None reads exact amplitudes or probabilities.
        latents: ``(n, *shape)``, in place of the standard normal start.
        noise: ``(steps, n, *shape)``, in place of each step's standard normal draws.
        tolerance: The relative error allowed in each hop, from which the chain is designed; 1e-4 by default.
        chain: A chain of your own, in place of a tolerance.
        form: ``"projector"``, the fast form, or ``"measure"`` for real ``qp.measure`` postselection.
        clip: Clip an image model's samples to the range of its data.
        batch_size: Samples handed to the device at once. None chooses by memory.
        progress: Show a progress bar.

    >>> import qdiffuse as qd
    >>> qd.sample(qd.load("digits"), 2, labels=7).samples.shape
    torch.Size([2, 8, 8])
    """
    started = time.perf_counter()
    if not isinstance(model, DiffusionModel):
        raise TypeError(
            f"model must be a DiffusionModel, such as qdiffuse.load('digits'); got {type(model).__name__}"
        )
    n, space = whole_number("n", n), model.space
    steps = whole_number("steps", model.steps if steps is None else steps)
    require_memory(f"a result of {n:,} samples", n * (16 * space.size + 64), "draw fewer at a time")
    if clip and space.bounds is None:
        raise ValueError("clip needs a model of images: this one has no range of pixel values")
    if labels is None:
        classes = Draws(seed, 0, n).choice("class", model.score.class_weights)
    else:
        classes = label_indices(labels, space.classes, n)
    if latents is not None:
        latents = finite_array("latents", latents, (n, *space.shape)).reshape(n, -1)
    if noise is not None:
        noise = finite_array("noise", noise, (steps, n, *space.shape)).reshape(steps, n, -1)

    own_chain, chain, backend = (
        chain is not None,
        choose_chain(chain, tolerance),
        Backend(device, form, shots),
    )
    qubits = affine_qubits(chain, space.size)
    sampler = sampler_for(model, steps, chain)
    refreshes = sum(hop.pieces for hop in sampler.hops)
    backend.check(qubits, refreshes, lambda: trace_runs(model, steps, chain))
    if own_chain:
        warn_outside_light_cone(chain, max(hop.length for hop in sampler.hops))
    size = (
        backend.batch_size(qubits, refreshes)
        if batch_size is None
        else whole_number("batch_size", batch_size)
    )

    samples, log_success = (
        torch.empty(n, *space.shape, dtype=torch.float64),
        torch.empty(n, dtype=torch.float64),
    )
    with tqdm(total=n, desc="sampling", unit="sample", disable=not progress) as bar:
        for start in range(0, n, size):
            rows = slice(start, min(start + size, n))
            batch = Batch(
                Draws(seed, rows.start, rows.stop),
                space.size,
                classes[rows],
                None if latents is None else latents[rows],
                None if noise is None else noise[:, rows],
            )
            reading = sampler.run(batch, backend)
            samples[rows], log_success[rows] = space.decode(reading.values), reading.log_success
            bar.update(rows.stop - rows.start)

    return SampleResult(
        samples=samples.clamp_(*space.bounds) if clip and space.bounds else samples,
        labels=None if space.classes is None else label_tensor(classes.clone(), space.classes),
        label_names=None if space.classes is None else [space.classes[c] for c in classes.tolist()],
        log_success=log_success,
        qubits=qubits,
        steps=steps,
        refreshes=refreshes,
        chain=chain,
        error_estimate=sum(hop.pieces * chain.error(hop.length) for hop in sampler.hops),
        device=backend.device.name,
        form=backend.form,
        seconds=time.perf_counter() - started,
    )

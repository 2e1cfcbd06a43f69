"""Drawing samples from a model on a PennyLane device."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from qdiffuse.amplification.backend import AmplifiedBackend
from qdiffuse.amplification.polynomial import Settings
from qdiffuse.base.checks import one_of, whole_number
from qdiffuse.base.draws import Draws
from qdiffuse.base.files import StrPath
from qdiffuse.base.warnings import warn
from qdiffuse.diffusion.result import Decoding, SampleResult, choices_of
from qdiffuse.dilations.paper.chain import Chain
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.batching import Batching
from qdiffuse.execution.surrogate import SurrogateBackend
from qdiffuse.models.model import DiffusionModel, check_model
from qdiffuse.samplers.inputs import TYPICAL_SEED, SampleBatch, SampleInputs
from qdiffuse.samplers.kinds import sampler_for
from qdiffuse.samplers.options import SampleOptions
from qdiffuse.samplers.sampler import Sampler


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
    components: Any = None,
    guidance: float = 1.0,
    eta: float | None = None,
    image: Any = None,
    mask: Any = None,
    strength: float | None = None,
    keep_path: bool = False,
    clip: bool = False,
    linearisation: str | None = None,
    dilation: str | None = None,
    unit: float | None = None,
    tolerance: float | None = None,
    chain: Chain | None = None,
    form: str | None = None,
    amplify: bool | Settings = False,
    differentiable: bool | str | None = None,
    batch_size: int | None = None,
    workers: int = 1,
    executor: Any = None,
    stream: StrPath | None = None,
    progress: bool = False,
) -> SampleResult:
    """Draw samples by running the model's reverse SDE as quantum circuits.

    Sample i depends on ``seed`` and i, and not on ``n``, ``batch_size`` or the workers, up to the rounding
    of a score network. A grid model with shots is the exception.

    Args:
        model: The model.
        n: The number of samples.
        steps: The number of steps. None takes ``model.steps``, or those that it was tuned to.
        seed: Fixes all noise.
        labels: One label, or one for each sample. None draws them as often as they occur in the data.
        device: A PennyLane device, or the name of one.
        shots: The shots for each circuit. None reads exact amplitudes or probabilities. For a grid model, 1
            makes each sample one accepted shot, and which shot that is also depends on ``n`` and the batches.
        latents: ``(n, *shape)``, in place of the standard normal start. For a latent model, this
            and ``noise`` have the code's shape, ``(latent,)``, in place of the data's.
        noise: ``(steps, n, *shape)``, in place of each step's standard normal draws.
        components: For a mixture, the index of the Gaussian to draw from: one, or one for each sample.
        guidance: The weight of classifier-free guidance. 1 is none, and more follows the label harder.
        eta: The noise level, from 0 (the ODE) to 1 (the SDE). None is 1, or a diffusers scheduler's own.
        image: One item or n, in the data's units, to start from or to paint into.
        mask: One item or n: 1 where values are drawn, and 0 where ``image`` stays. Not for a latent model.
            ``image`` may be NaN where it is drawn. With a network, the result is approximate.
        strength: The share of the steps to run, from a noised ``image``. None is 0.5, or 1 with a mask.
        keep_path: Keep the state after every step, as ``result.path``.
        clip: Clip an image model's samples to the range of its data.
        linearisation: ``"coherent"``, ``"frozen"`` or ``"jacobian"``. None is coherent for a mixture without
            guidance, ``eta``, a run from a noised ``image`` or a mask between 0 and 1, and frozen otherwise.
        dilation: The kind of circuit. ``"compact"`` is small, exact and usually succeeds, and ``"paper"`` is
            the paper's own. None takes ``model.dilation``.
        unit: For the compact dilation, U: each value is held in units of U times its typical size. A larger
            one succeeds more often, and each accepted shot tells less. None is the root of a circuit's steps,
            and at least 2.
        tolerance: For the paper's dilation, the relative error allowed in each hop, from which the chain is
            designed; 1e-4 by default.
        chain: A chain of your own, in place of a tolerance.
        form: How to postselect: ``"projector"``, the fast form, ``"measure"`` for real ``qp.measure`` calls,
            ``"deferred"`` for fresh wires that are all measured at the end, or ``"stepwise"`` for a readout
            after each step. None chooses from what the device can do.
        amplify: Raise the success probability by linear amplification, at the cost of far more gates. True,
            or a :class:`qdiffuse.amplification.Settings`.
        differentiable: Keep the gradients to the model's weights and to the arrays given. None does so
            only if one of those arrays requires a gradient. ``"surrogate"`` works on any device, with shots
            and noise too: the values are the device's, and the gradients those of the exact circuit.
        batch_size: Samples drawn at once. None chooses by memory, or fills a job of a plugin's device.
        workers: Local processes that share the batches.
        executor: A ``concurrent.futures`` executor or a Dask client, in place of ``workers``.
        stream: A folder to write the results to as they come. The same call resumes from it, and the
            result's tensors are mapped from its files.
        progress: Show a progress bar.

    >>> import qdiffuse as qd
    >>> qd.sample(qd.load("digits"), 2, labels=7).samples.shape
    torch.Size([2, 8, 8])
    """
    # Check the arguments.
    started, n = time.perf_counter(), whole_number("n", n)
    draws = Draws(seed, 0, n)
    circuit: dict[str, Any] = {"chain": chain, "tolerance": tolerance, "dilation": dilation, "unit": unit}
    steering: dict[str, Any] = {"linearisation": linearisation, "eta": eta, "guidance": guidance}
    options = SampleOptions.of(check_model(model), steps, **circuit, **steering)
    inputs = SampleInputs.checked(model, n, options.steps, labels, latents, noise, image, mask, components)
    options = inputs.completed(model, options, strength)
    wanted = inputs.need_gradients if differentiable is None else bool(differentiable)
    gradients = wanted and torch.is_grad_enabled()
    batching = Batching("sample", workers, executor, stream, progress, gradients, batch_size)
    # A mixture that is asked by name to inpaint approximately draws its labels without regard to the image.
    blind = options.masked and linearisation is not None and model.score.inpaints_exactly
    if options.exact_mask and "components" not in (batching.columns_begun() or ["components"]):
        warn(f"{stream} was begun with approximate inpainting, and is finished so: a new one would be exact")
        options, blind = replace(options, masked=True, exact_mask=False), True
    backend = backend_for(device, form, shots, amplify, differentiable)

    decoding = Decoding(model.space, keep_path, clip)
    if gradients and any(rule.rounds for rule in model.space.rules.values()):
        warn(
            "whole, stepped and coded columns are rounded, and rounding has no slope: their gradients are "
            "those of the values before it (straight-through). Fit with kinds='real' for exact ones"
        )

    # Plan the steps, and the form in which the device runs them.
    with torch.set_grad_enabled(gradients):
        sampler = sampler_for(model, options)
    backend = sampler.fitted(backend, partial(inputs.batch, model, Draws(TYPICAL_SEED, 0, 1)))
    report = choices_of(sampler, model)
    report.update(device=backend.device.name, form=backend.form, qubits=sampler.qubits + backend.extra_qubits)
    shared = sampler.shares_circuits
    usual_size = model.space.coder.batch_size(sampler.batch_size(backend)) if shots is None or shared else 1

    def identity() -> list[object]:
        choices = (options.identity(), backend.identity(), amplify, keep_path, clip)
        return [choices, model.config(), *model.state_dict().values(), *inputs.identity()]

    # Run the batches, and collect their rows.
    job = partial(_columns, sampler, backend, decoding, gradients)
    task = partial((inputs if blind else inputs.labelled(model, draws)).batch, model)
    row_bytes = decoding.row_bytes(sampler.steps.stop, backend.states_errors)
    columns = batching.run(
        job, task, draws, usual_size, row_bytes, identity, None if shared else backend.job_size()
    )
    return decoding.result(columns, **report, seconds=time.perf_counter() - started)


def backend_for(
    device: Any, form: str | None, shots: int | None, amplify: Any, differentiable: Any
) -> Backend:
    one_of("differentiable", differentiable, (None, False, True, "surrogate"))
    if amplify:
        return AmplifiedBackend(device, form, shots, amplify=amplify)
    return (SurrogateBackend if differentiable == "surrogate" else Backend)(device, form, shots)


def _columns(
    sampler: Sampler, backend: Backend, decoding: Decoding, gradients: bool, batch: SampleBatch
) -> dict[str, Tensor]:
    with torch.set_grad_enabled(gradients):
        return decoding(batch, sampler.run(batch, backend, decoding.keep_path))

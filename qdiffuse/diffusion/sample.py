"""Drawing samples from a model on a PennyLane device."""

import inspect
import secrets
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from qdiffuse.amplification.backend import AmplifiedBackend
from qdiffuse.amplification.polynomial import Settings
from qdiffuse.base.checks import whole_number
from qdiffuse.base.draws import Draws
from qdiffuse.base.files import StrPath
from qdiffuse.base.warnings import warn
from qdiffuse.dilations.paper.chain import Chain
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.batching import Batching
from qdiffuse.models.model import DiffusionModel, check_model
from qdiffuse.models.space import DataSpace, Label, label_tensor
from qdiffuse.readout.ratios import review_errors, review_readouts
from qdiffuse.samplers.inputs import TYPICAL_SEED, SampleBatch, SampleInputs
from qdiffuse.samplers.options import SampleOptions
from qdiffuse.samplers.sampler import BaseSampler


@dataclass(frozen=True, kw_only=True)
class SampleResult:
    """Samples, with what was chosen to draw them and what it cost.

    Attributes:
        samples: ``(n, *shape)``, float64, in the data's own units. A table's values are those that can
            occur in their columns, and a text is its index in ``model.space.categories``.
        codes: For a latent model, ``(n, latent)``: the circuit's output, turned back and with its component's
            mean added, which the decoder made the samples from. None for other models.
        labels: ``(n,)``, or None for a model without labels. Text labels are indices into ``model.classes``.
        label_names: The labels as a list, text or numbers, or None.
        log_success: ``(n,)``, the natural log of the probability that every postselection succeeds.
        path: With ``keep_path``, ``(steps + 1, n, *shape)``: the start, then the state after each step.
            Of a table's states, only the last is rounded and kept to its range.
        standard_errors: With shots, ``(n, *shape)``: the error that they leave in each value.
        accepted_shots: With shots, ``(n,)``: those that passed every postselection.
        spent_shots: With shots, ``(n,)``: all that were taken. Both counts include the further circuits that
            a mixture takes for ``keep_path``.
        coherence: In every form but the projector, ``(n,)``: the length of the flag's Bloch vector, as a root
            mean square over the values, in the worst readout. It is 1 without noise, 0 for random bits,
            and NaN if the accepted shots are too few to tell.
        qubits: The width of one sample's circuit.
        steps: The number of steps taken.
        refreshes: The number of refreshes: one for each step on the device, and more where a hop was cut.
        dilation: ``"paper"`` or ``"compact"``.
        unit: The compact dilation's U, or None.
        chain: The paper's chain, or None.
        error_estimate: The sum of each hop's worst relative error on that chain. It ignores a tuning.
        linearisation: ``"coherent"`` if a sample is one circuit. With ``"frozen"`` or ``"jacobian"``, each
            step is a circuit, and the score is evaluated classically between them.
        device: The device's name.
        form: How postselection ran.
        seconds: The time that the call took.
    """

    samples: Tensor
    codes: Tensor | None = None
    labels: Tensor | None
    label_names: list[Label] | None
    log_success: Tensor
    path: Tensor | None = None
    standard_errors: Tensor | None = None
    accepted_shots: Tensor | None = None
    spent_shots: Tensor | None = None
    coherence: Tensor | None = None
    qubits: int
    steps: int
    refreshes: int
    dilation: str = "paper"
    unit: float | None = None
    chain: Chain | None
    error_estimate: float
    linearisation: str
    device: str
    form: str
    seconds: float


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
    differentiable: bool | None = None,
    batch_size: int | None = None,
    workers: int = 1,
    executor: Any = None,
    stream: StrPath | None = None,
    progress: bool = False,
) -> SampleResult:
    """Draw samples by running the model's reverse SDE as quantum circuits.

    Sample i depends on ``seed`` and i, and not on ``n``, ``batch_size`` or the workers, up to the rounding
    of a score network.

    Args:
        model: The model.
        n: The number of samples.
        steps: The number of steps. None takes ``model.steps``, or those that it was tuned to.
        seed: Fixes all noise.
        labels: One label, or one for each sample. None draws them as often as they occur in the data.
        device: A PennyLane device, or the name of one.
        shots: The shots for each circuit. None reads exact amplitudes or probabilities.
        latents: ``(n, *shape)``, in place of the standard normal start. For a latent model, this
            and ``noise`` have the code's shape, ``(latent,)``, in place of the data's.
        noise: ``(steps, n, *shape)``, in place of each step's standard normal draws.
        guidance: The weight of classifier-free guidance. 1 is none, and more follows the label harder.
        eta: The noise level, from 0 (the ODE) to 1 (the SDE). None is 1, or a diffusers scheduler's own.
        image: One item or n, in the data's units, to start from or to paint into.
        mask: One item or n: 1 where values are drawn, and 0 where ``image`` stays. Not for a latent model.
        strength: The share of the steps to run, from a noised ``image``. None is 0.5, or 1 with a mask.
        keep_path: Keep the state after every step, as ``result.path``.
        clip: Clip an image model's samples to the range of its data.
        linearisation: ``"coherent"``, ``"frozen"`` or ``"jacobian"``. None is coherent for a mixture without
            guidance, ``eta`` or ``image``, and frozen otherwise.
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
            only if one of those arrays requires a gradient.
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
    inputs = SampleInputs.checked(model, n, options.steps, labels, latents, noise, image, mask)
    options = replace(options, strength=inputs.strength(strength), masked=mask is not None)
    gradients = torch.is_grad_enabled() and (
        inputs.need_gradients if differentiable is None else differentiable
    )
    batching = Batching("sample", workers, executor, stream, progress, gradients)
    backend = (
        AmplifiedBackend(device, form, shots, amplify=amplify) if amplify else Backend(device, form, shots)
    )

    # Plan the steps, and the form in which the device runs them.
    job = SampleJob.planned(model, options, inputs, backend, keep_path, clip, gradients)
    report = job.report(tuned=model.tuning is not None)
    job_size = job.backend.job_size if batch_size is None else None
    if batch_size is None:
        batch_size = model.space.coder.batch_size(job.sampler.batch_size(job.backend)) if shots is None else 1

    def identity() -> list[object]:
        choices = (options.identity(), job.backend.identity(), amplify, keep_path, clip)
        return [choices, model.config(), *model.state_dict().values(), *vars(inputs).values()]

    # Run the batches.
    task = partial(inputs.batch, model)
    columns = batching.run(job, task, draws, batch_size, job.row_bytes, identity, job_size)

    # Collect their rows.
    return SampleResult(
        **result_fields(columns, model.space), **report, seconds=time.perf_counter() - started
    )


@dataclass(frozen=True)
class SampleJob:
    """All that it takes to turn a batch of inputs into samples. It is what a worker is sent."""

    sampler: BaseSampler
    backend: Backend
    space: DataSpace
    keep_path: bool
    clip: bool
    gradients: bool

    @classmethod
    def planned(
        cls,
        model: DiffusionModel,
        options: SampleOptions,
        inputs: SampleInputs,
        backend: Backend,
        keep_path: bool,
        clip: bool,
        gradients: bool,
    ) -> "SampleJob":
        if clip and model.space.bounds is None:
            raise ValueError(
                "clip needs a model of images: this one has no range of pixel values. "
                "To keep a table's columns to their ranges, train with ranges=True (--keep-ranges)"
            )
        if gradients and any(rule.rounds for rule in model.space.rules.values()):
            warn(
                "whole-number and coded columns are rounded, and rounding has no slope: their gradients are "
                "those of the values before it (straight-through). Fit with kinds='real' for exact ones"
            )
        with torch.set_grad_enabled(gradients):
            sampler = options.sampler(model)
        backend = sampler.fitted(backend, partial(inputs.batch, model, Draws(TYPICAL_SEED, 0, 1)))
        return cls(sampler, backend, model.space, keep_path, clip, gradients)

    @property
    def row_bytes(self) -> int:
        arrays = 1 + self.backend.states_errors + self.keep_path * (self.sampler.steps.stop + 1)
        return (
            8 * self.space.size * arrays + 8 * self.space.code_size * (not self.space.coder.keeps_values) + 64
        )

    def report(self, tuned: bool) -> dict[str, Any]:
        """The fields of a result that say what was chosen. It warns of choices that spoil the samples."""
        sampler = self.sampler
        refreshes, error_estimate = sampler.review(loud=not tuned)
        return {
            "qubits": sampler.qubits + self.backend.extra_qubits + self.backend.fresh_wires,
            "steps": len(sampler.steps),
            "refreshes": refreshes,
            "dilation": sampler.dilation.name,
            "unit": sampler.dilation.unit,
            "chain": sampler.dilation.chain,
            "error_estimate": error_estimate,
            "linearisation": sampler.name,
            "device": self.backend.device.name,
            "form": self.backend.form,
        }

    def __call__(self, batch: SampleBatch) -> dict[str, Tensor]:
        """The fields of a result that have a row for each sample, and the class indices."""
        with torch.set_grad_enabled(self.gradients):
            *_, last = readings = self.sampler.run(batch, self.backend, self.keep_path)
            samples = items = self._items(last.values, batch)
            if self.clip and self.space.bounds:
                samples = samples.clamp(*self.space.bounds)
            columns = {"samples": samples, "classes": batch.classes, "log_success": last.log_success}
            if not self.space.coder.keeps_values:
                columns["codes"] = last.values
            if self.keep_path:
                states = torch.stack([one.values for one in readings], 1)
                columns["path"] = self.space.decode(states, settle=False)
                columns["path"][:, -1] = items
        if last.uncertainty is not None:
            review_errors(last.uncertainty)
            columns["standard_errors"] = self.space.errors(last.values, last.uncertainty)
        if last.accepted is not None and last.spent is not None:
            columns |= {"accepted_shots": last.accepted, "spent_shots": last.spent}
        if last.coherence is not None:
            review_readouts(last)
            columns["coherence"] = last.coherence
        return columns

    def _items(self, codes: Tensor, batch: SampleBatch) -> Tensor:
        """The decoded items. A value that the mask keeps stays as given, even if its column never had it."""
        items = self.space.decode(codes)
        if batch.image is None or batch.mask is None or not self.space.rules:
            return items
        given = self.space.restore(batch.image)
        possible = self.space.standardise(self.space.settle(given)).isclose(batch.image, rtol=0, atol=1e-11)
        return torch.where(((batch.mask == 0) & ~possible).reshape(items.shape), given, items)


def result_fields(columns: dict[str, Tensor], space: DataSpace) -> dict[str, Any]:
    """The columns as a result holds them: with labels for class indices, and a path by step."""
    classes, path = columns.pop("classes"), columns.pop("path", None)
    return columns | {
        "labels": None if space.classes is None else label_tensor(classes, space.classes),
        "label_names": None if space.classes is None else [space.classes[c] for c in classes.tolist()],
        "path": None if path is None else path.transpose(0, 1),
    }


class SamplerLayer(nn.Module):
    """Draw samples through the circuit, with gradients to the model's weights and its tuning.

    Which component of a mixture is drawn is a discrete choice, so the mixture's weights get no gradient.

    Args:
        model: The model. Its parameters are this layer's.
        device: ``"qdiffuse.torch"`` or ``"default.qubit"``.
        settings: Further arguments of :func:`sample`, such as ``steps`` or ``chain``.

    >>> import qdiffuse as qd
    >>> layer = SamplerLayer(qd.from_moments([1.0], [[0.0]], [[[1.0]]]), steps=4)
    >>> layer(8).mean().backward()
    >>> layer.model.score.means.grad.item()
    1.0
    """

    def __init__(self, model: DiffusionModel, device: Any = "qdiffuse.torch", **settings: Any) -> None:
        super().__init__()
        inspect.signature(sample).bind(model, 1, **settings)
        self.model = check_model(model)
        self.settings = {"device": device, "differentiable": True, **settings}

    def forward(self, n: int, seed: int | None = None, **inputs: Any) -> Tensor:
        """Return ``(n, *shape)`` samples.

        Args:
            seed: Fixes the noise. None draws fresh noise at each call.
            inputs: Arguments of :func:`sample` for this call, such as ``labels`` or ``latents``.
        """
        seed = secrets.randbits(63) if seed is None else seed
        return sample(self.model, n, **{"seed": seed, **self.settings, **inputs}).samples

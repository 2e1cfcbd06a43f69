"""Drawing samples from a model on a PennyLane device."""

import inspect
import secrets
import time
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from qdiffuse.amplification.backend import AmplifiedBackend
from qdiffuse.amplification.polynomial import Settings
from qdiffuse.base.checks import whole_number
from qdiffuse.base.draws import Draws
from qdiffuse.base.files import StrPath, spelt
from qdiffuse.circuits.affine import affine_qubits
from qdiffuse.diffusion.model import DiffusionModel, check_model
from qdiffuse.diffusion.sampling.inputs import SampleInputs
from qdiffuse.diffusion.sampling.method import (
    TYPICAL_SEED,
    SampleJob,
    SampleOptions,
    choose_circuit,
    trace_sampler,
)
from qdiffuse.diffusion.space import Label, label_tensor
from qdiffuse.dilation.chain import Chain, warn_outside_light_cone
from qdiffuse.execution.backend import Backend
from qdiffuse.execution.batching import Batching

_NETWORK_BATCH_VALUES = 2**18
_MOST_QUIET_ERROR = 0.25


@dataclass(frozen=True, kw_only=True)
class SampleResult:
    """Samples, with what was chosen to draw them and what it cost.

    Attributes:
        samples: ``(n, *shape)``, float64, in the data's own units.
        labels: ``(n,)``, or None for a model without labels. Text labels are indices into ``model.classes``.
        label_names: The labels as a list, text or numbers, or None.
        log_success: ``(n,)``, the natural log of the probability that every postselection succeeds.
        path: With ``keep_path``, ``(steps + 1, n, *shape)``: the start, then the state after each step.
        standard_errors: With shots, ``(n, *shape)``: the error that they leave in each value.
        accepted_shots: With shots, ``(n,)``: those that passed every postselection.
        spent_shots: With shots, ``(n,)``: all that were taken.
        qubits: The width of one sample's circuit.
        steps: The number of steps taken.
        refreshes: The number of refreshes: one for each step on the device, and more where a hop was cut.
        chain: The chain.
        error_estimate: The sum of each hop's worst relative error on that chain. It ignores a tuning.
        linearisation: ``"coherent"`` if a sample is one circuit. With ``"frozen"`` or ``"jacobian"``, each
            step is a circuit, and the score is evaluated classically between them.
        device: The device's name.
        form: How postselection ran.
        seconds: The time that the call took.
    """

    samples: Tensor
    labels: Tensor | None
    label_names: list[Label] | None
    log_success: Tensor
    path: Tensor | None = None
    standard_errors: Tensor | None = None
    accepted_shots: Tensor | None = None
    spent_shots: Tensor | None = None
    qubits: int
    steps: int
    refreshes: int
    chain: Chain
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
        latents: ``(n, *shape)``, in place of the standard normal start.
        noise: ``(steps, n, *shape)``, in place of each step's standard normal draws.
        guidance: The weight of classifier-free guidance. 1 is none, and more follows the label harder.
        eta: The noise level, from 0 (the ODE) to 1 (the SDE). None is 1, or a diffusers scheduler's own.
        image: One item or n, in the data's units, to start from or to paint into.
        mask: One item or n: 1 where values are drawn, and 0 where ``image`` stays.
        strength: The share of the steps to run, from a noised ``image``. None is 0.5, or 1 with a mask.
        keep_path: Keep the state after every step, as ``result.path``.
        clip: Clip an image model's samples to the range of its data.
        linearisation: ``"coherent"``, ``"frozen"`` or ``"jacobian"``. None is coherent for a mixture without
            guidance, ``eta`` or ``image``, and frozen otherwise.
        tolerance: The relative error allowed in each hop, from which the chain is designed; 1e-4 by default.
        chain: A chain of your own, in place of a tolerance.
        form: How to postselect: ``"projector"``, the fast form, ``"measure"`` for real ``qp.measure`` calls,
            or one of the forms with shots. None chooses from what the device can do.
        amplify: Raise the success probability by linear amplification, at the cost of far more gates. True,
            or a :class:`qdiffuse.amplification.Settings`.
        differentiable: Keep the gradients to the model's weights and to the arrays given. None does so
            only if one of those arrays requires a gradient.
        batch_size: Samples drawn at once. None chooses by memory.
        workers: Local processes that share the batches.
        executor: A ``concurrent.futures`` executor or a Dask client, in place of ``workers``.
        stream: A folder to write the results to as they come. The same call resumes from it, and the
            result's tensors are mapped from its files.
        progress: Show a progress bar.

    >>> import qdiffuse as qd
    >>> qd.sample(qd.load("digits"), 2, labels=7).samples.shape
    torch.Size([2, 8, 8])
    """
    started, space, n = time.perf_counter(), check_model(model).space, whole_number("n", n)
    own_chain, (steps, chain) = chain is not None, choose_circuit(model, steps, chain, tolerance)
    whole_number("seed", seed, least=0)
    if clip and space.bounds is None:
        raise ValueError("clip needs a model of images: this one has no range of pixel values")
    inputs = SampleInputs.checked(model, n, steps, labels, latents, noise, image, mask)
    method = SampleOptions(
        steps, chain, linearisation, eta, guidance, _strength(strength, inputs), mask is not None
    )
    gradients = torch.is_grad_enabled() and (
        inputs.need_gradients if differentiable is None else differentiable
    )
    batching = Batching("sample", workers, executor, stream, progress, gradients)

    backend = AmplifiedBackend(device, form, shots, amplify) if amplify else Backend(device, form, shots)
    qubits = affine_qubits(chain, space.size)
    with torch.set_grad_enabled(gradients):
        sampler = method.sampler(model, errors=shots is not None)
    hops, chosen = sampler.hops, method.chosen(model)
    refreshes = sum(hop.pieces for hop in hops)
    error = sum(hop.pieces * chain.error(hop.length) for hop in hops)
    in_one_circuit = refreshes if chosen == "coherent" else max((hop.pieces for hop in hops), default=1)
    backend.check(
        qubits, in_one_circuit, lambda: trace_sampler(model, method.sampler(model), inputs, TYPICAL_SEED)
    )
    if not hops:
        warnings.warn(
            "no circuit runs: the only step ends without noise, so it is the network's output", stacklevel=2
        )
    elif model.tuning is None:
        if own_chain:
            warn_outside_light_cone(chain, max(hop.length for hop in hops))
        if error > _MOST_QUIET_ERROR:
            warnings.warn(
                f"the chain's error may reach {error:.0%} of a sample: lower the tolerance or tune the model",
                stacklevel=2,
            )
    if batch_size is None:
        batch_size = (
            backend.batch_size(qubits, refreshes)
            if chosen == "coherent"
            else _network_batch(space.size, chosen, shots)
        )

    def settings() -> list[object]:
        choices = (spelt("Method", **vars(method)), backend.identity(), amplify, keep_path, clip)
        return [choices, model.config(), *model.state_dict().values(), *vars(inputs).values()]

    job = SampleJob(sampler, backend, space, keep_path, clip, gradients)
    row_bytes = 8 * space.size * (1 + (shots is not None) + keep_path * (steps + 1)) + 64
    columns = batching.run(
        job, partial(inputs.batch, model), Draws(seed, 0, n), batch_size, row_bytes, settings
    )
    classes, path = columns.pop("classes"), columns.pop("path", None)
    return SampleResult(
        **columns,
        labels=None if space.classes is None else label_tensor(classes, space.classes),
        label_names=None if space.classes is None else [space.classes[c] for c in classes.tolist()],
        path=None if path is None else path.transpose(0, 1),
        qubits=qubits + bool(amplify),
        steps=steps - method.first,
        refreshes=refreshes,
        chain=chain,
        error_estimate=error,
        linearisation=chosen,
        device=backend.device.name,
        form=backend.form,
        seconds=time.perf_counter() - started,
    )


def _strength(strength: float | None, inputs: SampleInputs) -> float:
    if strength is not None and inputs.image is None:
        raise ValueError("strength needs an image to start from")
    default = 0.5 if inputs.image is not None and inputs.mask is None else 1.0
    return default if strength is None else strength


def _network_batch(size: int, linearisation: str, shots: int | None) -> int:
    """A power of two of samples whose activations, or Jacobians, take modest memory."""
    most = _NETWORK_BATCH_VALUES // size ** (2 if linearisation == "jacobian" else 1)
    return 1 if shots is not None else 2 ** (min(max(most, 1), 4096).bit_length() - 1)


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

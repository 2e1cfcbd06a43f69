"""The model class, which bundles a score, its noise schedule, the data's units and optional tuning."""

import secrets
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from qdiffuse.base.checks import finite_array, one_of, whole_number
from qdiffuse.base.draws import torch_generator
from qdiffuse.base.files import StrPath
from qdiffuse.dilations.choice import DILATIONS
from qdiffuse.dilations.paper.chain import Chain
from qdiffuse.models.checkpoint import write_checkpoint
from qdiffuse.models.reverse import ReverseSDE, gaussian_units
from qdiffuse.models.schedules import Schedule
from qdiffuse.models.score import NetworkScore, Score
from qdiffuse.models.space import DataSpace, Label, label_indices
from qdiffuse.sde.moments import second_moment

_LABEL_DROPOUT = 0.1


class Tuning(nn.Module):
    """The corrections that :func:`tune` learns for each sampling step x' = a·x + drift + c·ξ, with noise ξ.

    Each is the log of a factor on one coefficient. They start at zero, which changes nothing.

    Args:
        steps: The number of steps.
        chain: The chain that the corrections are trained for.
        shape: ``(components, size)`` for a mixture, which has coefficients for each axis of each Gaussian,
            and ``()`` for a network.

    Attributes:
        log_gain: The correction to a, ``(steps, *shape)``.
        log_spread: The correction to c, of the same shape.
        log_drift: The correction to a network's drift, ``(steps,)``. A mixture's centred steps have no drift.
        losses: The loss before and after :func:`tune`, or None.
    """

    def __init__(self, steps: int, chain: Chain, shape: tuple[int, ...] = ()) -> None:
        super().__init__()
        self.steps, self.chain = whole_number("steps", steps), chain
        self.log_gain = nn.Parameter(torch.zeros(steps, *shape, dtype=torch.float64))
        self.log_spread = nn.Parameter(torch.zeros(steps, *shape, dtype=torch.float64))
        self.log_drift = nn.Parameter(torch.zeros(0 if shape else steps, dtype=torch.float64))
        self.losses: tuple[float, ...] | None = None

    def config(self) -> dict[str, Any]:
        shape = self.log_gain.shape[1:]
        return {"steps": self.steps, "chain": asdict(self.chain), "shape": shape, "losses": self.losses}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Tuning":
        tuning = cls(config["steps"], Chain(**config["chain"]), tuple(config["shape"]))
        tuning.losses = config["losses"] and tuple(config["losses"])
        return tuning


class DiffusionModel(nn.Module):
    """A diffusion model, which turns noise into data when :func:`sample` runs it.

    Make one with :func:`fit`, :func:`from_moments`, :func:`from_denoiser` or :func:`from_diffusers`, or open
    one with :func:`load`.

    Attributes:
        score: The trainable part. It gives ∇ log p of the noisy data, which points towards likelier values.
        schedule: How much noise the data has at each time.
        space: The data's shape, units and labels, and as ``space.coder`` a latent model's autoencoder.
        steps: The number of steps that :func:`sample` takes unless told otherwise.
        dilation: The kind of circuit that :func:`sample` builds unless told otherwise. This, ``steps`` and
            ``schedule`` play no part in a grid model, whose score is its circuit's angles.
        tuning: The per-step corrections that :func:`tune` learnt, or None.
        history: One record for each validation during :func:`fit`.
    """

    def __init__(self, score: Score, schedule: Schedule, space: DataSpace, steps: int = 16) -> None:
        super().__init__()
        self.score = score
        self.schedule = schedule
        self.space = space
        self.steps = whole_number("steps", steps)
        self.dilation = "paper"
        self.tuning: Tuning | None = None
        self.history: list[dict[str, float]] = []

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one sample."""
        return self.space.shape

    @property
    def classes(self) -> tuple[Label, ...] | None:
        """The labels that the model knows, or None."""
        return self.space.classes

    def forward(self, data: Any, labels: Any = None, seed: int | None = None) -> Tensor:
        """The same as :meth:`loss`, for wrappers that call the module itself."""
        return self.loss(data, labels, seed)

    def loss(self, data: Any, labels: Any = None, seed: int | None = None) -> Tensor:
        """The denoising score-matching loss of a batch: the mean of (σ·score(α·x + σ·ε) + ε)².

        Each item x gets normal noise ε, and the schedule's α and σ at a random time. For a network, the item
        is weighted by 1 + (σ/α)², and one label in ten is hidden, so that it also learns the unlabelled score
        that classifier-free guidance needs. A grid model's loss is instead the mean negative log density.

        Args:
            data: ``(n, *shape)``, in the data's own units.
            labels: One label, one for each item, or None for the score of all classes together.
            seed: Fixes the times and the noise. None draws fresh ones at each call.
        """
        x = self.space.encode(self.space.items("data", data))
        classes = None if labels is None else label_indices(labels, self.classes, len(x))
        return self.encoded_loss(x, classes, torch_generator(secrets.randbits(63) if seed is None else seed))

    def encoded_loss(self, x: Tensor, classes: Tensor | None, generator: torch.Generator) -> Tensor:
        """:meth:`loss` for encoded data and class indices."""
        if self.score.by_likelihood:
            return -self.score.log_density(x, None if classes is None else classes.to(x.device)).mean()
        # A network learns most at middling noise, so its time is the mean of two uniform draws.
        network = isinstance(self.score, NetworkScore)
        t = torch.rand(len(x), 1 + network, generator=generator, dtype=torch.float64).mean(1).to(x.device)
        noise = torch.randn(x.shape, generator=generator).to(x)
        alpha, sigma = self.schedule.marginal(t)
        noisy = alpha[:, None] * x + sigma[:, None] * noise
        if classes is not None and network and self.score.knows_all_classes_together:
            dropped = torch.rand(len(x), generator=generator) < _LABEL_DROPOUT
            classes = classes.cpu().masked_fill(dropped, len(self.score.class_weights))
        score = self.score(noisy, alpha, sigma, None if classes is None else classes.to(x.device))
        errors = (sigma[:, None] * score + noise).square().mean(1)
        return (errors * (1 + (sigma / alpha) ** 2) if network else errors).mean()

    def log_prob(self, data: Any, labels: Any = None) -> Tensor:
        """The log density of each item, ``(n,)``, in the data's units. Gradients pass through.

        It is exact, and classical. For a mixture it is the density of the values before a column's rule
        rounds them or keeps them to a range. Values that the model holds constant add no dimension, and an
        item that differs in one of them gets −inf. A Gaussian that is flat in another direction has a
        standard deviation of 1e-6 of the model's scale there.

        Args:
            data: ``(n, *shape)``. A DataFrame's columns are matched by name.
            labels: One label, one for each item, or None for all classes together.

        >>> import qdiffuse as qd
        >>> round(qd.from_moments([1.0], [[3.0]], [[[4.0]]]).log_prob([[3.0]]).item(), 4)
        -1.6121
        """
        space = self.space
        if not space.coder.keeps_values:
            raise ValueError(
                "a latent model has no log_prob, since its decoder gives the samples no density: use a model "
                "that was fitted without latent"
            )
        space.items("data", data := finite_array("data", space.arranged(data)))
        flat, constant = data.reshape(len(data), -1).to(space.shift), space.scale == 0
        classes = None if labels is None else label_indices(labels, self.classes, len(flat)).to(flat.device)
        log_density = self.score.log_density(space.encode(flat).masked_fill(constant, torch.nan), classes)
        log_slopes = -space.scale[~constant].log().sum()
        for place, rule in space.rules.items():
            if rule.knots and not constant[place]:
                log_slopes = log_slopes + rule.slope(flat[:, place]).log()
        return (log_density + log_slopes).masked_fill(space.off_constants(flat).any(1), -torch.inf)

    @torch.no_grad()
    def reverse_sde(self, component: int = 0) -> ReverseSDE:
        """The linear SDE that takes noise at s = 0 to one Gaussian of a mixture model at s = 1.

        It is a copy: later training does not change it, and gradients do not reach the model.

        >>> import qdiffuse as qd
        >>> sde = qd.from_moments([1.0], [[3.0]], [[[0.25]]]).reverse_sde(0)
        >>> qd.solve(sde, sde.start(5), [0, 1], dt=0.05).ys.shape
        torch.Size([2, 5, 1])
        """
        _, means, covariances = self.score.gaussians()
        k = whole_number("component", component, least=0, most=len(means) - 1)
        shifts, scales = gaussian_units(self.space, means, covariances)
        return ReverseSDE(self.schedule, means[k], covariances[k], shifts[k], scales[k])

    @torch.no_grad()
    def covariance(self, label: Any = None, **options: Any) -> Tensor:
        """The covariance of a mixture's flattened samples, ``(size, size)``, computed without sampling.

        Each Gaussian's reverse SDE, centred, goes through :func:`second_moment`, and the covariance of their
        means is added classically. The result includes the small noise that the schedule has at t = 0.

        Args:
            label: One class, or None for all together.
            **options: Passed on to :func:`second_moment`.

        >>> import qdiffuse as qd
        >>> round(qd.from_moments([1.0], [[3.0]], [[[0.25]]]).covariance(dt=0.1).item(), 3)
        0.25
        """
        classes = None if label is None else label_indices(label, self.classes, 1)
        weights, means, covariances = self.score.gaussians(classes)
        shifts, scales = gaussian_units(self.space, means, covariances)
        centres, zero = shifts - self.space.shift + scales * means, torch.zeros_like(self.space.scale)
        offsets = centres - weights @ centres
        total = offsets.T @ (weights[:, None] * offsets)
        for k in weights.nonzero().flatten():
            sde = ReverseSDE(self.schedule, zero, covariances[k], zero, scales[k])
            total += weights[k] * second_moment(sde, sde.law(0)[1], [0, 1], mean=zero, **options).moments[-1]
        return total

    def config(self) -> dict[str, Any]:
        """All that describes the model beside its tensors, as JSON values."""
        one_of("model.dilation", self.dilation, DILATIONS)
        return {
            "score": {"kind": self.score.kind, **self.score.config()},
            "schedule": self.schedule.config(),
            "data": self.space.config(),
            "steps": self.steps,
            "tuning": None if self.tuning is None else self.tuning.config(),
            "history": self.history,
            **({} if self.dilation == "paper" else {"dilation": self.dilation}),
            **self.space.coder.config(),
        }

    def save(self, folder: StrPath, overwrite: bool = False) -> None:
        """Write ``config.json`` and ``model.safetensors``. Only ``overwrite`` replaces a model there."""
        write_checkpoint(folder, self.config(), self.state_dict(), overwrite)


def check_model(model: Any) -> DiffusionModel:
    if not isinstance(model, DiffusionModel):
        raise TypeError(
            f"model must be a DiffusionModel, such as qdiffuse.load('digits'); got {type(model).__name__}"
        )
    return model

"""A diffusion model: a score, its noise schedule and the data's units."""

import secrets
from typing import Any

import torch
from torch import Tensor, nn

from qdiffuse.base.checks import whole_number
from qdiffuse.base.draws import torch_generator
from qdiffuse.base.files import StrPath
from qdiffuse.diffusion.checkpoint import write_checkpoint
from qdiffuse.diffusion.labels import Label, label_indices
from qdiffuse.diffusion.reverse import ReverseSDE, component_sde, mixture_covariance
from qdiffuse.diffusion.schedules import Schedule
from qdiffuse.diffusion.scores.base import NetworkScore, Score
from qdiffuse.diffusion.scores.mixture import MixtureScore
from qdiffuse.diffusion.space import DataSpace
from qdiffuse.diffusion.tuning import Tuning

_LABEL_DROPOUT = 0.1


class DiffusionModel(nn.Module):
    """What :func:`sample` draws from. Make one with :func:`fit`, :func:`from_moments` or :func:`load`.

    Attributes:
        score: The trainable part.
        schedule: The noise schedule.
        space: The data's shape, units and labels.
        steps: The number of steps that :func:`sample` takes unless told otherwise.
        tuning: The per-step corrections that :func:`tune` learnt, or None.
        history: One record for each validation during :func:`fit`.
    """

    def __init__(self, score: Score, schedule: Schedule, space: DataSpace, steps: int = 16) -> None:
        super().__init__()
        self.score = score
        self.schedule = schedule
        self.space = space
        self.steps = whole_number("steps", steps)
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

        For a network, each item is weighted by 1 + (σ/α)², and one label in ten is hidden so that
        classifier-free guidance works.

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
        # A network learns most at middling noise, and is scored on an error of unit size at every level.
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

    def reverse_sde(self, component: int = 0) -> ReverseSDE:
        """The reverse SDE of one of a mixture's components, from noise at s = 0 to data at s = 1.

        It is a copy: later training does not change it, and gradients do not reach the model.

        >>> import qdiffuse as qd
        >>> sde = qd.from_moments([1.0], [[3.0]], [[[0.25]]]).reverse_sde(0)
        >>> qd.solve(sde, sde.start(5), [0, 1], dt=0.05).ys.shape
        torch.Size([2, 5, 1])
        """
        return component_sde(self._mixture(), self.schedule, self.space, component)

    def covariance(self, label: Any = None, **options: Any) -> Tensor:
        """The covariance of a mixture's flat values, ``(size, size)``, by Algorithm I without sampling.

        Each component's reverse SDE, centred, goes through :func:`second_moment`. The scatter of the
        components' means is added classically. The schedule's least noise remains; see :class:`ReverseSDE`.

        Args:
            label: One class, or None for all together.
            options: Passed on to :func:`second_moment`.

        >>> import qdiffuse as qd
        >>> round(qd.from_moments([1.0], [[3.0]], [[[0.25]]]).covariance(dt=0.1).item(), 3)
        0.25
        """
        return mixture_covariance(self._mixture(), self.schedule, self.space, label, options)

    def _mixture(self) -> MixtureScore:
        if not isinstance(self.score, MixtureScore):
            raise ValueError(
                f"model must have a mixture score, whose reverse SDEs are linear; got {self.score.kind!r}"
            )
        return self.score

    def config(self) -> dict[str, Any]:
        """All that describes the model beside its tensors, as JSON values."""
        return {
            "score": {"kind": self.score.kind, **self.score.config()},
            "schedule": self.schedule.config(),
            "data": self.space.config(),
            "steps": self.steps,
            "tuning": None if self.tuning is None else self.tuning.config(),
            "history": self.history,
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

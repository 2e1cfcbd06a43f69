"""Training the autoencoder of a latent model, as a variational autoencoder (Kingma and Welling, 2014)."""

from pathlib import Path

import torch
from torch import Tensor, nn

from qdiffuse.base.checks import require_memory
from qdiffuse.base.draws import seeded_weights
from qdiffuse.diffusion.autoencoder import Autoencoder, autoencoder_weights
from qdiffuse.diffusion.space import DataSpace
from qdiffuse.diffusion.training.trainer import EncodedRows, Trainer, TrainingSettings

_KL_WEIGHT = 0.02


class Reconstruction(nn.Module):
    """An autoencoder with the loss that trains it, in single precision."""

    def __init__(self, autoencoder: Autoencoder) -> None:
        super().__init__()
        self.autoencoder = autoencoder.float().requires_grad_()
        self.history: list[dict[str, float]] = []

    def encoded_loss(self, x: Tensor, classes: Tensor | None, generator: torch.Generator) -> Tensor:
        """The squared error of items rebuilt from noisy codes, and a pull of the codes to a normal law."""
        items = self.autoencoder.arranged(x.float())
        mean, log_variance = self.autoencoder.encoder(items).chunk(2, 1)
        codes = mean + (log_variance / 2).exp() * torch.randn(mean.shape, generator=generator)
        divergence = (mean.square() + log_variance.exp() - log_variance - 1).mean() / 2
        return (self.autoencoder.rebuilt(codes) - items).square().mean() + _KL_WEIGHT * divergence


def fit_autoencoder(
    space: DataSpace,
    sizes: dict[str, int],
    training: EncodedRows,
    held: EncodedRows,
    recipe: TrainingSettings,
    seed: int,
    folder: Path | None,
    progress: bool,
) -> Autoencoder:
    """Train an autoencoder on standardised rows. Its state stays in ``folder``, also once it is done."""
    weights = autoencoder_weights(space, **sizes)
    require_memory(f"an autoencoder of {weights:,} weights", 48 * weights, "lower its width")
    with seeded_weights(seed):
        objective = Reconstruction(autoencoder := Autoencoder(space, **sizes))
    autoencoder.limits[:] = torch.stack(training.x.aminmax())
    trainer = Trainer(objective, training, held, recipe, seed, (autoencoder.config(), space.config()))
    trainer.run(folder, progress, "autoencoder")
    if folder is not None:
        trainer.save(folder)
    autoencoder.history = objective.history
    return autoencoder.double().requires_grad_(False)

"""The features of a small image classifier, in which distances follow shape more than single pixels."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from qdiffuse.base.draws import seeded_weights, torch_generator

_ITERATIONS, _BATCH, _FEATURES = 500, 64, 64


def classifier_features(images: Tensor, classes: Tensor) -> Callable[[Tensor], Tensor]:
    """Train a two-layer convolutional classifier, always from one seed, and return its last hidden layer."""
    mean, spread = images.mean(), images.std().clamp(min=1e-300)

    def scaled(batch: Tensor) -> Tensor:
        return ((batch - mean) / spread).float().reshape(len(batch), -1, *batch.shape[-2:])

    with seeded_weights(0):
        body = nn.Sequential(
            *(nn.Conv2d(scaled(images[:1]).shape[1], 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
            *(nn.Conv2d(16, 32, 3, padding=1), nn.ReLU(), nn.AdaptiveMaxPool2d(7)),
            *(nn.Flatten(), nn.Linear(32 * 49, _FEATURES), nn.ReLU()),
        )
        classifier = nn.Sequential(body, nn.Linear(_FEATURES, int(classes.max()) + 1))
    optimizer = torch.optim.Adam(classifier.parameters(), 2e-3)
    with torch.enable_grad():
        for rows in torch.randint(len(images), (_ITERATIONS, _BATCH), generator=torch_generator(0)):
            optimizer.zero_grad()
            nn.functional.cross_entropy(classifier(scaled(images[rows])), classes[rows]).backward()
            optimizer.step()
    body.requires_grad_(False)
    return lambda batch: torch.cat([body(scaled(part)) for part in batch.split(256)]).double()

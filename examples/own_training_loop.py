"""Train a score network in a torch loop of your own, then sample it on lightning.qubit."""

import torch
from sklearn.datasets import make_circles

import qdiffuse as qd

points, labels = map(torch.as_tensor, make_circles(2000, noise=0.03, factor=0.5, random_state=0))
model = qd.fit(
    points, labels, score="mlp", width=64, depth=2, iterations=0
)  # Untrained, in the data's units.
optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, T_max=100)

for epoch in range(100):
    for k, (x, y) in enumerate(zip(points.split(200), labels.split(200), strict=True)):
        optimizer.zero_grad()
        model.loss(x, y, seed=10 * epoch + k).backward()
        optimizer.step()
    decay.step()

result = qd.sample(model, 500)
for label, radius in enumerate((1.0, 0.5)):
    found = result.samples[result.labels == label].norm(dim=1)
    print(f"circle {label}: radius {found.mean():.2f} ± {found.std():.2f}, and {radius} ± 0.03 in the data")
qd.plot_samples(model, result, "circles.png")

"""``qdiffuse evaluate``."""

from pathlib import Path
from typing import Any

import click

from qdiffuse.cli import options
from qdiffuse.cli.report import print_rows

_OF_ONE_FILE = ("ignore_rows", "labels")


@click.command()
@click.argument("model")
@click.argument("data")
@click.option("--train", "train_source", help="The model's training data, to look for copies in.")
@click.option(
    "--ignore-train-row",
    "train_rows",
    metavar="ROW",
    type=int,
    multiple=True,
    help="Leave it out of --train.",
)
@click.option("-n", type=int, help="The number of samples.  [default: as many as DATA has, up to 1,000]")
@options.steps_option
@options.seed_option
@options.device_option
@options.tolerance_option
@options.workers_option
@click.option("--clip", is_flag=True, help="Clip images to the range of the training data.")
@options.data_options
@options.quiet_option
def evaluate(
    model: str,
    data: str,
    train_source: str | None,
    train_rows: tuple[int, ...],
    n: int | None,
    reading: dict[str, Any],
    quiet: bool,
    **settings: Any,
) -> None:
    """Compare a model's samples with held-out data.

    DATA holds items that the model was not trained on, in any form that train reads. A table's columns are
    matched to the model's by name. The names digits, mnist and moons stand for 500 held-out items, and bring
    their training items with them. Samples take DATA's labels, if it has any.
    """
    import numpy as np

    import qdiffuse as qd
    from qdiffuse.base.checks import whole_number
    from qdiffuse.io.datasets import NAMED

    loaded = qd.load(model)
    real = qd.read_data(data, model=loaded, held_out=True, **reading)
    count = len(loaded.space.items(data, real.data))
    if count < 2:
        raise ValueError(f"{data} has one item, and evaluation needs at least 2")
    train_source = train_source or (data if data in NAMED else None)
    if train_rows and train_source is None:
        raise ValueError("--ignore-train-row needs --train")
    train = None
    if train_source is not None:
        alike = Path(train_source).suffix.lower() == Path(data).suffix.lower() and train_source not in NAMED
        shared = {name: value for name, value in reading.items() if alike and name not in _OF_ONE_FILE}
        if train_rows:
            shared["ignore_rows"] = train_rows
        try:
            train = qd.read_data(train_source, model=loaded, **shared)
        except ValueError as error:
            raise ValueError(str(error).replace("--ignore-row", "--ignore-train-row")) from error
        loaded.space.items(train_source, train.data)
    n = whole_number("n", min(count, 1000) if n is None else n, least=2)
    wanted = None
    if real.labels is not None and loaded.classes is not None:
        wanted = real.labels[np.arange(n) * count // n]
    result = qd.sample(loaded, n, labels=wanted, progress=not quiet, **settings)
    figures = qd.evaluate(
        result.samples,
        real.data,
        labels=result.label_names,
        real_labels=real.labels,
        train=None if train is None else train.data,
        train_labels=None if train is None else train.labels,
    )
    distances = {"Fréchet distance": _beside_real(figures.frechet, figures.frechet_real)}
    if loaded.space.bounds is None:
        distances["Fréchet distance"] += "; in the data's units, so the widest columns lead"
    if figures.feature_frechet is not None:
        in_features = _beside_real(figures.feature_frechet, figures.feature_frechet_real)
        distances["feature distance"] = f"{in_features}; a small classifier's features, not Inception FID"
    print_rows(
        {
            "samples": f"{n:,} from {result.device}, against {count:,} real items",
            **distances,
            "label agreement": "not measured: it needs two or more labels in both the model and the data"
            if figures.label_agreement is None
            else f"{figures.label_agreement:.1%}",
            "no-copy ratio": "not measured: it needs --train, with items other than DATA's"
            if figures.copy_ratio is None
            else f"{figures.copy_ratio:.3f} (copies give 0, new items about 1)",
            "two-sample accuracy": f"{figures.two_sample_accuracy:.3f} (nearest neighbour; 0.5 is ideal)",
        }
    )


def _beside_real(distance: float, real: float | None) -> str:
    return f"{distance:.4g}" + ("" if real is None else f" (training items give {real:.4g})")

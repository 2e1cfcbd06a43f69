"""What a column's rule gains. Each figure is with the rules, then with `kinds="raw"`, on 1,000 rows."""

import numpy as np
from numpy.typing import NDArray

import qdiffuse as qd
from benchmarks._measure import Rows

ROWS = 1000
MODELS = {"mixture": {}, "MLP": {"score": "mlp"}, "latent mixture": {"latent": 4}}


def table() -> NDArray:
    rng = np.random.default_rng(0)
    outlier = np.append(rng.normal(50, 10, ROWS - 1), 999_999)
    groups = rng.normal(size=ROWS) + 1e6 * rng.integers(2, size=ROWS)
    code = rng.choice([10, 20, 50], ROWS, p=[0.45, 0.1, 0.45])
    return np.stack([outlier, groups, code, rng.poisson(0.8, ROWS)], 1)


def figures(rows: NDArray) -> dict[str, str]:
    outlier, groups, code, count = rows.T
    return {
        "10–90% range beside an outlier": "{:.0f} to {:.0f}".format(*np.quantile(outlier, [0.1, 0.9])),
        "spread within groups 10⁶ apart": f"{(groups - 1e6 * (groups > 5e5)).std():.3g}",
        "share nearest to the rare code": f"{((code > 15) & (code < 35)).mean():.0%}",
        "counts that can occur": f"{((count >= 0) & (count % 1 == 0)).mean():.0%}",
    }


def run() -> Rows:
    data = table()
    yield from ((f"The data: {name}", value) for name, value in figures(data).items())
    for model, settings in MODELS.items():
        models = (qd.fit(data, kinds=kinds, **settings) for kinds in (None, "raw"))
        ruled, raw = (figures(qd.sample(one, 4000, dilation="compact").samples.numpy()) for one in models)
        yield from ((f"{model}: {name}", f"{ruled[name]}; {raw[name]}") for name in ruled)

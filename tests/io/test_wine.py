"""One table, saved as people save it, gives one model."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.datasets import load_wine

import qdiffuse as qd

pytestmark = pytest.mark.filterwarnings("ignore:.*(taken for a title|is read as cp|counts the rows)")

_BUNCH = load_wine(as_frame=True)
WINE = _BUNCH.data.rename(columns={"malic_acid": "Äpfelsäure"}).assign(
    kind=np.array(["Barolo 1", "Rosé, doux", "Barbera"])[_BUNCH.target]
)


def text(name="wine.csv", encoding="utf-8", above="", end="\n", **options):
    def save():
        table = above + WINE.to_csv(**{"index": False, "lineterminator": "\n", **options})
        content = table.replace("\n", end).encode(encoding)
        Path(name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
        return name

    return save


def workbook(title=None, **options):
    def save():
        with pd.ExcelWriter("wine.xlsx") as writer:
            WINE.to_excel(writer, index=False, **options)
            if title:
                writer.book.active["A1"] = title
        return "wine.xlsx"

    return save


WAYS = {
    "plain": text(),
    "utf-8 with a mark": text(encoding="utf-8-sig"),
    "utf-16": text("wine.txt", "utf-16", sep="\t"),
    "utf-16 without a mark": text(encoding="utf-16-be"),
    "cp1252": text(encoding="cp1252"),
    "tabs": text("wine.tsv", sep="\t"),
    "bars": text(sep="|"),
    "spaces": text("wine.txt", sep=" "),
    "decimal commas": text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "all quoted": text(quoting=1),
    "declared separator": text(above="sep=;\n", sep=";"),
    "windows line ends": text(end="\r\n"),
    "old mac line ends": text(end="\r"),
    "blank rows": text(end="\n\n"),
    "title": text(above="Wines of Piedmont, 1991\n\n"),
    "comments above tabs": text("wine.tsv", above="# From a lab\n# In 1991\n", sep="\t"),
    "index": text(index=True),
    "gzip": text("WINE.CSV.gz"),
    "german excel": text(encoding="cp1252", above="Weine;;\n;;\n", end="\r\n", sep=";", decimal=","),
    "no header": text(header=False),
    "no header, tabs": text("wine.tsv", header=False, sep="\t"),
    "no header, decimal commas": text(header=False, sep=";", decimal=","),
    "xlsx": workbook(),
    "xlsx with a title": workbook("Wines", startrow=2, startcol=1),
    "no header, xlsx": workbook(header=False),
}


def samples(*data):
    return qd.sample(qd.fit(*data, components=1, rank=2, iterations=1), 3, steps=2)


@pytest.fixture(scope="module")
def expected():
    return samples(_BUNCH.data.to_numpy(), list(WINE["kind"]))


@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_saving_trains_and_samples_the_same(way, expected):
    named = not way.startswith("no header")
    table = qd.read_data(WAYS[way](), label_column="kind" if named else 14)
    np.testing.assert_array_equal(table.data, _BUNCH.data)
    assert list(table.labels) == list(WINE["kind"])
    assert table.columns == (tuple(WINE.columns[:-1]) if named else None)
    result = samples(table)
    assert torch.equal(result.samples, expected.samples)
    assert result.label_names == expected.label_names


def test_a_dataframe_gives_the_same_too(expected):
    assert torch.equal(samples(WINE, "kind").samples, expected.samples)


def test_the_commands_give_it_back_in_its_own_units_and_names(cli):
    source = WAYS["german excel"]()
    assert cli("train", source, "--label-column", "kind", "--out", "model", "--iterations", 5)[0] == 0
    assert cli("sample", "model", "-n", 150, "--out", "drawn.csv")[0] == 0
    drawn, real = pd.read_csv("drawn.csv"), _BUNCH.data.to_numpy()
    assert list(drawn.columns) == list(WINE.columns)
    assert set(drawn.pop("kind")) == set(WINE["kind"])
    assert (abs(drawn.mean() - real.mean(0)) < 0.35 * real.std(0)).all()
    np.testing.assert_allclose(drawn.std(), real.std(0), rtol=0.3)

    WINE[WINE.columns[::-1]].to_excel("reversed.xlsx", index=False)
    reports = [cli("evaluate", "model", name, "-n", 20) for name in (source, "reversed.xlsx")]
    assert reports[0][:2] == reports[1][:2]
    assert "Fréchet distance" in reports[0][1]

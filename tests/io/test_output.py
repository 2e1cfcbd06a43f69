"""Samples as files and as plots."""

import csv
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from PIL import Image

import qdiffuse as qd


def drawn(data, labels=None, **names):
    """A model, and one sample for each of its labels."""
    labels = None if labels is None else np.resize(labels, len(data))
    model = qd.fit(qd.Dataset(data, labels, **names), components=1, rank=1, iterations=0)
    return model, qd.sample(model, len(model.classes or "ab"), steps=2, labels=model.classes, keep_path=True)


def noise(*shape):
    return np.random.default_rng(0).random(shape)


def texts(name):
    return {node.text for node in ElementTree.parse(name).iter("{http://www.w3.org/2000/svg}text")}


@pytest.mark.parametrize("name", ["out.csv", "out.npz"])
def test_a_table_is_read_back_exactly(name):
    model, result = drawn(noise(12, 3) * 1e6, ["=1+1", 'é, "b"', "-x"], columns=("@a", "2020", "Größe"))
    qd.write_samples(model, result, name)
    back = qd.read_data(name, model=model)
    np.testing.assert_array_equal(back.data, result.samples)
    assert (back.columns, list(back.labels)) == (("@a", "2020", "Größe"), result.label_names)


def test_no_cell_starts_a_formula_and_numbers_stay_numbers():
    labels = ["+1+1", "-A1", "=A1", "@A1"]
    model, result = drawn(noise(12, 2) - 50, labels, columns=("=SUM(A2:A9)", "\t=1"), label_column="+kind")
    qd.write_samples(model, result, "out.csv")
    header, *rows = csv.reader(Path("out.csv").read_text("utf-8").splitlines())
    assert header == ["'=SUM(A2:A9)", "'\t=1", "'+kind"]
    assert [row[2] for row in rows] == [f"'{label}" for label in labels]
    assert [[float(cell) for cell in row[:2]] for row in rows] == result.samples.tolist()


@pytest.mark.filterwarnings("ignore:.*are scaled to the model's")
@pytest.mark.parametrize("shape", [(4, 5), (1, 4, 5), (3, 4, 5), (4, 5, 3), (4, 5, 1)])
@pytest.mark.parametrize("white", [1, 255])
def test_pngs_are_read_back_with_their_labels(shape, white):
    model, result = drawn((noise(12, *shape) * white).round(), ["../up", "A", "a"])
    qd.write_samples(model, result, "out")
    assert [path.name for path in Path().iterdir()] == ["out"]
    assert len({path.name.lower() for path in Path("out").iterdir()}) == 3
    with Image.open(next(Path("out").glob("*/*.png"))) as picture:
        assert (picture.size, picture.mode) == ((5, 4), "RGB" if 3 in shape else "L")
    back = qd.read_data("out", model=model)
    assert sorted(back.labels) == result.label_names
    expected = result.samples.clamp(0, white)
    np.testing.assert_allclose(back.data[np.argsort(back.labels)], expected, atol=0.5 * white / 255)
    with pytest.raises(FileExistsError, match="in use"):
        qd.write_samples(model, result, "out")


@pytest.mark.parametrize("plot", [qd.plot_samples, qd.plot_path])
@pytest.mark.parametrize("shape", [(1,), (2,), (4, 4)])
def test_names_plot_as_typed(plot, shape):
    labels, columns = (
        ["$5 to $9", "$x^$", "_hidden"],
        ("$a_b$", "_c")[: shape[0]] if len(shape) == 1 else None,
    )
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        plot(*drawn(noise(12, *shape), labels, columns=columns), "out.svg")
    assert {*labels, *(columns or ())} <= texts("out.svg")


def test_each_of_many_labels_has_its_own_colour():
    qd.plot_samples(*drawn(noise(50, 2), range(25)), "out.svg")
    points = ElementTree.parse("out.svg").find(".//*[@id='PathCollection_1']")
    assert len({node.get("style") for node in points.iter()} - {None}) == 25


@pytest.mark.parametrize("axis", [1, 3])
def test_colours_are_drawn_whether_they_come_first_or_last(axis):
    red = np.zeros((4, 3, 5, 6))
    red[:, 0] = 1
    qd.plot_samples(*drawn(np.moveaxis(red, 1, axis)), "out.png")
    with Image.open("out.png") as picture:
        assert (np.array(picture.convert("RGB")) == (255, 0, 0)).all(-1).mean() > 0.1


def test_one_large_constant_gets_a_histogram():
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        qd.plot_samples(*drawn(np.full((4, 1), 3e17)), "out.svg")
    assert "1e17" in texts("out.svg")


@pytest.mark.parametrize(
    "write, name", [(qd.plot_samples, "a.png"), (qd.plot_path, "a.png"), (qd.write_samples, "a.csv")]
)
def test_another_models_result_is_refused(write, name, digits):
    model, result = drawn(noise(4, 2), ["a", "b"])
    with pytest.raises(ValueError, match=r"another model.*shape \(2,\), not \(8, 8\)"):
        write(digits, result, name)
    with pytest.raises(ValueError, match=r"another model.*labels"):
        write(model, replace(result, label_names=[0, 1]), name)
    with pytest.raises(TypeError, match="result must be"):
        write(model, result.samples, name)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("shape", [(3, 4, 5), (4, 5, 3)])
def test_colours_of_sixteen_bits_are_written_as_eight(shape):
    data = (noise(6, *shape) * 65535).round()
    data.flat[:2] = 0, 65535
    model, result = drawn(data)
    with pytest.warns(UserWarning, match="written as 8 bits"):
        qd.write_samples(model, result, "out")
    with pytest.warns(UserWarning, match="scaled to the model's"):
        back = qd.read_data("out", model=model)
    np.testing.assert_allclose(back.data, result.samples.clamp(0, 65535), atol=129)


@pytest.mark.parametrize("name", ["out.csv", "out.npz"])
def test_coded_columns_are_read_back_with_their_texts(name):
    categories = {"a": ("=1", 'é, "b"'), "b": ("no", "yes")}
    model, result = drawn(noise(30, 2).round(), columns=("a", "b"), categories=categories)
    qd.write_samples(model, result, name)
    back = qd.read_data(name, model=model)
    assert (back.data.tolist(), back.categories) == (result.samples.tolist(), categories)

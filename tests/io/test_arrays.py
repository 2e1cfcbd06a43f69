"""IDX and NumPy files, and the limits on any file's size."""

import gzip
import struct
from pathlib import Path

import numpy as np
import pytest

import qdiffuse as qd
from qdiffuse.base.checks import MOST_FILE_BYTES

IMAGES = struct.pack(">4I", 2051, 2, 4, 5) + bytes(range(40))
LABELS = struct.pack(">2I", 2049, 2) + bytes([7, 3])


@pytest.mark.parametrize("suffix, pack", [("", bytes), (".gz", gzip.compress)])
def test_idx_images_find_their_labels(suffix, pack):
    Path(f"t10k-images-idx3-ubyte{suffix}").write_bytes(pack(IMAGES))
    with pytest.warns(UserWarning, match="without labels"):
        assert qd.read_data(f"t10k-images-idx3-ubyte{suffix}").labels is None
    Path(f"t10k-labels-idx1-ubyte{suffix}").write_bytes(pack(LABELS))
    found = qd.read_data(f"t10k-images-idx3-ubyte{suffix}")
    np.testing.assert_array_equal(found.data, np.arange(40).reshape(2, 4, 5))
    assert found.labels.tolist() == [7, 3]


def test_idx_numbers_are_big_endian_and_labels_can_be_named():
    Path("values").write_bytes(struct.pack(">3I2f", 0x0D02, 2, 1, 1.5, -2))
    Path("names").write_bytes(LABELS)
    found = qd.read_data("values", labels="names")
    assert (found.data.tolist(), found.labels.tolist()) == ([[1.5], [-2]], [7, 3])


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("idx", IMAGES[:-1], "needs 40 bytes, and it has 39"),
        ("idx", IMAGES[:9], "ends inside its IDX header"),
        ("idx", struct.pack(">4I", 2051, 10**9, 28, 28), "cut short or corrupt"),
        ("idx", LABELS, "holds labels"),
        ("idx.gz", gzip.compress(IMAGES, mtime=0)[:-9], "cut short or corrupt"),
        ("a.npy", b"1,2,3", "not an array that np.save wrote"),
        ("a.xlsx", b"1,2,3", "not an xlsx workbook"),
        ("a.xls", b"\xd0\xcf\x11\xe0", "save it as xlsx or CSV"),
        ("a.parquet", b"PAR1", "not a Parquet file"),
        ("a.json", b"[]", r"none of \.csv"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_with_its_fault(name, content, message):
    Path(name).write_bytes(content)
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        qd.read_data(name)


@pytest.mark.parametrize("dtype", [str, bytes])
def test_an_npz_file_brings_text_labels(dtype):
    np.savez_compressed("a.npz", data=np.eye(2), labels=np.array(["cat", "dog"], dtype))
    assert qd.fit(qd.read_data("a.npz"), iterations=0).classes == ("cat", "dog")


@pytest.mark.parametrize(
    "arrays, message",
    [
        ({"data": np.eye(2), "labels": np.array(["a", "b"], object)}, r"pickle.*asarray\(labels, dtype=str"),
        ({"data": np.eye(2), "labels": [1]}, "one label for each item"),
        ({"X": np.eye(2), "y": [1, 2]}, r"must hold the array 'data'.*\['X', 'y'\]"),
    ],
)
def test_a_wrong_npz_file_says_how_to_save_it(arrays, message):
    np.savez("a.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        qd.read_data("a.npz")


@pytest.mark.parametrize("name, save", [("a.npy", np.save), ("a.npz", np.savez)])
def test_a_cut_numpy_file_is_refused(name, save):
    save(name, np.eye(4))
    Path(name).write_bytes(Path(name).read_bytes()[:-8])
    with pytest.raises(ValueError, match="cut short"):
        qd.read_data(name)


def test_a_file_over_the_limit_is_refused_unread():
    with Path("big.csv").open("wb") as file:
        file.truncate(MOST_FILE_BYTES + 1)
    with pytest.raises(ValueError, match="the limit is 4,294,967,296"):
        qd.read_data("big.csv")


@pytest.mark.parametrize("name", ["a.csv.gz", "a.npz"])
def test_the_limit_holds_for_what_a_file_unpacks_to(name, monkeypatch):
    monkeypatch.setattr("qdiffuse.io.content.MOST_UNPACKED_BYTES", 10_000)
    np.savetxt("a.csv.gz", np.zeros(2000))
    np.savez_compressed("a.npz", data=np.zeros(2000))
    with pytest.raises(ValueError, match=r"unpacked.*the limit is 10,000"):
        qd.read_data(name)


X, Y = np.arange(6.0).reshape(3, 2), np.array([1, 0, 1])


@pytest.mark.filterwarnings("ignore:.*one-hot")
@pytest.mark.parametrize("labels", [Y[:, None], Y[None], np.eye(2)[Y]])
def test_labels_may_be_a_column_a_row_or_one_hot(labels):
    np.savez("a.npz", data=X, labels=labels)
    assert qd.read_data("a.npz").labels.tolist() == [1, 0, 1]


def test_a_lone_array_is_the_data_and_others_are_picked_by_name():
    np.savez("a.npz", X)
    np.testing.assert_array_equal(qd.read_data("a.npz").data, X)
    np.savez("a.npz", X, Y, np.array([{}]))
    with pytest.raises(ValueError, match="pick with --array"):
        qd.read_data("a.npz")
    found = qd.read_data("a.npz", array="arr_0", label_array="arr_1", shape="2x1")
    assert (found.data.tolist(), found.labels.tolist()) == (X[..., None].tolist(), [1, 0, 1])
    with pytest.raises(ValueError, match="no array 'x': --array takes one of 'arr_0'"):
        qd.read_data("a.npz", array="x")


@pytest.mark.parametrize(
    "text, column",
    [
        ("1\n0\n1\n", None),
        ("y\n1\n0\n1\n", None),
        ("0\n1\n0\n1\n", None),
        ("My labels\n\nId;digit\n1;1\n2;0\n3;1\n", "digit"),
    ],
)
def test_labels_may_come_in_a_table(text, column):
    np.save("x.npy", X)
    np.savetxt("x.txt", X + 0.5)
    Path("y.csv").write_text(text)
    for name in ("x.npy", "x.txt"):
        assert qd.read_data(name, labels="y.csv", label_column=column).labels.tolist() == [1, 0, 1]


@pytest.mark.parametrize("text", ["label\na\nb\n", "a\nb\na\nb\n"])
def test_a_table_with_a_label_too_few_or_too_many_is_refused(text):
    np.save("x.npy", X)
    Path("y.csv").write_text(text)
    with pytest.raises(ValueError, match="one label for each item"):
        qd.read_data("x.npy", labels="y.csv")


def test_held_out_and_model_are_never_ignored_without_a_word(digits):
    np.save("x.npy", np.full((2, 8, 8), 51, np.uint8))
    with pytest.warns(UserWarning, match="held_out has no effect"):
        qd.read_data("x.npy", held_out=True)
    with pytest.warns(UserWarning, match="scaled to the model's 0 to 1"):
        np.testing.assert_allclose(qd.read_data("x.npy", model=digits).data, 0.2)
    with pytest.warns(UserWarning, match=r"moons does not fit the model.*\(2,\).*\(8, 8\)"):
        qd.read_data("moons", model=digits)


def test_a_damaged_name_inside_a_zip_names_the_file():
    np.savez("a.npz", é=np.ones(2))
    Path("a.npz").write_bytes(Path("a.npz").read_bytes().replace("é".encode(), b"\xff\xff"))
    with pytest.raises(ValueError, match=r"a\.npz is cut short or corrupt"):
        qd.read_data("a.npz")

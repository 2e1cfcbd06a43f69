from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import qdiffuse as qd

pytestmark = pytest.mark.filterwarnings("error")
RAMP = np.arange(24, dtype=np.uint8).reshape(4, 6)


def save(name, pixels, **options):
    path = Path("pictures", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path, **options)
    return path


def test_subfolders_are_labels_and_pixels_keep_their_values():
    save("dog/1.BMP", RAMP + 100)
    save("cat/1.png", RAMP)
    Path("pictures/cat/Thumbs.db").touch()
    with pytest.warns(UserWarning, match="left out.*cat/Thumbs.db"):
        found = qd.read_data("pictures")
    np.testing.assert_array_equal(found.data, [RAMP, RAMP + 100])
    assert list(found.labels) == ["cat", "dog"]


def test_mixed_sizes_need_a_size_and_grey_joins_colour():
    save("a.png", np.full((4, 6), 50, np.uint8))
    save("b.png", np.full((9, 9, 3), (10, 20, 30), np.uint8))
    with pytest.raises(ValueError, match=r"a.png is 6×4 pixels.*b.png is 9×9.*--size"):
        qd.read_data("pictures")
    with pytest.warns(UserWarning, match="grey is read as colour.*a.png"):
        found = qd.read_data("pictures", size="8x5")
    assert found.data.shape == (2, 3, 5, 8)
    assert found.data.mean((2, 3)).tolist() == [[50, 50, 50], [10, 20, 30]]
    assert found.labels is None


def test_a_photograph_is_turned_upright():
    exif = Image.Exif()
    exif[0x0112] = 6
    save("a.png", RAMP, exif=exif)
    np.testing.assert_array_equal(qd.read_data("pictures").data[0], np.rot90(RAMP, -1))


def test_sixteen_bits_are_kept():
    save("a.png", RAMP.astype(np.uint16) * 1000)
    np.testing.assert_array_equal(qd.read_data("pictures").data[0], 1000.0 * RAMP)


def test_clear_parts_take_the_background():
    save("a.png", np.full((4, 4, 4), (9, 9, 9, 0), np.uint8))
    with pytest.warns(UserWarning, match="--background"):
        assert (qd.read_data("pictures").data == 255).all()
    assert (qd.read_data("pictures", background="black").data == 0).all()


@pytest.mark.parametrize(
    "names, message",
    [(["a.png", "cat/b.png"], "a.png has no label"), (["train/cat/b.png"], "folder inside a label's folder")],
)
def test_a_folder_that_is_laid_out_otherwise_is_refused(names, message):
    for name in names:
        save(name, RAMP)
    with pytest.raises(ValueError, match=message):
        qd.read_data("pictures")


def test_a_cut_picture_is_named():
    path = save("a.png", RAMP)
    path.write_bytes(path.read_bytes()[:45])
    with pytest.raises(ValueError, match=r"cannot read .*a\.png"):
        qd.read_data("pictures")


def test_a_picture_over_the_limit_is_refused_by_its_header():
    Path("pictures").mkdir()
    Path("pictures/a.pgm").write_bytes(b"P5 10000 10000 255 ")
    with pytest.raises(ValueError, match="100,000,000 pixels, and the limit is 80,000,000"):
        qd.read_data("pictures")


def test_pictures_come_in_a_models_units(digits):
    save("3/a.png", np.full((8, 8), 51, np.uint8))
    with pytest.warns(UserWarning, match="scaled to the model's 0 to 1"):
        found = qd.read_data("pictures", model=digits)
    np.testing.assert_allclose(found.data, np.full((1, 8, 8), 0.2))
    assert found.labels.tolist() == [3]


@pytest.mark.parametrize("mode", ["LAB", "CMYK", "YCbCr", "P", "PA", "RGBX"])
def test_every_colour_mode_gives_colour(mode):
    Path("pictures").mkdir()
    red = Image.new("RGB", (4, 4), (204, 51, 51))
    (red.convert("P") if mode == "PA" else red).convert(mode).save("pictures/a.tif")
    np.testing.assert_allclose(qd.read_data("pictures").data.mean((0, 2, 3)), [204, 51, 51], atol=3)


@pytest.mark.parametrize("name, kind", [("a.HEIC", "HEIC"), ("cat/a.avif", "AVIF"), ("a.jpg", "HEIC")])
def test_a_format_that_is_not_read_is_named(name, kind):
    save(name, RAMP, format="PNG").write_bytes(b"\0\0\0\x18ftypheic" + bytes(20))
    with pytest.raises(ValueError, match=f"in {kind} format.*PNG or JPEG"):
        qd.read_data("pictures")


def test_the_parts_of_a_data_set_are_not_taken_for_labels_without_a_word():
    save("Train/a.png", RAMP)
    save("val/b.png", RAMP)
    with pytest.warns(UserWarning, match="'Train', 'val' look like parts.*folder pictures.Train itself"):
        qd.read_data("pictures")


def test_a_table_labels_pictures_by_their_names():
    save("a.png", RAMP)
    save("b.png", RAMP + 1)
    Path("y.csv").write_text("id,breed\nc,pug\nb,collie\ntrain/a.png,husky\n")
    assert qd.read_data("pictures", labels="y.csv").labels.tolist() == ["husky", "collie"]
    save("d.png", RAMP)
    with pytest.raises(ValueError, match=r"lacks 1: 'd\.png'"):
        qd.read_data("pictures", labels="y.csv")

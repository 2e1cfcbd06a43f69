import pytest

from qdiffuse.base.files import check_writable, replacing


def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path):
    target = tmp_path / "out.txt"
    target.write_text("earlier")
    with pytest.raises(KeyboardInterrupt), replacing(target) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_bad_path_is_refused_without_making_anything(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="is a file, not a folder"):
        check_writable(tmp_path / "file" / "out.npy")
    with pytest.raises(ValueError, match="a folder has that name"):
        check_writable(tmp_path)
    check_writable(tmp_path / "new" / "out.npy")
    assert not (tmp_path / "new").exists()

"""Writing files so that an interruption never leaves half of one."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

StrPath = str | os.PathLike[str]
_MOST_NAME_BYTES = 255


def expanded(path: StrPath) -> Path:
    """``~`` as the home folder. A name such as ``~$wine.xlsx``, which ``Path.expanduser`` refuses, stays."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def check_writable(path: StrPath, folder: bool = False) -> Path:
    """Refuse an output path that cannot be written, and leave nothing behind."""
    target = expanded(path)
    if target.exists() and target.is_dir() != folder:
        found, wanted = ("file", "folder") if folder else ("folder", "file")
        raise ValueError(f"cannot write the {wanted} {target}: a {found} has that name")
    parent = next(place for place in (target, *target.absolute().parents) if place.exists())
    if parent == target and not folder:
        parent = target.absolute().parent
    if not parent.is_dir():
        raise ValueError(f"cannot write {target}: {parent} is a file, not a folder")
    if any(len(os.fsencode(part)) > _MOST_NAME_BYTES for part in target.parts):
        raise ValueError(f"cannot write {target}: a name may have at most {_MOST_NAME_BYTES} bytes")
    try:
        tempfile.TemporaryFile(dir=parent).close()  # Only a trial is sure: permissions do not tell all.
    except OSError as error:
        raise ValueError(f"cannot write {target}: {parent} takes no new file ({error.strerror})") from error
    return target


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """Yield a scratch path beside ``path``, which takes its place once the block ends without error.

    The block makes a file there, or a folder if ``path`` is new or an empty folder.
    """
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{target.stem[:40]}.{uuid.uuid4().hex[:8]}.partial{target.suffix}")
    try:
        yield scratch
        if scratch.is_file():
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
        elif target.is_dir():
            target.rmdir()
        scratch.replace(target)
    finally:
        if scratch.is_dir():
            shutil.rmtree(scratch)
        scratch.unlink(missing_ok=True)

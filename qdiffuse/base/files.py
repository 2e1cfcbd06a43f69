"""Writing files so that an interruption never leaves half of one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

StrPath = str | os.PathLike[str]


def check_writable(path: StrPath, folder: bool = False) -> Path:
    """Refuse an output path that cannot be written, without creating anything."""
    target = Path(path).expanduser()
    if target.exists() and target.is_dir() != folder:
        found, wanted = ("file", "folder") if folder else ("folder", "file")
        raise ValueError(f"cannot write the {wanted} {target}: a {found} has that name")
    parent = next(place for place in (target, *target.absolute().parents) if place.exists())
    if parent == target and not folder:
        parent = target.absolute().parent
    if not parent.is_dir():
        raise ValueError(f"cannot write {target}: {parent} is a file, not a folder")
    if not os.access(parent, os.W_OK | os.X_OK):
        raise ValueError(f"cannot write {target}: no permission to write in {parent}")
    return target


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """Yield a scratch path beside ``path``, which takes its place once the block ends without error."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{target.stem}.{uuid.uuid4().hex[:8]}.partial{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)

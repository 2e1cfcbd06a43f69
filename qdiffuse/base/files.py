"""Writing files so that an interruption loses nothing, and fingerprints that identify a run to resume."""

import hashlib
import os
import shutil
import signal
import tempfile
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor

StrPath = str | os.PathLike[str]
_MOST_NAME_BYTES = 255


def expanded(path: StrPath) -> Path:
    """Expand ``~`` to the home folder. Unlike ``Path.expanduser``, accept a name such as ``~$wine.xlsx``."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def check_writable(path: StrPath, folder: bool = False) -> Path:
    """Return the expanded path, or raise if it cannot be written. The check leaves no file behind."""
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


def fingerprint(*parts: object) -> str:
    """A digest of tensors, by their shapes and values, and of anything else by its ``repr``."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor):
            digest.update(repr((part.shape, part.dtype)).encode())
            digest.update(part.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().tobytes())
        else:
            digest.update(repr(part).encode())
    return digest.hexdigest()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Deliver a Ctrl-C that arrives inside the block only once the block has ended."""
    usual = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or usual is None:
        yield
        return
    arrived: list[int] = []
    signal.signal(signal.SIGINT, lambda number, _: arrived.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if arrived:
        signal.raise_signal(signal.SIGINT)


class _Verbatim(str):
    __repr__ = str.__str__


def spelt(name: str, **fields: object) -> str:
    """Format settings for :func:`fingerprint` under a fixed name, so that renaming a class changes nothing.

    Saved work resumes only if its fingerprint stays the same, so never change a name or a field given here.

    >>> spelt("Options", steps=4, form="measure")
    Options(steps=4, form='measure')
    """
    return _Verbatim(f"{name}({', '.join(f'{key}={value!r}' for key, value in fields.items())})")

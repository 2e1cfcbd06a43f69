"""Reading a file's bytes, with limits on its size both before and after decompression."""

import gzip
import io
import json
import zipfile
import zlib
from collections import Counter
from pathlib import Path
from typing import Any

from qdiffuse.base.checks import MOST_FILE_BYTES, MOST_UNPACKED_BYTES, require_memory, within_limit

GZIP_MARK, ZIP_MARK = b"\x1f\x8b", b"PK\x03\x04"
UNPACKING_ERRORS = (
    EOFError,
    zlib.error,
    gzip.BadGzipFile,
    zipfile.BadZipFile,
    NotImplementedError,
    UnicodeDecodeError,
)


def read_content(path: Path) -> bytes:
    """The bytes of a file, unpacked if gzipped. A zip stays packed, but its unpacked size is checked."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file")
    size = path.stat().st_size
    within_limit(str(path), size, MOST_FILE_BYTES, "bytes")
    require_memory(f"reading {path}", 3 * size, "use a part of it")
    content = path.read_bytes()
    try:
        if content.startswith(GZIP_MARK):
            content = _gunzip(path, content)
        if content.startswith(ZIP_MARK):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                check_unpacked(path, sum(member.file_size for member in archive.infolist()))
    except UNPACKING_ERRORS as error:
        raise ValueError(f"{path} is cut short or corrupt: {error}") from error
    if not content:
        raise ValueError(f"{path} is empty")
    return content


def read_json(path: Path) -> Any:
    """The value in a JSON file of any Unicode encoding. A repeated key would hide one, and is refused."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            (key, _), *_ = Counter(key for key, _ in pairs).most_common(1)
            raise ValueError(f"the key {key!r:.60} comes twice in one object")
        return found

    content = read_content(path)
    try:
        return json.loads(content, object_pairs_hook=unique)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is cut short or is not valid JSON: {error}") from error


def suffix_of(path: Path) -> str:
    """The suffix that tells a file's format: in lower case, and before any ``.gz``."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _gunzip(path: Path, content: bytes) -> bytes:
    with gzip.open(io.BytesIO(content)) as stream:
        # The size that gzip records may be wrong, so it is counted, without keeping what is unpacked.
        size = stream.seek(MOST_UNPACKED_BYTES + 1)
        check_unpacked(path, size, "bytes or more")
        stream.seek(0)
        return stream.read(size)


def check_unpacked(path: Path, size: int, unit: str = "bytes") -> None:
    within_limit(f"{path}, unpacked,", size, MOST_UNPACKED_BYTES, unit)
    require_memory(f"unpacking {path}", 3 * size, "use a part of it")

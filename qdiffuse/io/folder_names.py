"""Labels as the names of folders. What some file system would refuse or misread is written as %XX."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from urllib.parse import unquote

from qdiffuse.diffusion.labels import Label

_UNSAFE = re.compile(
    r'[\0-\x1f\x7f<>:"/\\|?*%]|\A[. ]|[. ]\Z|\A(?=(?:con|prn|aux|nul|com\d|lpt\d|__macosx)(?:\.|\Z)).',
    re.IGNORECASE,
)
_MOST_BYTES = 255


def folder_names(labels: Sequence[Label]) -> dict[Label, str]:
    """A name for each label. They differ even where a file system ignores case."""
    alike = Counter(str(label).casefold() for label in labels)
    names = {}
    for label in labels:
        text = str(label)
        unsafe = {match.start() for match in _UNSAFE.finditer(text)}
        by_case = alike[text.casefold()] > 1
        names[label] = "".join(
            "".join(f"%{byte:02X}" for byte in letter.encode())
            if place in unsafe or (by_case and letter != letter.casefold())
            else letter
            for place, letter in enumerate(text)
        )
        if not 0 < len(names[label].encode()) <= _MOST_BYTES:
            raise ValueError(
                f"the label {text[:60]!r} is empty or too long to name a folder: write an .npz file"
            )
    return names


def folder_label(name: str) -> str:
    """Undo :func:`folder_names`."""
    try:
        return unicodedata.normalize("NFC", unquote(name, errors="strict"))
    except UnicodeDecodeError:
        return name

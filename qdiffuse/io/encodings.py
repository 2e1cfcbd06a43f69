"""Finding the encoding of a text file."""

import codecs
import re
import warnings
from contextlib import suppress
from pathlib import Path

import charset_normalizer

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [*(f"cp{number}" for number in (*range(1250, 1259), 874, 932, 949, 950)), "gbk"]
_FOREIGN_CELL = re.compile(rb"(?<![^,;\t\r\n])[^,;\t\r\n\x80-\xff]*+[\x80-\xff][^,;\t\r\n]*")
# Read as cp1252, other scripts give long runs of accents, and other Latin alphabets give signs inside words.
_NOT_WESTERN = re.compile(r"[^\0-\x7f\xa0]{3}|[a-z][¹²³º¼½¾¿±£¥¯][a-z]|[¹¾¼]\b(?<=[a-z].)", re.IGNORECASE)
_MOST_CELLS = 1000


def find_encoding(path: Path, content: bytes, given: str | None) -> str:
    """An encoding that decodes all of ``content``. A code page leaves no mark, so a guess is announced."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    encoding = given or marked or _unmarked_utf16(content) or "utf-8"
    try:
        content.decode(encoding)
    except LookupError:
        raise ValueError(f"--encoding must name a text encoding, such as cp1252; got {given!r}") from None
    except UnicodeDecodeError as error:
        if given or encoding != "utf-8" or marked:
            row = len((content[: error.start].decode(encoding, "replace") + ".").splitlines())
            raise ValueError(
                f"{path}, row {row}: the text is not {encoding}: mend it, or name its --encoding"
            ) from None
        return _code_page(path, content)
    return encoding


def _unmarked_utf16(content: bytes) -> str | None:
    """Digits and separators have a zero in every other byte."""
    even, odd = content[:4096:2], content[1:4096:2]
    if 2 * odd.count(0) > len(odd):
        return "utf-16-le"
    return "utf-16-be" if 2 * even.count(0) > len(even) else None


def _code_page(path: Path, content: bytes) -> str:
    places: dict[bytes, int] = {}
    for match in _FOREIGN_CELL.finditer(content):
        places.setdefault(match[0], match.start())
        if len(places) == _MOST_CELLS:
            break
    others = [cell for cell in places if _decoded(cell, "utf-8") is None]
    start = places[others[0]] if others else 0
    where = f"{path}, row {len((content[:start] + b'.').splitlines())}"
    if 4 * len(others) <= 3 * len(places):
        raise ValueError(
            f"{where}: most of the file is UTF-8, but some text here or below is not: "
            "save it again as UTF-8, or name its --encoding"
        )
    for encoding in _guesses(b"\n".join(places)):
        if _decoded(content, encoding) is not None:
            warnings.warn(
                f"{where}: the text is not UTF-8, and is read as {encoding}, which gives "
                f"{others[0].decode(encoding, 'replace')[:60]!r}: if that is wrong, name the --encoding",
                stacklevel=2,
            )
            return encoding
    raise ValueError(
        f"{where}: this is not text in UTF-8, UTF-16 or a Windows code page: name its --encoding"
    )


def _guesses(sample: bytes) -> list[str]:
    """The likeliest first. Statistics say little about a few accents, so those are taken as Western."""
    western = _decoded(sample, "cp1252")
    if western is not None and not _NOT_WESTERN.search(western):
        return ["cp1252"]
    return [match.encoding for match in charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES)] + [
        "cp1252"
    ]


def _decoded(content: bytes, encoding: str) -> str | None:
    with suppress(UnicodeDecodeError):
        return content.decode(encoding)
    return None

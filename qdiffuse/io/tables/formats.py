"""Telling the formats of tables apart, by a file's first bytes and its name."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from qdiffuse.io.content import ZIP_MARK, suffix_of
from qdiffuse.io.problems import Options
from qdiffuse.io.tables.cells import CellGrid
from qdiffuse.io.tables.delimited import text_grid
from qdiffuse.io.tables.parquet import PARQUET_MARK, parquet_grid
from qdiffuse.io.tables.workbooks import workbook_grid

_OLD_OFFICE_MARK = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class TableFormat:
    """A format's name in messages, its suffixes, the options that only it takes, and its reader."""

    name: str
    suffixes: tuple[str, ...]
    options: tuple[str, ...]
    grid: Callable[[Path, bytes, Options], CellGrid]


_TEXT = TableFormat(
    "a text table", (".csv", ".tsv", ".tab", ".txt", ".dat", ".data"), ("encoding", "separator"), text_grid
)
_WORKBOOK = TableFormat("a workbook", (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), ("sheet",), workbook_grid)
_PARQUET = TableFormat("a Parquet file", (".parquet", ".pq"), (), parquet_grid)
TABLE_SUFFIXES = _TEXT.suffixes + _WORKBOOK.suffixes + _PARQUET.suffixes


def table_format(path: Path, content: bytes) -> TableFormat | None:
    suffix = suffix_of(path)
    if content.startswith(_OLD_OFFICE_MARK) or (suffix in _TEXT.suffixes and content.startswith(ZIP_MARK)):
        return _WORKBOOK
    if content.startswith(PARQUET_MARK) and content.endswith(PARQUET_MARK):
        return _PARQUET
    if suffix == ".xls" and not content.startswith(ZIP_MARK) and not content.lstrip().startswith(b"<"):
        return _TEXT  # Many programs give this name to text with tabs.
    return next((one for one in (_TEXT, _WORKBOOK, _PARQUET) if suffix in one.suffixes), None)

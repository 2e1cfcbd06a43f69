"""The cells of a Parquet file. Its names count as row 1, as they would in a CSV file."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qdiffuse.io.content import check_unpacked
from qdiffuse.io.problems import Options
from qdiffuse.io.tables.cells import Cell, CellGrid, Row, cell_of

PARQUET_MARK = b"PAR1"
_BATCH_CELLS = 100_000


def parquet_grid(path: Path, content: bytes, given: Options) -> CellGrid:
    import pyarrow.parquet  # It is large, and only this format needs it.

    with _reading(path):
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content), pre_buffer=False)
        # pandas stores an index without a name as a column of its own.
        names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
        groups = [file.metadata.row_group(at) for at in range(file.num_row_groups)]
    size = max(sum(group.total_byte_size for group in groups), 8 * file.metadata.num_rows * len(names))
    check_unpacked(path, size)

    def rows() -> Iterator[Row]:
        yield 1, list(names)
        number = 2
        with _reading(path):
            for batch in file.iter_batches(1 + _BATCH_CELLS // max(len(names), 1), use_threads=False):
                columns = [one for name, one in zip(batch.schema.names, batch, strict=True) if name in names]
                for values in zip(*map(_values, columns), strict=True):
                    yield number, list(map(_cell, values))
                    number += 1

    return CellGrid(path, rows, header=1)


def _values(column: Any) -> list[Any]:
    """Python's times end at microseconds and at the year 9999. A cell that it cannot hold becomes text."""
    import pyarrow

    if getattr(kind := column.type, "unit", None) == "ns":
        coarser = pyarrow.type_for_alias(str(kind).partition("[")[0] + "[us]")
        column = column.cast(pyarrow.timestamp("us", kind.tz) if hasattr(kind, "tz") else coarser, safe=False)
    try:
        return column.to_pylist()
    except (ValueError, OverflowError):
        return [" ".join(column[at : at + 1].to_string().strip("[]").split()) for at in range(len(column))]


def _cell(value: object) -> Cell:
    return "" if isinstance(value, float) and math.isnan(value) else cell_of(value)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError, NotImplementedError, OverflowError, TypeError, KeyError) as error:
        raise ValueError(f"{path} is corrupt, or not a Parquet file: {error}") from error

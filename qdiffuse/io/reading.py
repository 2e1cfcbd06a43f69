""":func:`read_data`, which recognises the kind of a data source and passes it to the right reader."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.format import MAGIC_PREFIX
from numpy.typing import NDArray

from qdiffuse.base.files import StrPath, expanded
from qdiffuse.diffusion.model import DiffusionModel, check_model
from qdiffuse.diffusion.space import DataSpace, is_image, picture_shape
from qdiffuse.diffusion.training.dataset import Dataset
from qdiffuse.io.arrays import is_idx, labels_beside, read_arrays, read_idx
from qdiffuse.io.content import ZIP_MARK, read_content
from qdiffuse.io.datasets import NAMED
from qdiffuse.io.pictures.folders import read_folder
from qdiffuse.io.pictures.pixels import Shades, read_picture, with_colours
from qdiffuse.io.tables.delimited import text_grid
from qdiffuse.io.tables.values import read_table
from qdiffuse.io.tables.workbooks import workbook_grid

_TEXTS, _WORKBOOKS, _ARRAYS = (
    (".csv", ".tsv", ".tab", ".txt", ".dat", ".data"),
    (".xlsx", ".xlsm"),
    (".npy", ".npz"),
)
_OLD_OFFICE_MARK = b"\xd0\xcf\x11\xe0"
_TABLE_OPTIONS = ("label_column", "ignore_columns", "ignore_rows", "header", "decimal")


def read_data(
    source: StrPath,
    *,
    label_column: str | int | None = None,
    ignore_columns: Sequence[str | int] | None = None,
    ignore_rows: Sequence[int] | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    size: int | str | tuple[int, int] | None = None,
    background: str | None = None,
    labels: StrPath | None = None,
    model: DiffusionModel | None = None,
    held_out: bool = False,
) -> Dataset:
    """Read a table, a folder of pictures, an IDX, ``.npy`` or ``.npz`` file, or a data set known by name.

    An option left as None is detected from the file. Anything guessed or left out gives a warning, and
    anything ambiguous an error. Messages spell an argument as the command line does: ``--label-column``.

    Args:
        source: A path, or ``"digits"``, ``"mnist"`` or ``"moons"``. A file may be gzipped.
        label_column: The column of labels, by its name or by its number from 1.
        ignore_columns: Columns to leave out, likewise.
        ignore_rows: Rows to leave out, by their numbers in the file, from 1.
        header: The number of the row with the names, or 0 if there is none.
        separator: What divides a text file's cells: one character, ``"tab"`` or ``"space"``.
        decimal: The decimal mark, ``"."`` or ``","``.
        encoding: A text file's encoding, such as ``"cp1250"``.
        sheet: The name of a workbook's sheet.
        size: A side, or a width and a height, to stretch every picture to.
        background: ``"white"`` or ``"black"``: the colour behind a picture's transparent parts.
        labels: If ``source`` is an IDX (MNIST's format) or ``.npy`` file, another such file with its labels.
        model: A model to match: columns are found by its names, and pixels are converted to its units.
        held_out: For a data set known by name, return its 500 held-out items and not its training items.

    >>> read_data("digits").data.shape
    (1297, 8, 8)
    """
    options: dict[str, Any] = {
        "label_column": label_column,
        "ignore_columns": ignore_columns,
        "ignore_rows": ignore_rows,
        "header": header,
        "separator": separator,
        "decimal": decimal,
        "encoding": encoding,
        "sheet": sheet,
        "size": size,
        "background": background,
        "labels": labels,
    }
    given = {name: value for name, value in options.items() if value is not None}
    space, path = None if model is None else check_model(model).space, expanded(source)
    if isinstance(source, str) and source in NAMED:
        if path.exists():
            warnings.warn(
                f"{source!r} is the known data set: write './{source}' for the one here", stacklevel=2
            )
        _only(given, (), f"the data set {source!r}")
        return NAMED[source]()[held_out]
    if not path.exists():
        raise FileNotFoundError(
            f"{str(source)!r} is neither a file nor a known data set ({', '.join(NAMED)})"
        )
    if path.is_dir():
        dataset = read_folder(path, **_only(given, ("size", "background"), "a folder of pictures"))
        return _pixels_for(space, path, dataset)
    return _read_file(path, given, space)


def _only(given: dict[str, Any], allowed: Sequence[str], kind: str) -> dict[str, Any]:
    for name in given:
        if name not in allowed:
            option = name.removesuffix("s") if name.startswith("ignore") else name
            raise ValueError(f"--{option.replace('_', '-')} does not apply to {kind}")
    return given


def _read_file(path: Path, given: dict[str, Any], space: DataSpace | None) -> Dataset:
    content, suffix = read_content(path), Path(path.name.lower().removesuffix(".gz")).suffix
    if is_idx(content):
        labels = _only(given, ("labels",), "an IDX file").get("labels") or labels_beside(path)
        if (data := read_idx(path, content)).ndim == 1:
            raise ValueError(f"{path} holds labels: give the file of images, and this one as --labels")
        return _pixels_for(space, path, _with_labels(path, Dataset(data), labels))
    if suffix in _ARRAYS or content.startswith(MAGIC_PREFIX):
        labels = _only(given, ("labels",), "a NumPy file").get("labels")
        return _columns_for(space, path, _with_labels(path, read_arrays(path, content), labels))
    if content.startswith(_OLD_OFFICE_MARK):
        raise ValueError(f"{path} is an xls workbook, or has a password: save it as xlsx or CSV, without one")
    if suffix in _WORKBOOKS or (suffix in _TEXTS and content.startswith(ZIP_MARK)):
        _only(given, (*_TABLE_OPTIONS, "sheet"), "a workbook")
        grid = workbook_grid(path, content, given.pop("sheet", None))
    elif suffix in _TEXTS:
        _only(given, (*_TABLE_OPTIONS, "encoding", "separator"), "a text table")
        grid = text_grid(
            path, content, given.pop("encoding", None), given.pop("separator", None), given.get("decimal")
        )
    else:
        raise ValueError(
            f"cannot read {path}: it is not an IDX file or a folder of pictures, "
            f"and its name ends in none of {', '.join(_TEXTS + _WORKBOOKS + _ARRAYS)}"
        )
    table = read_table(grid, space, **given)
    if space is not None and table.data.shape[1] == space.size:
        return replace(table, data=table.data.reshape(-1, *space.shape))
    return table


def _with_labels(path: Path, dataset: Dataset, source: StrPath | None) -> Dataset:
    if source is not None:
        if dataset.labels is not None:
            raise ValueError(f"--labels does not apply to {path}, which has its own")
        other = expanded(source)
        content = read_content(other)
        labels = read_idx(other, content) if is_idx(content) else read_arrays(other, content).data
        dataset = replace(dataset, labels=labels)
    if dataset.labels is not None and dataset.labels.shape != dataset.data.shape[:1]:
        raise ValueError(
            f"{source or path} must have one label for each item, but the labels have shape "
            f"{dataset.labels.shape} and the data {dataset.data.shape}"
        )
    return dataset


def _columns_for(space: DataSpace | None, path: Path, dataset: Dataset) -> Dataset:
    """An ``.npz`` file's named columns in the model's order."""
    if space is None or space.columns is None or dataset.columns is None:
        return dataset
    if sorted(dataset.columns) != sorted(space.columns) or dataset.data.shape[1:] != space.shape:
        raise ValueError(
            f"{path} must have the model's columns, {space.columns[:20]}; got {dataset.columns[:20]}"
        )
    places = {name: place for place, name in enumerate(dataset.columns)}
    return replace(
        dataset, data=dataset.data[:, [places[name] for name in space.columns]], columns=space.columns
    )


def _pixels_for(space: DataSpace | None, path: Path, dataset: Dataset) -> Dataset:
    """Check that pictures have the model's size, and convert them to its colours and units."""
    data, wanted = dataset.data, None if space is None else picture_shape(space.shape)
    if space is None or wanted is None or not is_image(data.shape[1:]) or data.dtype.kind != "u":
        return dataset
    (_, height, width), shades = wanted, Shades.of(space)
    if data.shape[-2:] != (height, width):
        raise ValueError(
            f"{path} has {data.shape[-1]}×{data.shape[-2]} pixels, and the model {width}×{height}"
            + (f": give --size {width}x{height}" if path.is_dir() else "")
        )
    if data[0].size > space.size:
        warnings.warn(f"{path}: colour is read as grey, as the model has it", stacklevel=2)
    if shades != Shades(0, white := np.iinfo(data.dtype).max):
        warnings.warn(
            f"{path}: pixels of 0 to {white} are scaled to the model's {shades.black:g} to {shades.white:g}",
            stacklevel=2,
        )
    images = with_colours(data.reshape(len(data), -1, height, width), space.shape)
    return replace(dataset, data=shades.to_values(images))


def read_item(source: str, shape: tuple[int, ...], shades: Shades) -> NDArray:
    """Read an array as it stands, or a picture of the model's size."""
    path = expanded(source)
    if path.suffix.lower() in (".npy", ".npz"):
        return read_arrays(path, read_content(path)).data
    if (wanted := picture_shape(shape)) is None:
        raise ValueError(f"cannot use {path}: this model's items are not pictures, so give an .npy file")
    picture = read_picture(path, background="black")
    _, height, width = picture.pixels.shape
    if (height, width) != wanted[1:]:
        raise ValueError(f"{path} must be {wanted[2]}×{wanted[1]} pixels, but is {width}×{height}")
    for loss in picture.losses:
        warnings.warn(f"{path}: {loss}", stacklevel=2)
    return shades.to_values(with_colours(picture.pixels[None], shape)[0])

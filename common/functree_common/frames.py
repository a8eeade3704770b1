"""Conversion of pandas, polars and numpy rows to an Arrow table, and construction of probe frames.

The library, the estimators and the client all use this conversion.
"""

import json
import os
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from arro3.core import ChunkedArray, Field, Schema, Table
from numpy.typing import NDArray

from functree_common.columns import get_source_type, is_library_instance, is_ordered, to_array
from functree_common.errors import InputError
from functree_common.files import Files
from functree_common.scalars import to_python_scalar

Frame = Any
"""A pandas or polars DataFrame, or a two-dimensional numpy array."""
Data = Frame
"""A frame, one row as a mapping by column name, or a file, directory, glob or list of them."""
ArrowTable = Table
RowIndices = NDArray[np.intp]

ORDERED_METADATA = {b"functree:ordered": b"true"}
"""The metadata of a field with an ordered dictionary. arro3 cannot set Arrow's ``ordered`` flag."""
SOURCE_TYPE_KEY = b"functree:source_type"
"""The metadata key under which a field has its ``SourceType``, as a JSON list."""


Records = list[dict[str, Any]]
MAX_SMALL_BATCH_ROWS = 16
_NATIVE_TYPES = (int, str, bool, type(None))
_SCALAR_TYPES = (float, *_NATIVE_TYPES, date)


class SmallBatch(NamedTuple):
    """A few rows: the ``original`` object, and ``records`` of Python scalars with None for missing."""

    original: Data
    records: Records


def to_small_batch(data: Data) -> SmallBatch | None:
    """Return ``data`` as a ``SmallBatch``, or None if it does not qualify.

    It must have at most ``MAX_SMALL_BATCH_ROWS`` rows, distinct column names and only scalar
    values.
    """
    if isinstance(data, Mapping) or is_library_instance(data, "pandas", "Series"):
        row = data if type(data) is dict else dict(data.items())
        names, rows = list(row), [row.values()]
    elif is_library_instance(data, "pandas", "DataFrame") and len(data) <= MAX_SMALL_BATCH_ROWS:
        names, rows = data.columns.tolist(), data.to_numpy(dtype=object).tolist()
    elif is_library_instance(data, "polars", "DataFrame") and len(data) <= MAX_SMALL_BATCH_ROWS:
        names, rows = data.columns, data.rows()
    else:
        return None
    cells = [[cell if type(cell) in _NATIVE_TYPES else to_python_scalar(cell) for cell in row] for row in rows]
    if not all(isinstance(cell, _SCALAR_TYPES) for row in cells for cell in row):
        return None
    records = [dict(zip(map(str, names), row, strict=True)) for row in cells]
    return SmallBatch(data, records) if records and len(records[0]) == len(names) else None


def normalize_data(data: Data) -> Files | ArrowTable:
    """Convert ``data`` to paths if it names files, and otherwise to an Arrow table."""
    if isinstance(data, ArrowTable):
        return data
    if isinstance(data, list | tuple) and data and all(isinstance(item, str | os.PathLike) for item in data):
        return tuple(map(Path, data))
    return Path(data) if isinstance(data, str | os.PathLike) else to_arrow(data)


def to_arrow(rows: Frame, names: Sequence[str] | None = None, *, strict: bool = False) -> ArrowTable:
    """Convert ``rows`` to an Arrow table, dropping the index.

    Columns are named by ``names``, else by their labels; those of an array are x0, x1, and so on.
    Values of unsupported types, such as lists or bytes, become text, or raise TypeError if
    ``strict``.
    """
    labels, columns = _split_columns(rows)
    names = [str(label) for label in labels] if names is None else names
    if not columns:
        raise InputError("The rows have no columns.")
    if duplicate_names := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Column names must be unique, but {duplicate_names[0]!r} is repeated.")
    converted_columns = (_convert_column(name, column, strict) for name, column in zip(names, columns, strict=True))
    fields, arrays = zip(*converted_columns, strict=True)
    return Table.from_arrays(arrays, schema=Schema(fields))


def append_role_column(table: ArrowTable, role: str, values: Any) -> tuple[ArrowTable, str]:
    """Append ``values`` to ``table`` by position, and return the table and the unique column name."""
    name = str(getattr(values, "name", None) or role)
    column = _to_single_column(values, role)
    if len(column) != table.num_rows:
        raise InputError(f"{role} has {len(column):,} values for {table.num_rows:,} rows.")
    while name in table.column_names:
        name += "_"
    return table.append_column(*_convert_column(name, column, strict=False)), name


def gather_columns(rows: Frame, sources: Mapping[int, RowIndices]) -> Frame:
    """Build a frame or array of the type of ``rows`` from selected cells.

    ``sources`` maps the index of each column to include to the row indices to take from it.
    """
    if is_library_instance(rows, "polars", "DataFrame"):
        # Use a temporary name, since polars parses "*" and "^a$" as patterns.
        series = [rows.to_series(index).alias("_").gather(row_indices) for index, row_indices in sources.items()]
        names = [rows.columns[index] for index in sources]
        return type(rows)(dict(zip(names, series, strict=True)))
    if is_library_instance(rows, "pandas", "DataFrame"):
        columns = [rows.iloc[row_indices, index].reset_index(drop=True) for index, row_indices in sources.items()]
        frame = sys.modules["pandas"].concat(columns, axis=1)
        return frame.set_axis(rows.columns[list(sources)], axis=1)
    library, cells = (np.ma, rows) if np.ma.isMaskedArray(rows) else (np, np.asarray(rows))
    return library.column_stack([cells[row_indices, column_index] for column_index, row_indices in sources.items()])


def is_frame(rows: Any) -> bool:
    return is_library_instance(rows, "pandas", "DataFrame") or is_library_instance(rows, "polars", "DataFrame")


def get_column_labels(rows: Frame) -> list[Any]:
    """Return the column labels of a frame, or x0, x1, and so on for an array."""
    return list(rows.columns) if is_frame(rows) else [f"x{index}" for index in range(rows.shape[1])]


def check_index_order(rows: Data, role: str, values: Any) -> None:
    """Raise if ``values`` has the pandas index of ``rows`` in a different order.

    Values are matched to rows by position, whereas pandas would align them by index.
    """
    are_indexed = (is_library_instance(values, "pandas", name) for name in ("Series", "DataFrame"))
    if not (is_library_instance(rows, "pandas", "DataFrame") and any(are_indexed)):
        return
    row_index, value_index = rows.index, values.index
    is_reordered = len(row_index) == len(value_index) and not row_index.equals(value_index)
    if is_reordered and Counter(row_index) == Counter(value_index):
        raise InputError(
            f"{role} has the same index as the rows, in another order. To match them by index, "
            f"give {role}.loc[rows.index]. To match them by position, give {role}.to_numpy()."
        )


def _split_columns(rows: Frame) -> tuple[list[Any], list[Any]]:
    """Return the column labels and the columns of ``rows``."""
    if is_library_instance(rows, "polars", "DataFrame"):
        return rows.columns, rows.get_columns()
    if is_library_instance(rows, "pandas", "DataFrame"):
        return list(rows.columns), [column for _, column in rows.items()]
    if isinstance(rows, Mapping) or is_library_instance(rows, "pandas", "Series"):
        row = dict(rows.items())
        if any(map(np.ndim, row.values())):
            raise TypeError("A mapping is one row, with one value for each column. Use a frame.")
        return list(row), [np.array([cell], dtype=object) for cell in row.values()]
    if isinstance(rows, np.ndarray) and rows.ndim == 2:
        cells = rows if np.ma.isMaskedArray(rows) else np.asarray(rows)
        return get_column_labels(rows), list(cells.T)
    raise TypeError(
        "Rows must be a pandas or polars DataFrame, a two-dimensional numpy array or one row as a "
        f"mapping, not {type(rows).__name__} of shape {getattr(rows, 'shape', 'unknown')}."
    )


def _to_single_column(values: Any, role: str) -> Any:
    """Return ``values`` as a one-dimensional column, or raise an ``InputError`` that names ``role``."""
    if not hasattr(values, "dtype") and not is_frame(values):
        values = np.array(values, dtype=object)  # Else NaN among text would become "nan".
    shape = tuple(values.shape) if hasattr(values, "shape") else np.shape(values)
    if len(shape) == 1:
        return values if hasattr(values, "to_numpy") else np.asanyarray(values)
    if shape[1:] == (1,):
        return _split_columns(values if is_frame(values) else np.asanyarray(values))[1][0]
    advice = " Explain one label at a time, or give `predictions`." if role == "target" else ""
    raise InputError(f"{role} must be one value for each row, but has shape {shape}.{advice}")


def _convert_column(name: str, column: Any, strict: bool) -> tuple[Field, ChunkedArray]:
    """Return the Arrow field, with its metadata, and the Arrow array for ``column``."""
    try:
        array = to_array(column, strict=strict)
    except TypeError as error:
        raise TypeError(f"Column {name!r}: {error}") from None
    metadata = {SOURCE_TYPE_KEY: json.dumps(get_source_type(column)).encode()}
    field = Field(name, array.type, metadata=metadata | (ORDERED_METADATA if is_ordered(column) else {}))
    return field, ChunkedArray([array])

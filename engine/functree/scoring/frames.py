"""Conversion of a table to the frame or array type, dtypes and spellings that a Python model was explained on."""

import math
import sys
from datetime import date, time
from importlib import import_module
from typing import Any

import numpy as np
import polars as pl

from functree.core.features import format_level
from functree.scoring.signature import ColumnFormat, FrameFormat
from functree.tables.table import Table
from functree_common.columns import is_library_instance
from functree_common.frames import Frame, get_column_labels, is_frame
from functree_common.scalars import to_python_scalar

_POLARS_TYPES = {str(dtype): dtype for dtype in vars(pl).values() if isinstance(dtype, pl.datatypes.DataTypeClass)}


def describe_frame(frame: Frame, table: Table) -> FrameFormat:
    """Return the format of the columns of ``frame``, from which ``table`` was read."""
    library = (
        "numpy" if not is_frame(frame) else "pandas" if is_library_instance(frame, "pandas", "DataFrame") else "polars"
    )
    labels, columns = get_column_labels(frame), {}
    for index, name in enumerate(table.frame.columns):
        cells = (
            frame.iloc[:, index]
            if library == "pandas"
            else frame.to_series(index)
            if library == "polars"
            else np.asarray(frame)[:, index]
        )
        label = to_python_scalar(labels[index])
        columns[name] = _describe_column(label if isinstance(label, int) else str(label), cells, table.get_column(name))
    return FrameFormat.model_validate({"library": library, "columns": columns})


def build_frame(table: Table, frame_format: FrameFormat) -> Frame:
    """Return the columns of ``table`` that ``frame_format`` lists, as a frame or array in that format."""
    columns = [(column, table.get_column(name)) for name, column in frame_format.columns.items()]
    if frame_format.library == "polars":
        return pl.DataFrame({str(column.label): _to_polars(cells, column) for column, cells in columns})
    if frame_format.library == "pandas":
        return import_module("pandas").DataFrame({column.label: _to_pandas(cells, column) for column, cells in columns})
    return np.column_stack([_to_numpy(cells, column) for column, cells in columns])


def are_frames_equal(first: Frame, second: Frame) -> bool:
    """Return True if two frames or arrays have equal labels, dtypes and cells."""
    if is_frame(first):
        return bool(first.equals(second)) and list(first.dtypes) == list(second.dtypes)
    return first.dtype == second.dtype and np.array_equal(first, second, equal_nan=first.dtype.kind == "f")


def _describe_column(label: str | int, cells: Any, parsed: pl.Series) -> ColumnFormat:
    """Compare the original ``cells`` of a column with their ``parsed`` values."""
    dtype = cells.dtype
    time_zone = getattr(dtype, "time_zone", None) or getattr(dtype, "tz", None)
    column = ColumnFormat(label=label, dtype=str(dtype).partition("(")[0], time_zone=time_zone and str(time_zone))
    if column.dtype in ("category", "Enum"):
        column.categories = [_to_json_cell(category) for category in dtype.categories]
        column.ordered = bool(getattr(dtype, "ordered", False))
        column.closed = getattr(dtype.categories, "closed", None)
    if _is_numeric(column) or column.dtype.lower().startswith(("datetime", "timedelta", "duration")):
        return column
    first_rows = parsed.arg_unique()
    originals = cells.gather(first_rows) if isinstance(cells, pl.Series) else cells.take(first_rows.to_numpy())
    for value, original in zip(parsed.gather(first_rows), originals, strict=True):
        cell = to_python_scalar(original)
        if value is None:
            column.is_missing_nan = isinstance(original, float) and math.isnan(original)
            column.missing = cell if isinstance(cell, str) else None
            continue
        column.is_text |= isinstance(cell, str)
        if isinstance(value, date) and isinstance(cell, str) and not column.date_format and "pandas" in sys.modules:
            column.date_format = _guess_date_format(cell, value)
        if isinstance(cell, str | int | float) and cell != _restore_cell(value, column):
            column.spellings[format_level(value)] = cell
    return column


def _guess_date_format(text: str, value: date) -> str | None:
    """Return the format with which ``value`` is written as ``text``, or None."""
    guess_format = import_module("pandas.tseries.api").guess_datetime_format
    formats = [guess_format(text, dayfirst=is_day_first) for is_day_first in (False, True)]
    return next((pattern for pattern in formats if pattern and value.strftime(pattern) == text), None)


def _to_json_cell(cell: Any) -> Any:
    cell = to_python_scalar(cell)
    return cell if isinstance(cell, str | int | float) else str(cell)


def _is_numeric(column: ColumnFormat) -> bool:
    return column.dtype.lower().startswith(("int", "uint", "float", "double")) and "interval" not in column.dtype


def _restore_cell(value: Any, column: ColumnFormat) -> Any:
    """Return the cell of ``column`` that is parsed as ``value``."""
    if value is None:
        return math.nan if column.is_missing_nan else column.missing
    if column.dtype in ("bool", "boolean", "Boolean") and value in (0, 1):
        return bool(value)
    if (text := format_level(value)) in column.spellings:
        return column.spellings[text]
    if column.date_format and isinstance(value, date | time):
        return value.strftime(column.date_format)
    return text if column.is_text else value


def _factorize(cells: pl.Series, column: ColumnFormat) -> tuple[list[Any], Any]:
    """Return the distinct cells in the spelling of ``column``, and each row's index among them."""
    values = cells.unique(maintain_order=True)
    indices = (
        cells.replace_strict(values, pl.int_range(len(values), eager=True))
        if len(values) > 1
        else pl.zeros(len(cells), pl.Int64, eager=True)
    )
    return [_restore_cell(value, column) for value in values], indices.to_numpy()


def _fits_dtype(cells: pl.Series, column: ColumnFormat, *, is_nullable: bool) -> bool:
    """Return False if the integer or boolean dtype of ``column`` would change some of ``cells``."""
    if column.dtype.lower().startswith(("float", "double")):
        return True
    limits = np.iinfo(column.dtype.lower().partition("[")[0])
    numbers = cells.cast(pl.Float64).drop_nulls()
    is_exact = ((numbers == numbers.floor()) & numbers.is_between(float(limits.min), float(limits.max))).all()
    return bool(is_exact) and (is_nullable or not cells.has_nulls())


def _to_durations(seconds: pl.Series) -> pl.Series:
    return (seconds.cast(pl.Float64) * 1e6).round().cast(pl.Int64).cast(pl.Duration("us"))


def _to_numpy(cells: pl.Series, column: ColumnFormat) -> Any:
    if _is_numeric(column):
        return cells.to_numpy().astype(column.dtype if _fits_dtype(cells, column, is_nullable=False) else float)
    values, indices = _factorize(cells, column)
    return np.array(values, bool if column.dtype == "bool" and not cells.has_nulls() else object)[indices]


def _to_pandas(cells: pl.Series, column: ColumnFormat) -> Any:
    pandas = import_module("pandas")
    if _is_numeric(column) and column.dtype.isalnum() and column.dtype.islower():
        return _to_numpy(cells, column)
    if _is_numeric(column):
        return cells.to_pandas().astype(column.dtype if _fits_dtype(cells, column, is_nullable=True) else "Float64")
    if column.dtype.startswith("datetime"):
        timestamps = cells.cast(pl.Datetime("us")).to_pandas()
        return (timestamps.dt.tz_localize("UTC") if column.time_zone else timestamps).astype(column.dtype)
    if column.dtype.startswith("timedelta"):
        return _to_durations(cells).to_pandas().astype(column.dtype)
    values, indices = _factorize(cells, column)
    if column.categories is not None:
        categories = list(dict.fromkeys([*column.categories, *(v for v in values if v is not None and v == v)]))
        categorical = pandas.Categorical(values, categories, column.ordered).take(indices)
        if column.closed:
            bounds = [tuple(map(pandas.to_numeric, str(text)[1:-1].split(", "))) for text in categories]
            return categorical.rename_categories(pandas.IntervalIndex.from_tuples(bounds, column.closed))
        return categorical
    dtype = object if column.dtype == "bool" and cells.has_nulls() else column.dtype
    return pandas.Series(pandas.Series(values, dtype=dtype).array.take(indices), dtype=dtype)


def _to_polars(cells: pl.Series, column: ColumnFormat) -> pl.Series:
    if _is_numeric(column):
        return cells.cast(_POLARS_TYPES[column.dtype] if _fits_dtype(cells, column, is_nullable=True) else pl.Float64)
    if column.dtype == "Duration":
        return _to_durations(cells)
    if column.dtype == "Datetime":
        timestamps = cells.cast(pl.Datetime("us"))
        return (
            timestamps.dt.replace_time_zone("UTC").dt.convert_time_zone(column.time_zone)
            if column.time_zone
            else timestamps
        )
    values, indices = _factorize(cells, column)
    if column.categories is not None:
        categories = dict.fromkeys(str(level) for level in (*column.categories, *values) if level is not None)
        return pl.Series(values, dtype=pl.Enum(list(categories))).gather(indices)
    return pl.Series(values, dtype=_POLARS_TYPES.get(column.dtype)).gather(indices)

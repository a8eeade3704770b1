"""Conversion of a pandas, polars or numpy column to an Arrow array of numbers, text, dates or
times.

pandas and polars are not imported here: a caller that passes such a column has already imported
them.
"""

import sys
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from arro3.core import Array, ChunkedArray, DataType, Table
from numpy.typing import NDArray

from functree_common.scalars import get_datetime_dtype, to_python_scalar

_TEXT_TYPE = DataType.large_string()
_MICROSECOND = timedelta(microseconds=1)
_EPOCH = datetime(1970, 1, 1)
_MISSING_KINDS = {"NoneType": "None", "NAType": "NA", "NaTType": "NaT"}


class SourceType(NamedTuple):
    """What a scikit-learn step can observe of a column, and its Arrow array does not show.

    ``dtype`` is numpy's name for a numeric dtype, capitalized if it is a pandas extension dtype, or
    "object". ``library`` is "pandas", "polars", "numpy", or "" for a file of unknown origin.
    ``missing`` lists the kinds of missing value in the column: "NaN", "None", "NA" or "NaT".
    """

    dtype: str
    library: str = ""
    missing: Sequence[str] = ()


def is_library_instance(value: Any, library: str, class_name: str) -> bool:
    """Return True if ``value`` is an instance of ``library.class_name``, without importing it."""
    return library in sys.modules and isinstance(value, getattr(sys.modules[library], class_name))


def to_array(column: Any, *, strict: bool = False) -> Array:
    """Convert ``column`` to an Arrow array. Categories become a dictionary in their original order.

    Values of unsupported types, such as lists or bytes, become text, or raise TypeError if
    ``strict``.
    """
    if is_library_instance(column, "polars", "Series"):
        return _from_polars(column.alias("_"), strict)  # polars reads "*" as a pattern.
    if hasattr(column, "isna") and not isinstance(column.dtype, np.dtype):
        return _from_pandas_extension(getattr(column, "array", column), strict)
    if isinstance(column, np.ma.MaskedArray):
        return _apply_null_mask(_from_numpy(column.data, strict), np.ma.getmaskarray(column))
    return _from_numpy(np.asarray(column), strict)


def is_ordered(column: Any) -> bool:
    """Return True if ``column`` is an ordered categorical."""
    dtype = column.dtype
    if type(dtype).__name__ in ("Enum", "IntervalDtype"):
        return True
    return bool(getattr(getattr(dtype, "pyarrow_dtype", dtype), "ordered", False))


def get_source_type(column: Any) -> SourceType:
    """Return the dtype, library and kinds of missing value of ``column``."""
    dtype = column.dtype
    if is_library_instance(column, "polars", "Series"):
        dtype_name = str(dtype).lower().replace("boolean", "bool")
        if not (dtype.is_integer() or dtype.is_float()):
            dtype_name = dtype_name if dtype_name == "bool" else "object"
            return SourceType(dtype_name, "polars", ["None"] * column.has_nulls())
        if dtype.is_integer() and column.has_nulls():  # As `to_numpy` converts it.
            dtype_name = "float32" if dtype_name.endswith(("t8", "t16")) else "float64"
        return SourceType(dtype_name, "polars")
    library = "pandas" if hasattr(column, "isna") else "numpy"
    if dtype.kind in "biuf":
        dtype_name = getattr(dtype, "numpy_dtype", dtype).name
        if isinstance(dtype, np.dtype):
            return SourceType(dtype_name, library)
        return SourceType(dtype_name.capitalize(), library, ["NaN"] * bool(column.isna().any()))
    if library == "pandas":
        missing_values = column[np.asarray(column.isna())].tolist()
    else:
        missing_values = [value for value in column if to_python_scalar(value) is None] if dtype.kind == "O" else []
    missing_kinds = {_MISSING_KINDS.get(value_type.__name__, "NaN") for value_type in set(map(type, missing_values))}
    return SourceType("object", library, sorted(missing_kinds))


def _from_polars(series: Any, strict: bool) -> Array:
    """Convert a polars ``series`` to an Arrow array."""
    polars, dtype = sys.modules["polars"], series.dtype
    if dtype == polars.Enum:
        codes = series.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
        return _build_categorical(Array(dtype.categories.to_list(), _TEXT_TYPE), codes)
    if dtype in (polars.String, polars.Categorical):
        return _export_polars_series(series.cast(polars.String)).cast(_TEXT_TYPE)
    if dtype == polars.Duration:
        return _from_numpy(series.to_numpy(), strict)
    is_exportable_number = dtype.is_numeric() and "128" not in type(dtype).__name__
    if is_exportable_number or dtype.is_temporal() or dtype == polars.Boolean:
        return _export_polars_series(series)
    return _from_objects(series.to_list(), strict)


def _export_polars_series(series: Any) -> Array:
    """Export ``series`` to Arrow through a frame, since older polars exports a date series as integers."""
    return Table.from_arrow(series.to_frame()).column(0).combine_chunks()


def _from_pandas_extension(values: Any, strict: bool) -> Array:
    """Convert a pandas extension array to an Arrow array."""
    dtype = values.dtype
    if type(dtype).__name__ == "IntervalDtype":
        codes, intervals = values.factorize()
        order = intervals.argsort()
        labels = _from_objects(list(intervals[order]), strict)
        return _build_categorical(labels, np.append(order.argsort(), -1)[codes])
    if hasattr(dtype, "categories"):
        return _build_categorical(_from_objects(list(dtype.categories), strict), values.codes)
    if getattr(dtype, "storage", None) == "pyarrow":
        array = ChunkedArray.from_arrow(values.__arrow_array__()).combine_chunks()
        value_type = array.type.value_type if DataType.is_dictionary(array.type) else array.type
        if value_type in (_TEXT_TYPE, DataType.string()) or (value_type and DataType.is_numeric(value_type)):
            return array
    if getattr(dtype, "tz", None) is not None:
        timestamps = _from_numpy(np.asarray(values.tz_convert(None)), strict)
        return timestamps.cast(DataType.int64()).cast(DataType.timestamp("us", tz=str(dtype.tz)))
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        filled_values = values.to_numpy(dtype=dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return _apply_null_mask(_from_numpy(filled_values, strict), values.isna())
    return _from_objects(list(values), strict)


def _from_numpy(values: NDArray[Any], strict: bool) -> Array:
    """Convert a one-dimensional numpy array to an Arrow array. Durations become seconds."""
    match values.dtype.kind:
        case "b" | "i" | "u":
            return Array.from_numpy(np.ascontiguousarray(values, values.dtype.newbyteorder("=")))
        case "f":
            float_dtype = np.float32 if values.itemsize <= 4 else np.float64
            return Array.from_numpy(np.ascontiguousarray(values, float_dtype))
        case "m":
            return _from_numpy(values / np.timedelta64(1, "s"), strict)
        case "M":
            datetime_dtype, is_missing = get_datetime_dtype(values.dtype), np.isnat(values)
            epoch_offsets = np.where(is_missing, 0, values.astype(datetime_dtype).view(np.int64))
            arrow_type = DataType.date32() if "D" in datetime_dtype else DataType.timestamp("us")
            return _apply_null_mask(Array.from_numpy(epoch_offsets), is_missing).cast(arrow_type)
    return _from_objects(values.tolist(), strict)


def _from_objects(objects: Sequence[Any], strict: bool) -> Array:
    """Convert Python ``objects`` to an Arrow array, inferring the type from their values."""
    values: list[Any] = [value if type(value) is str else to_python_scalar(value) for value in objects]
    types = set(map(type, values)) - {type(None)}

    def are_all_subclasses(base_type: Any) -> bool:
        return all(issubclass(value_type, base_type) for value_type in types)

    if types == {bool}:
        return Array(values, DataType.bool())
    if types == {int}:
        if all(value is None or -(2**63) <= value < 2**63 for value in values):
            return Array(values, DataType.int64())
    elif are_all_subclasses(Real) and bool not in types:
        return Array.from_numpy(np.array(values, dtype=float))
    elif are_all_subclasses(date):
        zones = {str(getattr(value, "tzinfo", None)) for value in values if value is not None}
        zone = zones.pop() if len(zones) == 1 and "None" not in zones else None
        timestamps = _to_microseconds(values).cast(DataType.timestamp("us", tz=zone))
        return timestamps.cast(DataType.date32()) if types == {date} else timestamps
    elif are_all_subclasses(time):
        return _to_microseconds(values).cast(DataType.time64("us"))
    elif strict and not are_all_subclasses(str | Real):
        type_name = min(value_type.__name__ for value_type in types if not issubclass(value_type, str | Real))
        raise TypeError(
            f"It holds a {type_name}. Each value of the X argument must be a string, a "
            "number, a boolean, a date or a time."
        )
    return Array([value if value is None or type(value) is str else str(value) for value in values], _TEXT_TYPE)


def _to_microseconds(values: Sequence[date | time | None]) -> Array:
    """Return microseconds since the Unix epoch in UTC or, for a time of day, since midnight."""

    def get_epoch_microseconds(value: date | time) -> int:
        if isinstance(value, time):
            value = datetime.combine(_EPOCH, value, None)
        elif not isinstance(value, datetime):
            value = datetime.combine(value, time())
        elif value.tzinfo is not None:
            value = value.astimezone(UTC).replace(tzinfo=None)
        return (value - _EPOCH) // _MICROSECOND

    return Array([None if value is None else get_epoch_microseconds(value) for value in values], DataType.int64())


def _build_categorical(levels: Array, codes: NDArray[Any]) -> Array:
    """Return ``levels`` indexed by ``codes``, where -1 is null.

    Text and numbers are dictionary-encoded; dates and booleans are not.
    """
    level_type, indices = levels.type, np.where(codes < 0, len(levels), codes.astype(np.int64))
    levels = _append_null(levels)
    if level_type in (_TEXT_TYPE, DataType.string()) or DataType.is_numeric(level_type):
        levels = levels.cast(DataType.dictionary(DataType.int32(), level_type))
    return levels.take(indices)


def _apply_null_mask(array: Array, is_missing: NDArray[np.bool_]) -> Array:
    """Return ``array`` with nulls where ``is_missing`` is True."""
    if not is_missing.any():
        return array
    return _append_null(array).take(np.where(is_missing, len(array), np.arange(len(array))))


def _append_null(array: Array) -> Array:
    """Return ``array`` with one null appended."""
    null = Array([None], _TEXT_TYPE).cast(array.type)
    return ChunkedArray([array, null]).combine_chunks()

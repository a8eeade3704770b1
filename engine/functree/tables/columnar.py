"""Readers for Parquet and Arrow, which declare their column types."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet

from functree.core.features import Level
from functree.tables.arrow_size import check_arrow_size
from functree.tables.dates import warn_of_utc_conversion
from functree.tables.raw_table import (
    NoRowsError,
    ParseContext,
    RawTable,
    build_keyed_frame,
    make_row_numbers,
    make_unreadable_error,
    report_skipped_columns,
)
from functree.tables.time_zones import compute_utc_offsets
from functree_common.columns import SourceType
from functree_common.frames import ORDERED_METADATA, SOURCE_TYPE_KEY

_BATCH_CELLS = 2_000_000
_SMALL_BATCH_ROWS = 256
_MAX_PART_CELLS = 2**23
_STREAMING_OPTIONS = {"buffer_size": 2**16, "pre_buffer": False}
"""Without these options a row group, which may be the whole file, is loaded at once."""
# 9999-12-31 and 0001-01-01, the range of ``datetime.date``.
_MAX_EPOCH_DAY, _MIN_EPOCH_DAY = 2_932_896, -719_162
_DAY_MICROSECONDS = 86_400_000_000


def read_columnar(path: Path, is_parquet: bool, context: ParseContext) -> RawTable:
    """Read the Parquet or Arrow file at ``path`` into a raw table."""
    with _translate_read_errors(path, "Parquet" if is_parquet else "Arrow"):
        if is_parquet:
            return _read_parquet(path, context)
        return _collect_batches(*_open_arrow(path, context), context)


def iter_parquet_parts(path: Path, max_rows: int) -> Iterator[tuple[pa.Table, int]]:
    """Yield tables of up to ``max_rows`` rows, each with the file's row count. An empty file yields one."""
    with _translate_read_errors(path, "Parquet"), pyarrow.parquet.ParquetFile(path, **_STREAMING_OPTIONS) as file:
        total_rows, max_rows = file.metadata.num_rows, min(max_rows, _MAX_PART_CELLS // (len(file.schema) + 1))
        for batch in file.iter_batches(max_rows, use_threads=False):
            batch.validate(full=True)
            yield pa.Table.from_batches([batch], file.schema_arrow), total_rows
        if not total_rows:
            yield file.schema_arrow.empty_table(), total_rows


@contextmanager
def _translate_read_errors(path: Path, format_name: str) -> Iterator[None]:
    """Convert low-level errors from reading ``path`` to ``InputError``."""
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError, pl.exceptions.PolarsError) as error:
        cause = str(error).replace(str(path), "file").strip().partition("\n")[0][:200]
        raise make_unreadable_error(f"The {format_name} file is corrupt or truncated ({cause}).") from error


def convert_arrow_table(table: pa.Table, context: ParseContext) -> RawTable:
    """Convert the in-memory Arrow ``table`` to a raw table."""
    return _collect_batches(table.schema, map(_get_supported_columns, table.to_batches()), context)


def _read_parquet(path: Path, context: ParseContext) -> RawTable:
    """Read the Parquet file at ``path`` within the limits of ``context``.

    Strings are read as dictionaries, so a long repeated value is measured without being copied.
    """
    # Do not access column chunk metadata: if it is corrupt, pyarrow aborts the process.
    metadata = pyarrow.parquet.read_metadata(path)
    schema = metadata.schema.to_arrow_schema()
    row_groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    context.limits.check_shape(sum(row_group.num_rows for row_group in row_groups), len(schema))
    context.limits.check_bytes(sum(row_group.total_byte_size for row_group in row_groups))
    names = [field.name for field in schema if _is_supported_type(field.type)]
    selected_names = None if len(names) == len(schema) else names
    if selected_names and len(set(schema.names)) < len(schema):
        raise make_unreadable_error("The Parquet file repeats a column name. Make the column names unique.")

    def read_batches(dictionary_columns: list[str], batch_size: int) -> RawTable:
        with pyarrow.parquet.ParquetFile(path, read_dictionary=dictionary_columns) as file:
            batches = map(_get_supported_columns, file.iter_batches(batch_size, columns=selected_names))
            return _collect_batches(file.schema_arrow, batches, context)

    text_names = [field.name for field in schema if _is_text(field.type)]
    try:
        return read_batches(text_names, max(1000, _BATCH_CELLS // max(1, len(names))))
    except OSError, pa.ArrowNotImplementedError:
        # The delta encodings cannot be read as dictionaries.
        return read_batches([], _SMALL_BATCH_ROWS)


def _open_arrow(path: Path, context: ParseContext) -> tuple[pa.Schema, Iterator[list[pa.Array]]]:
    """Check the size of the Arrow file or stream at ``path``, and return its schema and batches."""
    source = pa.memory_map(str(path))
    is_file = source.read(6) == b"ARROW1"
    check_arrow_size(source, is_file, context.limits)
    source.seek(0)
    if not is_file:
        stream = pa.ipc.open_stream(source)
        return stream.schema, map(_get_supported_columns, stream)
    file = pa.ipc.open_file(source)
    batches = map(file.get_batch, range(file.num_record_batches))
    return file.schema, map(_get_supported_columns, batches)


def _get_supported_columns(batch: pa.RecordBatch) -> list[pa.Array]:
    return [column for column in batch.columns if _is_supported_type(column.type)]


def _collect_batches(schema: pa.Schema, batches: Iterable[list[pa.Array]], context: ParseContext) -> RawTable:
    """Concatenate ``batches`` into a raw table with the metadata of ``schema``, checking the limits."""
    fields = [field for field in schema if _is_supported_type(field.type)]
    parts, row_count, text_bytes = [], 0, 0
    orders: dict[int, dict[Level, None]] = {index: {} for index, field in enumerate(fields) if _is_ordered(field)}
    for arrays in batches if fields else ():
        row_count += len(arrays[0])
        context.limits.check_shape(row_count, len(schema))
        columns = [_convert_to_series(array) for array in arrays]
        text_bytes += sum(map(_count_text_bytes, columns))
        context.limits.check_bytes(text_bytes)
        parts.append(build_keyed_frame(columns))
        for key, levels in orders.items():
            levels |= dict.fromkeys(_get_dictionary_levels(arrays[key]))
    report_skipped_columns([field.name for field in schema if not _is_supported_type(field.type)], len(fields), context)
    if not row_count:
        raise NoRowsError("The table has no rows.")
    frame = build_keyed_frame(map(_normalize_dtype, pl.concat(parts)))
    zoned_names = [field.name for field in fields if getattr(field.type, "tz", None) not in (None, "UTC")]
    if zoned_names and not context.features:
        warn_of_utc_conversion(zoned_names, context)
    pandas_columns = _read_pandas_columns(schema)
    categorical_names = {name for name, (kind, _) in pandas_columns.items() if kind == "categorical"}
    categorical_keys, utc_offsets, source_types = set(), {}, {}
    for column, field in zip(frame, fields, strict=True):
        if column.dtype.is_numeric() and (field.name in categorical_names or pa.types.is_dictionary(field.type)):
            categorical_keys.add(column.name)
        if getattr(field.type, "tz", None):
            utc_offsets[column.name] = compute_utc_offsets(column, field.type.tz)
        source_types[column.name] = _read_source_type(field, column.has_nulls(), pandas_columns)
    return RawTable(
        frame,
        make_row_numbers(row_count),
        names={str(key): field.name for key, field in enumerate(fields)},
        has_declared_types=True,
        categorical=frozenset(categorical_keys),
        orders={str(key): tuple(levels) for key, levels in orders.items() if levels},
        utc_offsets=utc_offsets,
        source_types=source_types,
    )


def _read_source_type(field: pa.Field, has_nulls: bool, pandas_columns: dict[str, tuple[str, str]]) -> SourceType:
    """Return the type that the frame adapter recorded, or else the one that the file declares."""
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        dtype, library, missing = json.loads((field.metadata or {})[SOURCE_TYPE_KEY])
        return SourceType(str(dtype)[:20], str(library)[:20], [str(kind)[:20] for kind in missing[:4]])
    pandas_type, numpy_type = pandas_columns.get(field.name, ("", ""))
    library, dtype = "pandas" if pandas_type else "", "object"
    is_numeric = pa.types.is_integer(field.type) or pa.types.is_floating(field.type)
    if (is_numeric or field.type == pa.bool_()) and pandas_type != "categorical" and numpy_type != "object":
        dtype = field.type.to_pandas_dtype().__name__
        if pandas_type and numpy_type != dtype:  # An extension dtype, such as Int16 or float[pyarrow]
            return SourceType(dtype.capitalize(), library, ["NaN"] * has_nulls)
        if has_nulls and not pa.types.is_floating(field.type):  # As pandas reads the column
            dtype = "float64" if is_numeric else "object"
    return SourceType(dtype, library)


def _is_ordered(field: pa.Field) -> bool:
    """Return True if ``field`` is a dictionary whose levels are ordered."""
    is_marked = ORDERED_METADATA.items() <= (field.metadata or {}).items()
    return bool(pa.types.is_dictionary(field.type) and (field.type.ordered or is_marked))


def _get_dictionary_levels(array: pa.Array) -> list[Level]:
    """Return the string or numeric values of the dictionary ``array``, in order."""
    levels = _normalize_dtype(_convert_to_series(array.dictionary)).drop_nulls()
    if levels.dtype.is_float():
        levels = levels.filter(levels.is_finite())
    return [] if levels.dtype.is_temporal() else levels.to_list()


def _is_text(dtype: pa.DataType) -> bool:
    return dtype in (pa.string(), pa.large_string(), pa.string_view())


def _is_supported_type(dtype: pa.DataType) -> bool:
    """Return True if a column of the Arrow type ``dtype`` holds scalars that a table can represent."""
    if pa.types.is_dictionary(dtype):
        return _is_supported_type(dtype.value_type)
    if pa.types.is_interval(dtype):
        return False
    predicates = (_is_text, pa.types.is_primitive, pa.types.is_decimal, pa.types.is_null)
    return any(predicate(dtype) for predicate in predicates)


def _convert_to_series(array: pa.Array) -> pl.Series:
    """Validate the Arrow ``array`` and convert it to a series. Durations become seconds."""
    array.validate(full=True)
    dtype = array.type
    if pa.types.is_dictionary(dtype):
        return _convert_to_series(array.dictionary).gather(pl.Series(array.indices.cast(pa.int64())))
    if pa.types.is_decimal(dtype):
        array = array.cast(pa.string()).cast(pa.float64())
    elif pa.types.is_duration(dtype):
        per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[dtype.unit]
        return pl.Series(array.cast(pa.int64()).to_numpy(zero_copy_only=False) / per_second)
    elif pa.types.is_timestamp(dtype):
        array = array.cast(pa.timestamp("us"), safe=dtype.unit != "ns")
    elif pa.types.is_date(dtype):
        array = array.cast(pa.date32())
    elif pa.types.is_floating(dtype) or pa.types.is_null(dtype):
        array = array.cast(pa.float64())
    return pl.Series(array)


def _count_text_bytes(column: pl.Series) -> int:
    return int(column.str.len_bytes().cast(pl.Int64).sum()) if column.dtype == pl.String else 0


def _normalize_dtype(column: pl.Series) -> pl.Series:
    """Cast an integer ``column`` to Int64, or to String on overflow. Reject out-of-range dates."""
    if column.dtype.is_integer():
        integers = column.cast(pl.Int64, strict=False)
        return integers if integers.null_count() == column.null_count() else column.cast(pl.String)
    if column.dtype in (pl.Date, pl.Datetime):
        days = column.to_physical() // (1 if column.dtype == pl.Date else _DAY_MICROSECONDS)
        if not days.is_between(_MIN_EPOCH_DAY, _MAX_EPOCH_DAY).all():
            raise make_unreadable_error("The file holds a date outside the years 1 to 9999.")
    return column


def _read_pandas_columns(schema: pa.Schema) -> dict[str, tuple[str, str]]:
    """Return the `pandas_type` and `numpy_type` that pandas recorded for each column.

    Parquet stores numeric categories and nullable dtypes as plain numbers.
    """
    try:
        columns = (schema.pandas_metadata or {}).get("columns", [])
        return {column["field_name"]: (column["pandas_type"], column.get("numpy_type")) for column in columns}
    except ValueError, TypeError, KeyError, AttributeError, RecursionError:
        return {}

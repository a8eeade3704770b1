"""Reading one table from several files. Parts are concatenated before type inference.

The Hive scanners of polars and pyarrow are not used: they take one format and dialect, and no archive.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from functree.core.archives import Members, Unpacker
from functree.core.errors import InputError, Notice
from functree.core.names import format_list, quote_text
from functree.tables.blocks import is_text
from functree.tables.raw_table import (
    NoRowsError,
    ParseContext,
    RawTable,
    build_keyed_frame,
    make_row_numbers,
    make_unreadable_error,
    trim_strings,
)
from functree_common.columns import SourceType
from functree_common.files import filter_data_files

_HIVE_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_BINARY_SUFFIX = re.compile(
    r"\.(parquet|parq|pq|arrows?|feather|ipc|xlsx?|gz|bz2|xz|zstd?|lz4|zip|tar)$", re.IGNORECASE
)
"""Formats that have a header even without rows, so that a zero-byte file is truncated."""


def read_parts(
    members: Members, unpacker: Unpacker, read_file: Callable[[Path, ParseContext], RawTable], context: ParseContext
) -> RawTable:
    """Read the files in ``members`` with ``read_file``, and concatenate them into one raw table.

    Directories such as `year=2026` add columns. Later parts use the first part's header and
    delimiter settings.
    """
    files, parts, row_count, total_bytes = filter_data_files(members), {}, 0, 0
    shared_context, notices = context, dict[tuple[str, tuple[str, ...]], Notice]()
    empty_files = [name for name, path in files.items() if not path.stat().st_size]
    _check_not_truncated([name for name in empty_files if _BINARY_SUFFIX.search(name)])
    for name, path in files.items():
        try:
            if not isinstance(file := unpacker.unpack(path), Path):
                if len(inner_files := filter_data_files(file)) != 1:
                    raise make_unreadable_error("It is a nested archive of several files.")
                (file,) = inner_files.values()
            context.limits.check_bytes(total_bytes := total_bytes + file.stat().st_size)
            parts[name] = part = read_file(file, part_context := replace(shared_context, notices=[]))
        except InputError as error:
            if len(files) == 1:
                raise
            if isinstance(error, NoRowsError):
                continue
            error.args = (f"In the part {quote_text(name)}: {error}",)
            raise
        context.limits.check_shape(row_count := row_count + part.frame.height, part.frame.width)
        for notice in part_context.notices:
            message = f"In the part {quote_text(name)}: " * (len(files) > 1) + notice.message
            notices.setdefault((notice.code, notice.features), replace(notice, message=message))
        if shared_context is context and part.delimiter:
            has_header = part_context.header != "absent" and context.options.header is not False
            detected_options = {"header": has_header, "delimiter": part.delimiter}
            shared_context = replace(context, options=context.options.model_copy(update=detected_options))
        context.header = part_context.header if len(parts) == 1 else context.header
    if not parts:
        raise NoRowsError("No file in the directory or the archive has any rows.")
    if any(part.has_declared_types for part in parts.values()):
        _check_not_truncated(empty_files)
    context.notices += notices.values()
    if shared_context.options.header is False:
        keys = sorted({key for part in parts.values() for key in part.names}, key=int)
        parts = {name: _align_columns_by_position(part, keys) for name, part in parts.items()}
    return _concat_parts({name: _add_partition_columns(part, name) for name, part in parts.items()})


def _check_not_truncated(empty_files: list[str]) -> None:
    """Raise ``InputError`` if there are any ``empty_files``."""
    if empty_files:
        raise make_unreadable_error(
            f"The table has parts of zero bytes, so a write or a copy failed and rows may be "
            f"missing: {format_list(empty_files)}. Write them again, or delete them."
        )


def _align_columns_by_position(part: RawTable, keys: list[str]) -> RawTable:
    """Give the headerless ``part`` all ``keys``, restoring the empty columns that were dropped from it."""
    null_columns = (pl.lit(None, pl.String).alias(key) for key in keys if key not in part.names)
    names = {key: f"column_{column_number}" for column_number, key in enumerate(keys, 1)}
    return replace(part, frame=part.frame.with_columns(null_columns), names=names)


def _add_partition_columns(part: RawTable, name: str) -> RawTable:
    """Add a column to ``part`` for each key=value directory in ``name``, unless the file has that column."""
    segments = (directory.split("=", 1) for directory in name.split("/")[:-1] if "=" in directory[1:])
    values = {unquote(key): None if text == _HIVE_NULL_PARTITION else unquote(text) for key, text in segments}
    names = {f"={key}": key for key in values if key not in part.names.values()}
    partition_columns = (pl.lit(values[name], pl.String).alias(key) for key, name in names.items())
    return replace(part, frame=part.frame.with_columns(partition_columns), names=part.names | names)


def _concat_parts(parts: dict[str, RawTable]) -> RawTable:
    """Concatenate ``parts`` by column name. Raise ``InputError`` if their columns or formats differ."""
    (first_name, first_part), *_ = parts.items()
    names, keys = list(first_part.names.values()), {}
    for name, part in parts.items():
        keys[name] = {column: key for key, column in part.names.items()}
        mismatches = {"lacks": [column for column in names if column not in keys[name]]}
        mismatches["has"] = sorted(keys[name].keys() - set(names))
        if differences := [f"{verb} {format_list(columns)}" for verb, columns in mismatches.items() if columns]:
            raise make_unreadable_error(
                f"The parts have different columns: compared with {quote_text(first_name)}, "
                f"{quote_text(name)} {' and '.join(differences)}."
            )
        if part.has_declared_types != first_part.has_declared_types:
            raise make_unreadable_error(f"The parts {quote_text(first_name)} and {quote_text(name)} differ in format.")
    columns, untrimmed, native_number_keys, categorical, orders = [], {}, set(), set(), {}
    partition_keys, utc_offsets = set[str](), {}
    for key, column in zip(map(str, range(len(names))), names, strict=True):
        sources = {name: (part, keys[name][column]) for name, part in parts.items()}
        series = {name: part.frame.get_column(part_key) for name, (part, part_key) in sources.items()}
        columns.append(_concat_column(column, series, first_part.has_declared_types))
        if all(part_key[0] == "=" for _, part_key in sources.values()):
            partition_keys.add(key)
            untrimmed[key] = columns[-1].replace("", None).alias(key)
            columns[-1] = trim_strings(columns[-1].to_frame()).to_series()
        if any(part_key in part.untrimmed for part, part_key in sources.values()):
            untrimmed[key] = pl.concat([part.get_untrimmed_text(part_key) for part, part_key in sources.values()])
        if any(part_key in part.utc_offsets for part, part_key in sources.values()):
            utc_offsets[key] = pl.concat([_get_utc_offsets(part, part_key) for part, part_key in sources.values()])
        native_number_keys |= {key for part, part_key in sources.values() if part_key in part.native_number_keys}
        categorical |= {key for part, part_key in sources.values() if part_key in part.categorical}
        if order := [level for part, part_key in sources.values() for level in part.orders.get(part_key, ())]:
            orders[key] = tuple(dict.fromkeys(order))
    return replace(
        first_part,
        frame=build_keyed_frame(columns),
        names={str(key): name for key, name in enumerate(names)},
        row_numbers=first_part.row_numbers if len(parts) == 1 else make_row_numbers(len(columns[0])),
        row_unit=first_part.row_unit if len(parts) == 1 else "row",
        field_counts=None,
        untrimmed=untrimmed,
        native_number_keys=frozenset(native_number_keys),
        categorical=frozenset(categorical),
        orders=orders,
        partition_keys=frozenset(partition_keys),
        utc_offsets=utc_offsets,
        source_types=_merge_source_types(list(parts.values()), names),
    )


def _get_utc_offsets(part: RawTable, key: str) -> pl.Series:
    return part.utc_offsets.get(key, pl.zeros(part.frame.height, pl.Int32, eager=True))


def _merge_source_types(parts: list[RawTable], names: list[str]) -> dict[str, SourceType]:
    """Return by key the types of the columns whose dtype is the same in all ``parts``."""
    by_name = [{name: part.source_types.get(key) for key, name in part.names.items()} for part in parts]
    merged = {}
    for index, name in enumerate(names):
        sources = [source for types in by_name if (source := types[name])]
        if len({source.dtype for source in sources}) == 1:
            missing = sorted({kind for source in sources for kind in source.missing})
            merged[str(index)] = sources[0]._replace(missing=missing)
    return merged


def _concat_column(column_name: str, series: dict[str, pl.Series], is_declared: bool) -> pl.Series:
    """Concatenate the ``series`` of one column in a common dtype.

    Integers combine with floats, and an all-null part may have any dtype.
    """
    non_null_dtypes = {name: values.dtype for name, values in series.items() if values.count()}
    dtypes = {name: pl.String() if is_text(dtype) else dtype for name, dtype in non_null_dtypes.items()}
    (first_name, dtype), *other_dtypes = dtypes.items() or [("", pl.String())]
    for name, other_dtype in other_dtypes:
        if other_dtype != dtype and other_dtype.is_numeric() and dtype.is_numeric():
            dtype = pl.Float64()
        elif other_dtype != dtype and is_declared:
            raise make_unreadable_error(
                f"The column {quote_text(column_name)} is of type {dtypes[first_name]} in the part "
                f"{quote_text(first_name)}, and {other_dtype} in {quote_text(name)}."
            )
        elif other_dtype != dtype:
            dtype = pl.String()
    return pl.concat([values.cast(dtype).alias("cells") for values in series.values()])

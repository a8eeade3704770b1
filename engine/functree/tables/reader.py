"""Entry points that read a file, frame or JSON value: decompress, split, name columns, infer types."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import pyarrow as pa

from functree.core.archives import Unpacker
from functree.core.features import Feature
from functree.core.names import find_matching_names
from functree.schemas.read_options import ReadOptions
from functree.tables.arff import is_arff, read_arff
from functree.tables.category_matching import rematch_categories
from functree.tables.columnar import convert_arrow_table, iter_parquet_parts, read_columnar
from functree.tables.columns import build_typed_table
from functree.tables.delimited import read_delimited
from functree.tables.formats import WORKBOOK_MEMBER, detect_format
from functree.tables.headers import normalize_column_names
from functree.tables.json_parser import has_json_prefix
from functree.tables.json_tables import convert_json_value, read_json
from functree.tables.layout import extract_table
from functree.tables.limits import Limits
from functree.tables.parts import read_parts
from functree.tables.raw_table import (
    NoRowsError,
    ParseContext,
    RawTable,
    build_keyed_frame,
    make_row_numbers,
    make_unreadable_error,
)
from functree.tables.table import Table
from functree.tables.text import transcode_file
from functree.tables.workbooks import read_workbook
from functree_common.files import Files, fetch_table, find_files
from functree_common.table_formats import check_parent_directories


def read_table(
    path: Files,
    options: ReadOptions | None = None,
    limits: Limits | None = None,
    *,
    features: Sequence[Feature] = (),
    passthrough_columns: Sequence[str] = (),
    scratch: Path | None = None,
) -> Table:
    """Read ``path``: a file of any supported format, or a directory, glob, list or archive of parts.

    A column that matches one of a fitted model's ``features`` takes its name and type, so that a
    single row is read like the training table. Temporary files are written under
    ``scratch``, by default the system's temporary directory.
    """
    context = ParseContext(options or ReadOptions(), limits or Limits(), features, passthrough_columns)
    with (
        fetch_table(path, context.limits.check_bytes, scratch) as local_path,
        TemporaryDirectory(prefix="functree-table-", dir=scratch) as directory,
    ):
        unpacker = Unpacker(
            Path(directory), context.limits.check_bytes, make_unreadable_error, marker_member=WORKBOOK_MEMBER
        )
        files = find_files(local_path)
        files = unpacker.unpack(files) if isinstance(files, Path) else files
        read_file = partial(_read_raw_table, Path(directory))
        if isinstance(files, Path):
            return build_typed_table(read_file(files, context), context)
        return build_typed_table(read_parts(files, unpacker, read_file, context), context)


def read_parquet_parts(path: Path, context: ParseContext, max_rows: int) -> Iterator[tuple[Table, int]]:
    """Yield tables of up to ``max_rows`` rows, each within the limits, with the file's row count."""
    check_parent_directories([path])
    for part, total_rows in iter_parquet_parts(path, max_rows):
        part_context = replace(context, notices=[])
        yield _build_table(convert_arrow_table(part, part_context), part_context), total_rows


def read_json_table(
    value: Any,
    options: ReadOptions | None = None,
    limits: Limits | None = None,
    *,
    features: Sequence[Feature] = (),
    passthrough_columns: Sequence[str] = (),
) -> Table:
    """Read the parsed JSON ``value`` by the same rules as ``read_table``."""
    context = ParseContext(options or ReadOptions(), limits or Limits(), features, passthrough_columns)
    return _build_table(convert_json_value(value, context), context)


def read_arrow_table(
    arrow_table: pa.Table,
    options: ReadOptions | None = None,
    *,
    features: Sequence[Feature] = (),
    passthrough_columns: Sequence[str] = (),
) -> Table:
    """Read the in-memory ``arrow_table`` like a Parquet file, without size limits."""
    limits = Limits(*(sys.maxsize for _ in fields(Limits)))
    context = ParseContext(options or ReadOptions(), limits, features, passthrough_columns)
    return _build_table(convert_arrow_table(arrow_table, context), context)


def conform_table(
    table: Table,
    features: Sequence[Feature],
    options: ReadOptions | None = None,
    passthrough_columns: Sequence[str] = (),
) -> Table:
    """Convert ``table``, which was read without a model, to the names and types of ``features``."""
    column_names = list(table.original_text)
    levels = {
        name: [feature.levels]
        for feature in features
        if feature.levels
        for name in find_matching_names(feature.name, column_names)
    }
    frame = build_keyed_frame(rematch_categories(table, levels).frame)
    names = dict(zip(frame.columns, table.frame.columns, strict=True))
    offsets = {key: table.utc_offsets[name] for key, name in names.items() if name in table.utc_offsets}
    row_numbers = make_row_numbers(frame.height)
    raw_table = RawTable(frame, row_numbers, names=names, has_declared_types=True, utc_offsets=offsets)
    context = ParseContext(options or table.read_options, Limits(), features, passthrough_columns)
    return build_typed_table(raw_table, context)


def _read_raw_table(scratch_directory: Path, path: Path, context: ParseContext) -> RawTable:
    """Read the decompressed file ``path`` into a raw table with column names."""
    with TemporaryDirectory(dir=scratch_directory) as directory:
        return _assign_column_names(_parse_file(path, Path(directory), context), context)


def _parse_file(path: Path, scratch_directory: Path, context: ParseContext) -> RawTable:
    """Detect the format of ``path``, and parse it with the matching reader."""
    if (format := detect_format(path)) in ("xls", "xlsx"):
        return read_workbook(path, format, scratch_directory, context)
    if format != "text":
        return read_columnar(path, format == "parquet", context)
    text = transcode_file(path, scratch_directory / "text", context)
    if not text.line_count:
        raise NoRowsError("The file is empty.")
    if context.options.delimiter is None and is_arff(text):
        return read_arff(text, context)
    is_json = context.options.delimiter is None and has_json_prefix(text.read_prefix(4096))
    return read_json(text, context) if is_json else read_delimited(text, context)


def _build_table(raw_table: RawTable, context: ParseContext) -> Table:
    """Name the columns of ``raw_table`` and infer their types."""
    return build_typed_table(_assign_column_names(raw_table, context), context)


def _assign_column_names(raw_table: RawTable, context: ParseContext) -> RawTable:
    """Detect the header of ``raw_table`` if necessary, check its shape, and normalize its names."""
    if not raw_table.names:
        raw_table = extract_table(raw_table, context)
    if raw_table.frame.is_empty():
        raise NoRowsError(
            "The table has column names but no rows. If its only row is data, set the read option `header` to false."
        )
    context.limits.check_shape(*raw_table.frame.shape)
    return normalize_column_names(raw_table, context)

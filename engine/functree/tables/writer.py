"""Streaming serialization of a frame as CSV, Parquet or JSON."""

import io
import json
import math
from collections.abc import Iterator
from itertools import chain
from typing import Any, Literal

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet

from functree.tables.raw_table import build_keyed_frame

TableFormat = Literal["csv", "parquet", "json"]
MEDIA_TYPES: dict[TableFormat, str] = {
    "csv": "text/csv; charset=utf-8",
    "parquet": "application/vnd.apache.parquet",
    "json": "application/json",
}

_FORMULA_PREFIX = r"^(\s*[=+\-@＝＋－＠]|[\t\r\n])"  # noqa: RUF001
_DATETIME_FORMAT = "%Y-%m-%dT%H:%M:%S%.f"
_TIME_FORMAT = "%H:%M:%S%.f"
_CELL_BYTES = 8
_SLICE_BYTES: dict[TableFormat, int] = {"csv": 2**21, "json": 2**19, "parquet": 2**25}
"""JSON passes through Python objects. In Parquet a slice is a row group."""
_INFINITIES = {math.inf: "Infinity", -math.inf: "-Infinity"}


def write_table(frame: pl.DataFrame, format: TableFormat, spreadsheet_safe: bool = False) -> bytes:
    """Serialize ``frame`` in ``format``. See ``write_chunks`` for ``spreadsheet_safe``."""
    return b"".join(write_chunks(frame, format, spreadsheet_safe))


def write_chunks(frame: pl.DataFrame, format: TableFormat, spreadsheet_safe: bool = False) -> Iterator[bytes]:
    """Serialize ``frame`` in bounded memory. Values are exact, except in ``spreadsheet_safe`` CSV.

    That form prefixes an apostrophe to text that would run as a formula, and declares the encoding
    with a byte-order mark.
    """
    return write_parts(iter([frame]), format, spreadsheet_safe)


def write_parts(frames: Iterator[pl.DataFrame], format: TableFormat, spreadsheet_safe: bool = False) -> Iterator[bytes]:
    """Serialize one or more ``frames`` with the same columns, like ``write_chunks``."""
    frame, slice_bytes = next(frames), _SLICE_BYTES[format]
    parts = map(build_keyed_frame, chain([frame], frames))
    slices = chain.from_iterable(_iter_slices(part, slice_bytes) for part in parts)
    if format == "parquet":
        return _write_parquet(frame.columns, slices)
    if format == "json":
        return _write_json(frame.columns, slices)
    return _write_csv(frame.columns, slices, spreadsheet_safe)


def _iter_slices(frame: pl.DataFrame, slice_bytes: int) -> Iterator[pl.DataFrame]:
    """Yield slices of ``frame`` of about ``slice_bytes``, counting every occurrence of a string."""
    for block in frame.iter_slices(max(1, slice_bytes // (_CELL_BYTES * frame.width))):
        text_lengths = (column.str.len_bytes().fill_null(0) for column in block if column.dtype == pl.String)
        lengths = sum((column_lengths.to_numpy() for column_lengths in text_lengths), np.zeros(block.height, np.int64))
        starts = np.unique(np.cumsum(lengths) // slice_bytes, return_index=True)[1].tolist()
        for start, end in zip(starts, [*starts[1:], block.height], strict=True):
            yield block[start:end]
    if frame.is_empty():
        yield frame


def _write_parquet(names: list[str], slices: Iterator[pl.DataFrame]) -> Iterator[bytes]:
    """Yield the bytes of a Parquet file with one row group for each of ``slices``."""
    tables = (part.to_arrow().rename_columns(names) for part in slices)
    table, sink = next(tables), _DrainableBuffer()
    # Dictionary encoding does not help floats, and attempting it takes most of the time.
    dictionary_columns = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    options = {"compression": "zstd", "use_dictionary": dictionary_columns}
    with pyarrow.parquet.ParquetWriter(sink, table.schema, **options) as writer:
        writer.write_table(table)
        for table in tables:
            yield sink.drain()
            writer.write_table(table)
    yield sink.drain()


class _DrainableBuffer(io.BytesIO):
    """An output buffer that can be emptied between writes. Arrow tracks the file position itself."""

    def drain(self) -> bytes:
        """Return the buffered bytes and clear the buffer."""
        content = self.getvalue()
        self.seek(0)
        self.truncate()
        return content


def _write_csv(names: list[str], slices: Iterator[pl.DataFrame], spreadsheet_safe: bool) -> Iterator[bytes]:
    """Yield the CSV header ``names``, then the bytes of each of ``slices``."""

    def encode_slice(part: pl.DataFrame, is_header: bool = False) -> bytes:
        if spreadsheet_safe:
            part = part.with_columns(pl.col(pl.String).str.replace(_FORMULA_PREFIX, "'${1}"))
        buffer = io.BytesIO()
        part.write_csv(
            buffer,
            include_header=False,
            include_bom=spreadsheet_safe and is_header,
            # Readers skip an empty line, which would shift the rows below it.
            null_value='""' if part.width == 1 else "",
            datetime_format=_DATETIME_FORMAT,
            time_format=_TIME_FORMAT,
        )
        return buffer.getvalue()

    yield encode_slice(pl.DataFrame([names], orient="row"), is_header=True)
    yield from map(encode_slice, slices)


def _write_json(names: list[str], slices: Iterator[pl.DataFrame]) -> Iterator[bytes]:
    """Yield the bytes of a JSON object with the keys ``columns`` and ``data``."""
    yield f'{{"columns":{json.dumps(names)},"data":['.encode()
    for index, part in enumerate(slices):
        rows = list(zip(*map(to_json_values, part), strict=True))
        text = json.dumps(rows, separators=(",", ":"), allow_nan=False)[1:-1]
        yield (b"," if index else b"") + text.encode()
    yield b"]}"


def to_json_values(column: pl.Series) -> list[Any]:
    """Return ``column`` as JSON values. Infinities become strings that number parsers accept."""
    if column.dtype.is_temporal():
        time_format = {pl.Datetime: _DATETIME_FORMAT, pl.Time: _TIME_FORMAT}.get(column.dtype.base_type())
        column = column.dt.to_string(time_format)
    values = column.to_list()
    if column.dtype.is_float() and column.is_infinite().any():
        return [_INFINITIES.get(value, value) for value in values]
    return values

"""Conversion of Python values from JSON or a workbook to columns."""

from collections.abc import Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass, field, replace
from datetime import timedelta
from itertools import batched, islice
from typing import Any

import polars as pl

from functree.tables.blocks import build_raw_table
from functree.tables.lazy_json import LazyList
from functree.tables.raw_table import RawTable, build_keyed_frame, make_unreadable_error

_BATCH_ROWS = 20_000
_BATCH_CELLS = 1_000_000
_MAX_EXACT_FLOAT_INTEGER = 2**53


@dataclass
class ColumnBuilder:
    """Accumulates batches of values. The column is typed if all values agree, otherwise it is text."""

    chunks: list[pl.Series] = field(default_factory=list)
    value_types: set[type] = field(default_factory=set)
    row_count: int = 0

    @property
    def is_nested(self) -> bool:
        return not self.value_types.isdisjoint((list, dict, LazyList))

    def extend(self, values: Sequence[Any]) -> None:
        value_types = set(map(type, values)) - {type(None)}
        self.value_types |= value_types
        self.row_count += len(values)
        if not self.is_nested:
            self.chunks.append(_build_series(values, value_types))

    def to_series(self) -> pl.Series:
        """Concatenate the batches in their common dtype, or as text if they have none."""
        dtypes = {chunk.dtype for chunk in self.chunks if chunk.count()}
        if dtypes == {pl.Int64(), pl.Float64()}:
            dtypes = {pl.Float64()}
        if len(dtypes) == 1:
            return pl.concat([chunk.cast(*dtypes) for chunk in self.chunks], rechunk=False)
        texts = [_build_text_series(chunk.to_list()) for chunk in self.chunks]
        return pl.concat(texts, rechunk=False) if texts else _build_text_series([])


def iter_value_batches(values: Iterable[Any]) -> Iterator[list[Any]]:
    return map(list, batched(values, _BATCH_CELLS, strict=False))


def build_text_sheet(rows: Iterable[Sequence[Any]], first_row_number: int = 1) -> RawTable:
    """Build a raw table from equally long ``rows``, formatted as the text of a CSV file."""
    native_number_keys: set[str] = set()

    def build_block(batch: list[Sequence[Any]]) -> pl.DataFrame:
        columns = list(zip(*batch, strict=True))
        native_number_keys.update(str(key) for key, cells in enumerate(columns) if any(map(_is_fractional, cells)))
        return build_keyed_frame(map(_build_text_series, columns))

    raw_table = build_raw_table(map(build_block, iter_row_batches(rows)), first_row_number)
    return replace(raw_table, native_number_keys=frozenset(native_number_keys))


def iter_row_batches(rows: Iterable[Any]) -> Iterator[list[Any]]:
    """Yield batches of ``rows`` (lists or records), smaller if a batch's first row is wide."""
    iterator = iter(rows)
    for first_row in iterator:
        width = len(first_row) if isinstance(first_row, Sized) else 1
        batch_size = min(_BATCH_ROWS, _BATCH_CELLS // max(1, width))
        yield [first_row, *islice(iterator, batch_size)]


def _build_series(values: Sequence[Any], value_types: set[type]) -> pl.Series:
    """Build a Boolean, Int64 or Float64 series if ``value_types`` allows it, otherwise a String series."""
    try:
        if value_types == {bool}:
            return pl.Series(values, dtype=pl.Boolean)
        if value_types == {int}:
            return pl.Series(values, dtype=pl.Int64)
        if value_types and value_types <= {int, float}:
            return pl.Series(values, dtype=pl.Float64)
    except OverflowError, TypeError:
        pass  # Integers beyond 64 bits go through text inference.
    return _build_text_series(values)


def _is_fractional(value: Any) -> bool:
    return isinstance(value, float) and not value.is_integer()


def _build_text_series(values: Sequence[Any]) -> pl.Series:
    texts = [value if value is None or type(value) is str else _format_value(value) for value in values]
    return pl.Series(texts, dtype=pl.String)


def _format_value(value: Any) -> str | None:
    """Format the scalar ``value`` as CSV text, with None for NaN and seconds for a duration."""
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        if value != value:
            return None
        return str(int(value) if value.is_integer() and abs(value) < _MAX_EXACT_FLOAT_INTEGER else value)
    if isinstance(value, list | dict | LazyList):
        raise make_unreadable_error("A row holds a list or an object, but only scalars are supported.")
    return str(value)

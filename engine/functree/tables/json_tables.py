"""Conversion of the supported JSON table layouts to raw tables."""

from array import array
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice, repeat
from typing import Any

import numpy as np
import polars as pl

from functree.core.names import format_list, quote_text
from functree.tables.json_parser import iter_json_documents
from functree.tables.lazy_json import LazyList
from functree.tables.raw_table import (
    ParseContext,
    RawTable,
    build_keyed_frame,
    make_row_numbers,
    make_unreadable_error,
    report_skipped_columns,
    trim_strings,
)
from functree.tables.text import TextFile
from functree.tables.values import ColumnBuilder, build_text_sheet, iter_row_batches, iter_value_batches
from functree_common.frames import MAX_SMALL_BATCH_ROWS, Records

_LAYOUT_HINT = (
    'A table in JSON is {"columns": [...], "data": [[...]]}, a list of records, or a mapping of column to values.'
)
_ROW_TYPE_MESSAGE = f'Each row of "data" must be a list. {_LAYOUT_HINT}'
_LIST_TYPES = (list, LazyList)


def read_json(text: TextFile, context: ParseContext) -> RawTable:
    """Read the JSON or JSON Lines file ``text`` into a raw table."""
    context.limits.check_json_bytes(text.path.stat().st_size - 2)
    documents = iter_json_documents(text.path.read_bytes(), context.limits)
    first_documents = list(islice(documents, 2))
    if len(first_documents) == 1:
        return convert_json_value(first_documents[0][1], context)
    line_numbers = array("q")

    def iter_values() -> Iterator[Any]:
        for line_number, value in chain(first_documents, documents):
            line_numbers.append(line_number)
            yield value

    with _reject_lone_surrogates():
        raw_table = _convert_list(iter_values(), context)
    return replace(raw_table, row_numbers=pl.Series(np.array(line_numbers)), row_unit="line")


def convert_json_value(value: Any, context: ParseContext) -> RawTable:
    """Convert the parsed JSON ``value`` to a raw table. A list of lists still needs header detection."""
    if not value or not isinstance(value, (*_LIST_TYPES, dict)):
        raise make_unreadable_error(f"The JSON holds no rows. {_LAYOUT_HINT}")
    with _reject_lone_surrogates():
        return _convert_dict(value, context) if isinstance(value, dict) else _convert_list(value, context)


def extract_json_records(value: Any) -> Records | None:
    """Return ``value`` as records if it has few rows of scalars in a simple layout, otherwise None."""
    if isinstance(value, dict) and value.keys() == {"columns", "data"}:
        names, rows = value["columns"], value["data"]
        if not (type(names) is type(rows) is list and len(rows) <= MAX_SMALL_BATCH_ROWS):
            return None
        if not all(type(name) is str for name in names) or len(set(names)) < len(names):
            return None
        if not all(type(row) is list and len(row) == len(names) for row in rows):
            return None
        value = [dict(zip(names, row, strict=True)) for row in rows]
    rows = [value] if isinstance(value, dict) else value
    if type(rows) is list and len(rows) <= MAX_SMALL_BATCH_ROWS and all(type(row) is dict for row in rows):
        return rows if all(map(_is_simple_scalar, chain.from_iterable(map(dict.values, rows)))) else None
    return None


def _is_simple_scalar(cell: Any) -> bool:
    """Return True if ``cell`` is a printable string or another scalar."""
    return cell.isprintable() if type(cell) is str else not isinstance(cell, (dict, *_LIST_TYPES))


@contextmanager
def _reject_lone_surrogates() -> Iterator[None]:
    try:
        yield
    except UnicodeEncodeError as error:
        raise make_unreadable_error("The JSON contains an unpaired surrogate, which is not valid Unicode.") from error


def _convert_list(items: Iterable[Any], context: ParseContext) -> RawTable:
    """Convert ``items`` (records, lists or scalars) to a raw table in a single pass."""
    iterator = iter(items)
    first_item = next(iterator)
    rows = _validate_row_kinds(chain([first_item], iterator), _get_row_kind(first_item))
    if isinstance(first_item, dict):
        return _convert_records(rows, context)
    if isinstance(first_item, _LIST_TYPES):
        return build_text_sheet(_validate_row_widths(rows, len(list(first_item)), context))
    return _assemble_raw_table(["column_1"], [_build_column(rows, context)], context)


def _get_row_kind(row: Any) -> str:
    return "record" if isinstance(row, dict) else "list" if isinstance(row, _LIST_TYPES) else "value"


def _validate_row_kinds(rows: Iterable[Any], expected_kind: str) -> Iterator[Any]:
    """Yield ``rows``. Raise ``InputError`` at one that is not of ``expected_kind``."""
    for row_number, row in enumerate(rows, 1):
        if _get_row_kind(row) != expected_kind:
            raise make_unreadable_error(f"Row {row_number} has a different JSON type than row 1. {_LAYOUT_HINT}")
        yield row


def _convert_records(records: Iterable[dict[str, Any]], context: ParseContext) -> RawTable:
    """Convert ``records`` to a raw table, with null for absent keys."""
    columns: dict[str, ColumnBuilder] = {}
    row_count = 0
    for batch in iter_row_batches(records):
        new_names = [name for name in dict.fromkeys(chain.from_iterable(batch)) if name not in columns]
        context.limits.check_shape(row_count + len(batch), len(columns) + len(new_names))
        for name in new_names:
            columns[name] = _build_column(repeat(None, row_count), context)
        for name, column in columns.items():
            column.extend([row.get(name) for row in batch])
        row_count += len(batch)
    return _assemble_raw_table(list(columns), list(columns.values()), context)


def _convert_dict(value: dict[str, Any], context: ParseContext) -> RawTable:
    """Detect the layout of the JSON object ``value``, and convert it to a raw table."""
    data, names = value.get("data"), value.get("columns")
    if isinstance(names, _LIST_TYPES) and isinstance(data, _LIST_TYPES):
        if not data or _is_list_of(_LIST_TYPES, data):
            return _convert_split_layout(list(names), data, context)
        if not _is_list_of(dict, data) and _count_items(names) != _count_items(data):
            raise make_unreadable_error(_ROW_TYPE_MESSAGE)
    record_lists = [member for member in value.values() if _is_list_of(dict, member)]
    if len(record_lists) == 1:
        return _convert_list(record_lists[0], context)
    members = list(value.values())
    if len(members) == 1 and isinstance(data, dict) and data:
        return _convert_dict(data, context)
    if len(members) == 1 and _is_list_of(_LIST_TYPES, members[0]):
        return _convert_list(members[0], context)
    if all(isinstance(member, _LIST_TYPES) for member in members):
        context.limits.check_shape(0, len(members))
        columns = [_build_column(member, context, len(members)) for member in members]
        return _assemble_raw_table(list(value), columns, context)
    if all(isinstance(member, dict) for member in members):
        return _convert_indexed_layout(value, context)
    if list_keys := [name for name, member in value.items() if isinstance(member, _LIST_TYPES)]:
        raise make_unreadable_error(f"Only {format_list(list_keys)} of the JSON's keys hold a list. {_LAYOUT_HINT}")
    return _convert_list([value], context)


def _is_list_of(item_type: Any, value: Any) -> bool:
    """Return True if ``value`` is a list whose first item is an ``item_type``."""
    return isinstance(value, _LIST_TYPES) and isinstance(next(iter(value), None), item_type)


def _count_items(items: Iterable[Any]) -> int:
    return sum(1 for _ in items)


def _convert_split_layout(names: list[Any], rows: Iterable[Any], context: ParseContext) -> RawTable:
    """Convert the column ``names`` and ``rows`` of pandas' split layout to a raw table."""
    if not all(isinstance(name, str | int | float) for name in names):
        raise make_unreadable_error(f'Each of "columns" must be a name. {_LAYOUT_HINT}')
    context.limits.check_shape(0, len(names))
    columns = [ColumnBuilder() for _ in names]
    for batch in iter_row_batches(_validate_row_widths(rows, len(names), context)):
        for column, values in zip(columns, zip(*batch, strict=True), strict=True):
            column.extend(values)
    return _assemble_raw_table([str(name) for name in names], columns, context)


def _convert_indexed_layout(value: dict[str, dict[str, Any]], context: ParseContext) -> RawTable:
    """Convert pandas' default layout, ``{column: {label: value}}``, or its transpose."""
    labels = list(dict.fromkeys(chain.from_iterable(value.values())))
    if all(map(str.isdigit, value)) and not all(map(str.isdigit, labels)):
        return _convert_list(value.values(), context)
    context.limits.check_shape(len(labels), len(value))
    columns = [_build_column(map(cells.get, labels), context) for cells in value.values()]
    if not all(map(str.isdigit, labels)):
        context.add_warning(
            "json_shape_guessed",
            "The outer keys of the JSON were read as columns, and the inner keys as rows. If they are not, write a "
            "list of records.",
        )
    return _assemble_raw_table(list(value), columns, context)


def _validate_row_widths(rows: Iterable[Any], width: int, context: ParseContext) -> Iterator[list[Any]]:
    """Yield ``rows`` as lists. Raise ``InputError`` at one that does not have ``width`` values."""
    row_number = 0
    for batch in iter_row_batches(rows):
        context.limits.check_shape(row_number + len(batch), width)
        for item in batch:
            row_number, row = row_number + 1, list(item) if isinstance(item, LazyList) else item
            if not isinstance(row, list):
                raise make_unreadable_error(_ROW_TYPE_MESSAGE)
            if len(row) != width:
                detail = f"Row {row_number} has {len(row)} values, but there are {width} columns."
                raise make_unreadable_error(detail)
            yield row


def _build_column(values: Iterable[Any], context: ParseContext, width: int = 1) -> ColumnBuilder:
    """Collect ``values`` into a column, checking the limits for a table of ``width`` columns."""
    column = ColumnBuilder()
    for batch in iter_value_batches(values):
        context.limits.check_shape(column.row_count + len(batch), width)
        column.extend(batch)
    return column


def _assemble_raw_table(names: list[str], columns: list[ColumnBuilder], context: ParseContext) -> RawTable:
    """Build a raw table from ``names`` and equally long ``columns``, skipping nested columns."""
    if not names:
        raise make_unreadable_error(f"The JSON holds no columns. {_LAYOUT_HINT}")
    "".join(names).encode()  # Raises for a lone surrogate.
    row_count, named_columns = columns[0].row_count, list(zip(names, columns, strict=True))
    for name, column in named_columns:
        if column.row_count != row_count:
            raise make_unreadable_error(
                f"The column {quote_text(name)} has {column.row_count} values, "
                f"but {quote_text(names[0])} has {row_count}."
            )
    scalar_columns = [(name, column) for name, column in named_columns if not column.is_nested]
    report_skipped_columns([name for name, column in named_columns if column.is_nested], len(scalar_columns), context)
    untrimmed_frame = build_keyed_frame(column.to_series() for _, column in scalar_columns)
    frame = trim_strings(untrimmed_frame)
    float_keys = [str(key) for key, (_, column) in enumerate(scalar_columns) if float in column.value_types]
    text_columns = [column for column in untrimmed_frame if column.dtype == pl.String]
    return RawTable(
        frame,
        make_row_numbers(row_count),
        names={str(key): name for key, (name, _) in enumerate(scalar_columns)},
        native_number_keys=frozenset(float_keys),
        is_quoted=True,
        untrimmed={text.name: text for text in text_columns if not text.equals(frame[text.name])},
    )

"""Header detection and normalization of column names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import polars as pl

from functree.core.names import format_list, quote_text
from functree.tables.dates import is_temporal
from functree.tables.missing import TYPED_MISSING_TOKENS
from functree.tables.numbers import is_number
from functree.tables.raw_table import ParseContext, RawTable, select_columns

Row = Sequence[str | None]

_MAX_SAMPLE_ROWS = 30
_MAX_SAMPLE_COLUMNS = 200


def is_typed_value(cell: str) -> bool:
    """Return True if ``cell`` is a number, date or boolean, which a column name rarely is."""
    return is_number(cell) or is_temporal(cell) or cell.lower() in ("true", "false")


def count_first_row_types(rows: Sequence[Row]) -> tuple[int, int]:
    """Count the typed columns of ``rows`` whose first cell is text, and those where it is a typed value."""
    text_count = value_count = 0
    for first_cell, *other_cells in list(zip(*rows[:_MAX_SAMPLE_ROWS], strict=True))[:_MAX_SAMPLE_COLUMNS]:
        cells = [cell for cell in other_cells if cell and cell.lower() not in TYPED_MISSING_TOKENS]
        if first_cell and sum(map(is_typed_value, cells)) >= len(cells) / 2:
            value_count += is_typed_value(first_cell)
            is_text = not is_typed_value(first_cell) and first_cell.lower() not in TYPED_MISSING_TOKENS
            text_count += bool(cells) and is_text
    return text_count, value_count


def has_header(rows: Sequence[Row], location: str, context: ParseContext) -> bool:
    """Return True if the first of ``rows`` is a header. Warnings cite it as ``location``."""
    if context.options.header is not None:
        return context.options.header
    first_cells = [cell for cell in rows[0] if cell]
    feature_names = {feature.name.casefold() for feature in context.features}
    text_count, value_count = count_first_row_types(rows)
    if any(cell.casefold() in feature_names for cell in first_cells) or (text_count and not value_count):
        return True
    if not text_count and not value_count and not _is_first_row_repeated(rows):
        return True
    if text_count or (value_count and _is_numeric_header(rows)):
        context.header = "guessed"
        context.add_warning(
            "header_guessed",
            f"The cells of {location} ({format_list(first_cells[:4])}) were read as column names, although some look "
            "like values. If they are data, set the read option `header` to false.",
        )
        return True
    context.header = "absent"
    context.add_warning(
        "no_header",
        f"The cells of {location} look like data, so the columns are named column_1, column_2 and "
        "so on. If they are names, set the read option `header` to true.",
    )
    return False


def _is_first_row_repeated(rows: Sequence[Row]) -> bool:
    """Return True if most cells of the first of ``rows`` recur in their columns, as categories do."""
    other_rows = [row for row in rows[1:] if row != rows[0]]
    is_repeated = [
        any(row[index] == cell for row in other_rows) or (len(rows[0]) == 1 and rows[0] in rows[1:])
        for index, cell in enumerate(rows[0][:_MAX_SAMPLE_COLUMNS])
        if cell
    ]
    return sum(is_repeated) > len(is_repeated) / 2


def _is_numeric_header(rows: Sequence[Row]) -> bool:
    """Return True if the first of ``rows`` holds column indices, as pandas writes them, or years."""
    integer_cells = [(index, int(cell)) for index, cell in enumerate(rows[0]) if cell and _is_small_integer(cell)]
    if not integer_cells or len(integer_cells) < sum(bool(cell) and is_typed_value(cell or "") for cell in rows[0]):
        return False
    numbers = [number for _, number in integer_cells]
    body_cells = [
        row[index] or "" for row in rows[1:_MAX_SAMPLE_ROWS] for index, _ in integer_cells[:_MAX_SAMPLE_COLUMNS]
    ]
    if numbers == list(range(len(integer_cells))):
        return len(integer_cells) > 3 or not rows[0][0] or not any(map(_is_small_integer, body_cells))
    is_increasing = len(integer_cells) > 1 and all(previous < current for previous, current in pairwise(numbers))
    return is_increasing and all(map(_is_year, numbers)) and not _is_year_column(body_cells)


def _is_small_integer(cell: str) -> bool:
    return cell.isascii() and cell.isdigit() and len(cell) < 6


def _is_year(number: int) -> bool:
    return 1900 <= number <= 2100


def _is_year_column(cells: list[str]) -> bool:
    return sum(_is_small_integer(cell) and _is_year(int(cell)) for cell in cells) > len(cells) / 2


def normalize_column_names(raw_table: RawTable, context: ParseContext) -> RawTable:
    """Drop the index columns of ``raw_table``, and give every other column a unique name."""
    context.limits.check_names(raw_table.names.values())
    names = {
        key: name if raw_table.has_declared_types else _normalize_name(name) for key, name in raw_table.names.items()
    }
    is_feature = any(feature.name in ("column_1", "Unnamed: 0") for feature in context.features)
    index_keys = [] if context.options.keep_index or is_feature else _find_index_keys(raw_table, names)
    if index_keys:
        context.add_warning(
            "index_dropped",
            "An unnamed column of row labels was dropped. To keep it, set the read option `keep_index`.",
        )
    names = {key: name for key, name in names.items() if key not in index_keys}
    return replace(raw_table, frame=select_columns(raw_table.frame, names), names=_deduplicate_names(names, context))


def _normalize_name(name: str) -> str:
    return re.sub(r" ?\n ?", " ", unicodedata.normalize("NFC", name.strip()))


def _find_index_keys(raw_table: RawTable, names: dict[str, str]) -> list[str]:
    """Return the keys of the columns that hold a pandas index, unless no other column remains."""
    keys = [key for key, name in names.items() if name.startswith("__index_level_")]
    first_key = next(iter(names))
    if not raw_table.has_declared_types and names[first_key] in ("", "Unnamed: 0"):
        column = raw_table.frame.get_column(first_key)
        is_integer = column.cast(pl.String).str.contains("^[0-9]+$").all()
        if not column.has_nulls() and (is_integer or column.n_unique() == len(column)):
            keys = [first_key]
    return keys if len(keys) < len(names) else []


def _deduplicate_names(names: dict[str, str], context: ParseContext) -> dict[str, str]:
    """Return ``names`` with empty names generated and duplicates suffixed, and warn about changes."""
    used_names = set(names.values())
    occurrences: Counter[str] = Counter()
    unique_names = {}
    for key, original_name in names.items():
        name = stem = original_name or f"column_{int(key) + 1}"
        occurrences[stem] += 1
        if occurrences[stem] > 1:
            name = f"{stem}_{occurrences[stem]}"
        while name != original_name and name in used_names:
            occurrences[stem] += 1
            name = f"{stem}_{occurrences[stem]}"
        used_names.add(name)
        unique_names[key] = name
    if changed_keys := [key for key in names if unique_names[key] != names[key]]:
        example = names[changed_keys[0]]
        cause = f"repeats a name, such as {quote_text(example)}" if example else "leaves a name blank"
        new_names = [unique_names[key] for key in changed_keys]
        message = f"The header {cause}, so these names were generated: {format_list(new_names)}."
        context.add_warning("columns_renamed", message, new_names)
    return unique_names

"""Convert a table's columns to the order, encoding and types that a model expects."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import polars as pl

from functree.core.errors import InputError
from functree.core.features import Level, format_level
from functree.core.names import format_list, quote_text
from functree.preprocessing.roles import match_columns
from functree.tables.table import Table

Columns = dict[str, pl.Series]
"""Boolean, numeric or text columns, in the order in which they are sent."""
_DTYPE_DESCRIPTIONS: dict[type[pl.DataType], str] = {
    pl.Boolean: "booleans",
    pl.Int64: "whole numbers",
    pl.Float64: "numbers",
}


def build_model_inputs(
    table: Table,
    features: list[str],
    *,
    order: list[str] | None,
    codes: Mapping[str, Sequence[Level] | Mapping[str, Level]] | None,
    fill_values: Mapping[str, Level] | None,
) -> Columns:
    """Return the ``features`` columns in ``order``, as they are sent to the model.

    By column, ``codes`` replace levels and ``fill_values`` replace missing values.
    """
    names = match_columns(table, order or features, "model.columns")
    if sorted(names) != sorted(features):
        raise InputError(f"`model.columns` must list each feature once: {format_list(features)}.")
    columns = {name: _to_json_column(table.get_column(name)) for name in names}
    for name, coding in _resolve_column_mapping(table, codes, names, "model.codes").items():
        columns[name] = _apply_codes(name, columns[name], coding)
    for name, fill_value in _resolve_column_mapping(table, fill_values, names, "model.fill_missing").items():
        columns[name] = _build_series([fill_value if cell is None else cell for cell in columns[name]], name)
    return columns


def are_all_numeric(columns: Columns) -> bool:
    return all(column.dtype != pl.String for column in columns.values())


def build_infinity_hint(table: Table, names: Iterable[str]) -> str:
    """Return a hint for rejected rows: infinities are sent as `Infinity`, which is not strict JSON."""
    cells = {name: table.get_column(name) for name in names}
    infinite_names = [name for name, c in cells.items() if c.dtype.is_float() and c.is_infinite().any()]
    remedy = "the read option `missing` can name inf and -inf as missing"
    hint = f" Not every server accepts the infinities in {format_list(infinite_names)}; {remedy}."
    return hint if infinite_names else ""


def cast_column(name: str, column: pl.Series, dtype: type[pl.DataType]) -> pl.Series:
    """Cast ``column`` to ``dtype``. Reject a value that it cannot represent, instead of rounding."""
    if dtype == pl.String:
        return _cast_to_text(column)
    numbers = column if column.dtype.is_integer() else column.cast(pl.Float64, strict=False)
    result = numbers.cast(dtype, strict=False)
    is_lossy = column.is_not_null() & result.cast(numbers.dtype).ne(numbers).fill_null(True)
    if is_lossy.any():
        raise InputError(
            f"The model declares {_DTYPE_DESCRIPTIONS[dtype]} for {quote_text(name)}, which holds "
            f"{quote_text(format_level(column.filter(is_lossy)[0]))}. If it takes codes for the "
            "levels, give them in `model.codes`."
        )
    return result


def _cast_to_text(column: pl.Series) -> pl.Series:
    """Format ``column`` as Python does, without decimal points if all values are integers."""
    return _format_cells(column, format_level if column.dtype.is_float() and (column % 1 == 0).all() else str)


def _format_cells(column: pl.Series, formatter: Callable[[Any], str]) -> pl.Series:
    return pl.Series([None if cell is None else formatter(cell) for cell in column], dtype=pl.String)


def _to_json_column(column: pl.Series) -> pl.Series:
    """Convert dates and times to ISO 8601 text and NaN to null. An all-null column is numeric."""
    if column.null_count() == len(column):
        return column.cast(pl.Float64)
    if column.dtype.is_temporal():
        return _format_cells(column, lambda cell: cell.isoformat())
    return column.fill_nan(None) if column.dtype.is_float() else column


def _resolve_column_mapping(
    table: Table, mapping: Mapping[str, Any] | None, features: list[str], field: str
) -> dict[str, Any]:
    mapping = mapping or {}
    matched = dict(zip(match_columns(table, mapping, field), mapping.values(), strict=True))
    if extra_names := matched.keys() - set(features):
        raise InputError(f"{field}: {format_list(sorted(extra_names))} is not sent to the model.")
    return matched


def _apply_codes(name: str, column: pl.Series, codes: Sequence[Level] | Mapping[str, Level]) -> pl.Series:
    """Replace each level in ``column`` with its entry in ``codes``, or with its position if ``codes`` is a list."""
    if not isinstance(codes, Mapping):
        code_by_level = {format_level(level): index for index, level in enumerate(codes)}
        if len(code_by_level) < len(codes):
            raise InputError(f"`model.codes` lists a level of {quote_text(name)} twice.")
        codes = code_by_level
    levels = {level: format_level(level) for level in column.drop_nulls().unique(maintain_order=True)}
    if unmapped_levels := [text for text in levels.values() if text not in codes]:
        raise InputError(f"`model.codes` has no code for {format_list(unmapped_levels)} in {quote_text(name)}.")
    return _build_series([None if cell is None else codes[levels[cell]] for cell in column], name)


def _build_series(cells: list[Any], name: str) -> pl.Series:
    """Return ``cells`` as a series, or raise ``InputError`` if they mix text and numbers."""
    if len({isinstance(cell, str) for cell in cells if cell is not None}) > 1:
        raise InputError(
            f"With `model.codes` and `model.fill_missing`, {quote_text(name)} would hold both text "
            "and numbers. Each column must have one type."
        )
    return pl.Series(cells, strict=False)

"""Tokens that denote a missing value."""

from collections.abc import Iterable

import polars as pl

from functree.core.names import format_list
from functree.tables.raw_table import (
    ParseContext,
    RawTable,
    drop_columns,
    find_matching_keys,
    select_columns,
)

_SPREADSHEET_ERRORS = ["#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NULL!", "#NAME?", "#NV"]

TEXT_MISSING_TOKENS = (
    *("NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "Null", "?", "<NA>", "NaT", "\\N"),
    *("(null)", *_SPREADSHEET_ERRORS),
)
"""For text columns, case-sensitive: "Na", "Nan" and "None" may be categories."""

TYPED_MISSING_TOKENS = frozenset(
    {spelling.lower() for spelling in TEXT_MISSING_TOKENS}
    | {"none", "nil", "missing", "n.a.", "n.a", "-nan", "-", "--", "–", "—", "."}
)
"""For numeric, date and boolean columns, case-insensitive."""

_REGION_CODES = ["EMEA", "APAC", "APJ", "LATAM", "EUR", "ASIA", "ROW"]


def nullify_tokens(frame: pl.DataFrame, tokens: Iterable[str], ignore_case: bool = False) -> pl.DataFrame:
    """Replace the cells of ``frame`` that equal one of ``tokens`` with null."""
    cell = pl.all().str.to_lowercase() if ignore_case else pl.all()
    return frame.select(pl.when(~cell.is_in(list(tokens))).then(pl.all()).name.keep())


def nullify_missing_text(frame: pl.DataFrame, raw_table: RawTable, context: ParseContext) -> pl.DataFrame:
    """Replace the default missing tokens in the text ``frame`` with null, except NA as a category code."""
    if context.options.missing is not None:
        return frame
    affected_columns = select_columns(frame, find_matching_keys(frame, pl.all().is_in(TEXT_MISSING_TOKENS)))
    na_category_keys = [column.name for column in affected_columns if _is_na_category(column)]
    other_columns = drop_columns(affected_columns, na_category_keys)
    if names := raw_table.get_names(na_category_keys):
        context.add_warning(
            "na_kept",
            f"'NA' occurs among other codes in {format_list(names)}, so it was kept as a category. If it means "
            "missing, set the read option `missing` to NA.",
            names,
        )
    if names := raw_table.get_names(other_columns.columns):
        values = pl.concat(other_columns.get_columns())
        matched_tokens = values.filter(values.is_in(TEXT_MISSING_TOKENS)).unique().sort()
        context.add_warning(
            "missing_spellings",
            f"In the text of {format_list(names)}, {format_list(matched_tokens)} was read as missing. To choose the "
            "missing value tokens, or none, set the read option `missing`.",
            names,
        )
    na_category_columns = nullify_tokens(select_columns(frame, na_category_keys), {*TEXT_MISSING_TOKENS} - {"NA"})
    return frame.with_columns(*nullify_tokens(other_columns, TEXT_MISSING_TOKENS), *na_category_columns)


def _is_na_category(column: pl.Series) -> bool:
    """Return True if NA in ``column`` is a country code (Namibia) or a region code (North America)."""
    if not (column == "NA").any():
        return False
    other_values = column.filter(~column.is_in(TEXT_MISSING_TOKENS)).unique()
    two_letter_count = other_values.str.contains("^[A-Z]{2}$").sum()
    return two_letter_count >= max(1, len(other_values) / 2) or other_values.is_in(_REGION_CODES).any()

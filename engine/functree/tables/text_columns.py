"""Normalization of text columns, whose values are categories."""

import polars as pl

from functree.core.names import format_list, quote_text
from functree.tables.missing import nullify_missing_text
from functree.tables.raw_table import (
    ParseContext,
    RawTable,
    count_matches,
    find_matching_keys,
    select_columns,
)

_MAX_CATEGORIES = 1000


def normalize_text_columns(frame: pl.DataFrame, raw_table: RawTable, context: ParseContext) -> pl.DataFrame:
    """Normalize ``frame`` to NFC, replace missing tokens with null, and warn about similar categories.

    NFC makes precomposed accents equal to combining ones, which macOS writes.
    """
    non_ascii_keys = find_matching_keys(frame, pl.all().str.len_bytes() != pl.all().str.len_chars())
    frame = frame.with_columns(*select_columns(frame, non_ascii_keys).select(pl.all().str.normalize("NFC")))
    frame = nullify_missing_text(frame, raw_table, context)
    _warn_of_similar_categories(frame, raw_table, context)
    return frame


def _warn_of_similar_categories(frame: pl.DataFrame, raw_table: RawTable, context: ParseContext) -> None:
    """Warn about values in ``frame`` that differ only in case, Unicode form or a trailing period.

    They are not merged, because the explained model distinguishes them.
    """
    unique_counts = count_matches(frame, pl.all().n_unique())
    max_unique_count = min(_MAX_CATEGORIES, frame.height / 2)
    frame = select_columns(frame, [key for key in unique_counts if unique_counts[key] <= max_unique_count])
    folded_counts = count_matches(frame, _fold_text(pl.all().unique()).n_unique())
    keys = [key for key in folded_counts if folded_counts[key] < unique_counts[key]]
    if not keys:
        return
    values = select_columns(frame, keys[:1]).unique(maintain_order=True)
    groups = values.group_by(_fold_text(pl.first()).alias("folded"), maintain_order=True).all()
    first, second, *_ = next(group for group in groups.get_column(keys[0]) if len(group) > 1)
    context.add_warning(
        "similar_categories",
        f"In {format_list(raw_table.get_names(keys))}, values such as {quote_text(first)} and {quote_text(second)} "
        "are similar, but count as different categories. If they are the same category, make them identical.",
        raw_table.get_names(keys),
    )


def _fold_text(text: pl.Expr) -> pl.Expr:
    """Normalize ``text`` to lowercase NFKC without trailing periods."""
    return text.str.normalize("NFKC").str.to_lowercase().str.strip_chars_end(".")

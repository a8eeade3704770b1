"""Matching of a column's text to a model's category levels, overriding type inference."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import polars as pl

from functree.core.features import Level, format_level
from functree.schemas.read_options import ReadOptions
from functree.tables.missing import TEXT_MISSING_TOKENS
from functree.tables.table import Table


def match_levels(column: pl.Series, model_levels: Sequence[Level], options: ReadOptions) -> pl.Series:
    """Map ``column`` to ``model_levels``.

    An exact match is unchanged. Any other cell is trimmed, and may then match a level or a missing
    token.
    """
    levels = [format_level(level) for level in model_levels]
    is_level = column.is_in(levels).fill_null(True)
    if is_level.all():
        return column
    missing_tokens = TEXT_MISSING_TOKENS if options.missing is None else options.missing
    replacements: dict[str, str | None] = dict.fromkeys(["", *missing_tokens])
    replacements |= {level.removesuffix(".0"): level for level in levels}
    replacements |= {_normalize_text(level): level for level in levels if level.strip()}
    replacements |= {level: level for level in levels}
    stripped = column.str.strip_chars().str.normalize("NFC")
    normalized = stripped.str.normalize("NFKC")
    stripped = stripped.zip_with(stripped.is_in(list(replacements)) | ~normalized.is_in(list(replacements)), normalized)
    return column.zip_with(is_level, stripped.replace(replacements))


def restore_original_text(table: Table) -> Table:
    """Return ``table`` with the unparsed text of the columns in ``table.original_text``."""
    return _replace_columns(table, {name: _get_original_text(table, name) for name in table.original_text})


def rematch_categories(table: Table, levels: Mapping[str, Iterable[Sequence[Level]]]) -> Table:
    """Reparse each column of ``table`` with its best-matching list in ``levels``, if one matches.

    A list matches if it has text levels and shares over half of the smaller set of values with the
    column.
    """
    columns = {}
    for name in levels.keys() & table.original_text.keys():
        values = set(_get_original_text(table, name).unique().drop_nulls())
        scored_levels = [(_count_shared_levels(values, candidate), candidate) for candidate in levels[name]]
        match_count, best_levels = max(scored_levels, key=lambda pair: pair[0], default=(0, ()))
        if 2 * match_count > min(len(values), len(best_levels)):
            columns[name] = match_levels(_get_original_text(table, name), best_levels, table.read_options)
    return _replace_columns(table, columns)


def _get_original_text(table: Table, name: str) -> pl.Series:
    return table.original_text[name].alias("cells").cast(pl.String)


def _count_shared_levels(values: set[str], levels: Sequence[Level]) -> int:
    """Count the ``values`` that match one of ``levels``. Return 0 if no level is a string."""
    normalized_levels = {_normalize_text(format_level(level)) for level in levels}
    has_text = any(isinstance(level, str) for level in levels)
    return sum(_normalize_text(value) in normalized_levels for value in values) if has_text else 0


def _replace_columns(table: Table, columns: Mapping[str, pl.Series]) -> Table:
    """Replace ``columns`` in ``table``, and drop the notices that concern only those columns."""
    return replace(
        table,
        frame=pl.DataFrame([columns.get(column.name, column).alias(column.name) for column in table.frame]),
        notices=tuple(notice for notice in table.notices if not notice.features or {*notice.features} - {*columns}),
        original_text={name: text for name, text in table.original_text.items() if name not in columns},
    )


def _normalize_text(text: str) -> str:
    return unicodedata.normalize("NFKC", text.strip())

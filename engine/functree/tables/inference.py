"""Type inference for text columns: numbers, booleans, dates or categories.

Each step is one query over all the relevant columns, so that wide tables stay fast.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Literal

import polars as pl

from functree.core.names import format_list, quote_text
from functree.schemas.read_options import DecimalMark, ReadOptions
from functree.tables import numbers
from functree.tables.blocks import iter_column_groups
from functree.tables.dates import TEMPORAL_PATTERN, parse_date_columns
from functree.tables.decimal_marks import detect_decimal_marks
from functree.tables.missing import TYPED_MISSING_TOKENS, nullify_tokens
from functree.tables.raw_table import (
    ParseContext,
    RawTable,
    count_matches,
    count_non_null,
    drop_columns,
    make_unreadable_error,
    select_columns,
)
from functree.tables.text_columns import normalize_text_columns

ColumnKind = Literal["text", "numbers", "booleans", "dates"]

_MAX_COLUMNS_REPORTED = 10
_FULL_WIDTH_TO_ASCII = {chr(ord(mark) + 0xFEE0): mark for mark in "0123456789.,+-"}
"""Full-width characters, as typed on an East Asian keyboard."""
_BOOLEANS = {"true": True, "false": False}
_EXTENDED_BOOLEANS = _BOOLEANS | {"1": True, "0": False, "1.0": True, "0.0": False}


@dataclass
class _InferenceState:
    """The columns whose types are already inferred, and the inputs of the inference."""

    raw_table: RawTable
    context: ParseContext
    expected_kinds: Mapping[str, ColumnKind]
    forced_keys: Collection[str]
    columns: dict[str, pl.Series] = field(default_factory=dict)
    invalid_cells: dict[str, pl.Series] = field(default_factory=dict)
    """By key, the text of the cells that do not parse as the column's type."""
    mixed_keys: list[str] = field(default_factory=list)
    unformatted_keys: set[str] = field(default_factory=set)

    def filter_valid_columns(self, text: pl.DataFrame, parsed: pl.DataFrame, kind: ColumnKind) -> pl.DataFrame:
        """Return the columns of ``parsed`` in which few cells of ``text`` failed to parse."""
        accepted = []
        for column in parsed:
            key, source = column.name, text.get_column(column.name)
            if column.null_count() > source.null_count():
                invalid_cells = source.set(column.is_not_null(), None)
                if not (_has_few_invalid_cells(invalid_cells, column) or (key in self.forced_keys and column.count())):
                    self._reject_column(invalid_cells, kind)
                    continue
                self.invalid_cells[key] = invalid_cells
            accepted.append(column)
        return pl.DataFrame(accepted)

    def add_columns(self, frame: pl.DataFrame) -> None:
        self.columns |= {column.name: column for column in frame}

    def _reject_column(self, invalid_cells: pl.Series, kind: ColumnKind) -> None:
        """Record the column of ``invalid_cells`` as mixed, or raise if it is expected to be of ``kind``."""
        if invalid_cells.name in self.expected_kinds:
            raise make_unreadable_error(
                f"The column {quote_text(self.raw_table.names[invalid_cells.name])} must hold "
                f"{kind}, but has {_format_examples(invalid_cells, self.raw_table)}. If that means "
                "missing, name it in the read option `missing`."
            )
        self.mixed_keys.append(invalid_cells.name)


def infer_types(
    text: pl.DataFrame,
    expected_kinds: Mapping[str, ColumnKind],
    forced_keys: Collection[str],
    raw_table: RawTable,
    context: ParseContext,
) -> tuple[pl.DataFrame, ReadOptions, set[str]]:
    """Infer the types of the columns of ``text``.

    Return the typed columns in any order, the detected read options, and the keys of unformatted
    numbers. A column in ``expected_kinds`` is rejected if many cells fail to parse, unless it is in
    ``forced_keys``.
    """
    state = _InferenceState(raw_table, context, expected_kinds, forced_keys)
    if not text.width:
        conventions = context.options.model_dump(include={"decimal", "date_order", "missing"})
        return text, ReadOptions(**conventions), set()
    text, values = _infer_unformatted_numbers(text, state)
    has_decimal_point = any(column.dtype.is_float() for column in state.columns.values())
    decimal = _infer_formatted_numbers(values, has_decimal_point, state)
    _infer_booleans(values, state)
    date_candidates = _select_mostly_matching(values, pl.all().str.contains(TEMPORAL_PATTERN), "dates", state)
    dates, date_order = parse_date_columns(date_candidates, raw_table, context)
    state.add_columns(state.filter_valid_columns(values, dates, "dates"))

    text_columns = drop_columns(text, state.columns)
    _warn_of_invalid_cells(state)
    typed_columns = pl.DataFrame([*state.columns.values(), *normalize_text_columns(text_columns, raw_table, context)])
    options = ReadOptions(decimal=decimal, date_order=date_order, missing=context.options.missing)
    return typed_columns, options, state.unformatted_keys


def _infer_unformatted_numbers(text: pl.DataFrame, state: _InferenceState) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Accept the columns of unformatted numbers, which make up most large tables.

    Return the other columns, and the same with missing tokens as null.
    """
    missing_tokens = state.context.options.missing

    def consume_numeric_columns(frame: pl.DataFrame) -> pl.DataFrame:
        """Accept the unformatted numeric columns of ``frame``, and return the other columns."""
        state.add_columns(numbers.parse_unformatted_numbers(_select_candidates(frame, "numbers", state.expected_kinds)))
        return drop_columns(frame, state.columns)

    text_columns: list[pl.Series] = []
    value_columns: list[pl.Series] = []
    for group in iter_column_groups(text):
        cells = nullify_tokens(group, map(str.strip, missing_tokens)) if missing_tokens else group
        remaining = non_missing = consume_numeric_columns(cells)
        state.unformatted_keys |= {*group.columns} - {*remaining.columns}
        if missing_tokens is None:
            non_missing = consume_numeric_columns(nullify_tokens(remaining, TYPED_MISSING_TOKENS, ignore_case=True))
        text_columns.extend(select_columns(remaining, non_missing.columns))
        value_columns.extend(non_missing)
    return pl.DataFrame(text_columns), pl.DataFrame(value_columns)


def _select_candidates(frame: pl.DataFrame, kind: ColumnKind, expected_kinds: Mapping[str, ColumnKind]) -> pl.DataFrame:
    """Return the columns of ``frame`` that are not expected to be of another ``kind``."""
    return select_columns(frame, [key for key in frame.columns if expected_kinds.get(key, kind) == kind])


def _select_mostly_matching(
    values: pl.DataFrame, condition: pl.Expr, kind: ColumnKind, state: _InferenceState
) -> pl.DataFrame:
    """Return the untyped columns that are expected to be of ``kind`` or mostly meet ``condition``.

    Either the cells or the unique values of a column may form the majority.
    """
    frame = _select_candidates(drop_columns(values, state.columns), kind, state.expected_kinds)
    non_null_counts, keys = count_non_null(frame), []
    for key, match_count in count_matches(frame, condition).items():
        if key in state.expected_kinds or 2 * match_count >= non_null_counts[key]:
            keys.append(key)
        elif match_count > numbers.MAX_CATEGORY_VALUES:
            unique_values = select_columns(frame, [key]).unique()
            unique_match_count = count_matches(unique_values, condition)[key]
            if unique_match_count > max(numbers.MAX_CATEGORY_VALUES, unique_values.height / 2):
                keys.append(key)
    return select_columns(frame, keys)


def _infer_formatted_numbers(
    values: pl.DataFrame, has_decimal_point: bool, state: _InferenceState
) -> DecimalMark | None:
    """Accept the columns of ``values`` that hold formatted numbers. Return the file's decimal mark."""
    raw_table, context = state.raw_table, state.context
    values = values.select(pl.all().str.replace_many(_FULL_WIDTH_TO_ASCII))
    candidates = _select_candidates(values, "numbers", state.expected_kinds)
    values = values.with_columns(*numbers.strip_units(candidates, raw_table, context))
    is_number = pl.all().str.contains(numbers.NUMBER_PATTERN)
    numeric = _select_mostly_matching(values, is_number, "numbers", state)
    numeric = state.filter_valid_columns(values, numeric.select(pl.when(is_number).then(pl.all())), "numbers")
    marks, decimal = detect_decimal_marks(numeric, has_decimal_point, raw_table, context)
    digits = numbers.normalize_numbers(numeric, marks, raw_table, context)
    state.add_columns(numbers.cast_to_numbers(_exclude_code_columns(digits, state)))
    return decimal


def _exclude_code_columns(digits: pl.DataFrame, state: _InferenceState) -> pl.DataFrame:
    """Return ``digits`` without the columns of identifier codes, which stay text, and warn about those."""
    code_columns = dict.fromkeys(key for key in numbers.find_code_keys(digits) if key not in state.expected_kinds)
    if names := state.raw_table.get_names(code_columns):
        state.context.add_warning(
            "codes_kept",
            f"The digits in {format_list(names)} have leading zeros or overflow a 64-bit integer, so they were kept "
            "as text. To read a column as numbers, name it in the read option `numeric`.",
            names,
        )
    return drop_columns(digits, code_columns)


def _infer_booleans(values: pl.DataFrame, state: _InferenceState) -> None:
    """Accept the columns of ``values`` that hold booleans."""
    lowercase = pl.all().str.to_lowercase()
    frame = _select_mostly_matching(values, lowercase.is_in(list(_BOOLEANS)), "booleans", state)
    non_null_counts, match_counts = count_non_null(frame), count_matches(frame, lowercase.is_in(list(_BOOLEANS)))
    # A column with a third value besides true and false is categorical.
    keys = [key for key in non_null_counts if key in state.expected_kinds or match_counts[key] == non_null_counts[key]]
    parse_expr = lowercase.replace_strict(_EXTENDED_BOOLEANS, default=None, return_dtype=pl.Boolean)
    state.add_columns(state.filter_valid_columns(values, select_columns(frame, keys).select(parse_expr), "booleans"))


def _has_few_invalid_cells(invalid_cells: pl.Series, parsed: pl.Series) -> bool:
    """Return True if ``invalid_cells`` are entry errors, not categories like 3+ in 0, 1, 2, 3+."""
    invalid_count, valid_count = invalid_cells.count(), parsed.count()
    if invalid_count <= max(2, valid_count / 100) and 3 * invalid_count <= valid_count:
        return True
    unique_invalid_count = invalid_cells.drop_nulls().n_unique()
    return parsed.n_unique() > numbers.MAX_CATEGORY_VALUES and (
        invalid_count <= valid_count / 10 or unique_invalid_count <= 3
    )


def _format_examples(invalid_cells: pl.Series, raw_table: RawTable) -> str:
    """Format up to three values of ``invalid_cells`` with the row numbers."""
    unique_values = invalid_cells.drop_nulls().unique(maintain_order=True)
    suffix = " and others" if len(unique_values) > 3 else ""
    return f"{format_list(unique_values[:3])}{suffix} on {raw_table.describe_rows(invalid_cells.is_not_null())}"


def _warn_of_invalid_cells(state: _InferenceState) -> None:
    """Warn about the cells that were read as missing, and the columns of mixed types."""
    raw_table, context = state.raw_table, state.context
    keys = sorted(state.invalid_cells.keys() & state.columns, key=int)
    advice = "Such cells were read as missing. To keep a column as categories, name it in the read option `text`."
    for key in keys[:_MAX_COLUMNS_REPORTED]:
        kind = "dates or times" if state.columns[key].dtype.is_temporal() else "numbers"
        name, examples = raw_table.names[key], _format_examples(state.invalid_cells[key], raw_table)
        message = f"The column {quote_text(name)} holds {kind}, but has {examples}. {advice}"
        context.add_warning("stray_values", message, [name])
    if names := raw_table.get_names(keys[_MAX_COLUMNS_REPORTED:]):
        context.add_warning("stray_values", f"Invalid values also occur in {format_list(names)}. {advice}", names)
    if names := raw_table.get_names(key for key in state.mixed_keys if key not in state.columns):
        context.add_warning(
            "mixed_values",
            f"Numbers or dates are mixed with text in {format_list(names)}, so each value is a category. To read the "
            "text as missing, name the column in the read option `numeric` or `dates`.",
            names,
        )

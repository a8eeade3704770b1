"""Assignment of column types: declared by the file, requested by the caller, or inferred."""

from dataclasses import replace

import polars as pl

from functree.core.errors import InputError
from functree.core.features import Feature
from functree.core.names import find_matching_names, format_list, match_name, quote_text
from functree.tables.blocks import is_text
from functree.tables.category_matching import match_levels
from functree.tables.dates import TEMPORAL_PATTERN
from functree.tables.inference import ColumnKind, infer_types
from functree.tables.numbers import NUMBER_PATTERN
from functree.tables.raw_table import (
    ParseContext,
    RawTable,
    count_matches,
    find_matching_keys,
    select_columns,
    trim_strings,
)
from functree.tables.table import Table
from functree.tables.time_zones import parse_utc_offsets

_HIGH_CARDINALITY_THRESHOLD = 50
_HEAD_ROWS = 500
_MAX_ORIGINAL_VALUES = 50_000


def build_typed_table(raw_table: RawTable, context: ParseContext) -> Table:
    """Convert ``raw_table`` to a ``Table``, using the features and options of ``context``."""
    raw_table = _match_feature_names(raw_table, context)
    features_by_name = {feature.name: feature for feature in context.features if not feature.indicators}
    features = {key: features_by_name[name] for key, name in raw_table.names.items() if name in features_by_name}
    requested_kinds = _get_requested_kinds(raw_table, context)
    expected_kinds = {key: _get_column_kind(feature) for key, feature in features.items()} | requested_kinds
    raw_table = _recast_mismatched_columns(raw_table, expected_kinds)
    level_keys = [key for key in features if expected_kinds[key] == "text"]
    level_columns = [
        match_levels(raw_table.get_untrimmed_text(key), features[key].levels, context.options) for key in level_keys
    ]
    passthrough = _get_passthrough_columns(raw_table, expected_kinds, context)
    text = _select_text_to_infer(raw_table, expected_kinds, {*level_keys, *passthrough}, context)
    inferred_columns, options, unformatted_keys = infer_types(text, expected_kinds, requested_kinds, raw_table, context)
    columns = {column.name: column for column in [*raw_table.frame, *inferred_columns, *level_columns]}
    columns |= _restore_significant_whitespace(inferred_columns, raw_table, context)
    frame = _nullify_missing_numbers(pl.DataFrame(list(columns.values())), context)
    frame = frame.with_columns(*passthrough.values())
    _warn_of_infinities(frame, raw_table, context)
    parsed_keys = [key for key in text.columns if key not in unformatted_keys]
    original_text = _collect_original_text(frame, parsed_keys, raw_table)
    utc_offsets = _collect_utc_offsets(frame, raw_table)
    frame.columns = raw_table.get_names(frame.columns)
    categorical = raw_table.get_names(sorted(raw_table.categorical - set(expected_kinds), key=int))
    orders = {raw_table.names[key]: order for key, order in raw_table.orders.items() if key not in expected_kinds}
    notices = tuple(context.notices)
    table = Table(frame, notices, tuple(categorical), options, None, orders, context.header, original_text)
    types = raw_table.source_types
    source_types = {name: types[key] for key, name in raw_table.names.items() if key in types}
    return replace(table, utc_offsets=utc_offsets, source_types=source_types)


def _collect_utc_offsets(frame: pl.DataFrame, raw_table: RawTable) -> dict[str, pl.Series]:
    """Return, by name, the UTC offsets of the Datetime columns of ``frame`` that had a non-zero one."""
    utc_offsets = {}
    for key in frame.select(pl.col(pl.Datetime)).columns:
        column = raw_table.frame.get_column(key)
        offsets = parse_utc_offsets(column) if is_text(column.dtype) else raw_table.utc_offsets.get(key)
        if offsets is not None and (offsets != 0).any():
            utc_offsets[raw_table.names[key]] = offsets.fill_null(0)
    return utc_offsets


def _get_passthrough_columns(
    raw_table: RawTable, expected_kinds: dict[str, ColumnKind], context: ParseContext
) -> dict[str, pl.Series]:
    """Return, by key, the passthrough columns with their original values.

    In an untyped format, text becomes Int64 if it converts back to the same strings.
    """
    names = list(raw_table.names.values())
    selected_names = {match for name in context.passthrough_columns for match in find_matching_names(name, names)}
    selected_names -= {indicator for feature in context.features for indicator in feature.indicators}
    is_typed_format = raw_table.has_declared_types or raw_table.is_quoted
    columns = {}
    for key, name in raw_table.names.items():
        if name in selected_names and key not in expected_kinds:
            column = raw_table.frame.get_column(key)
            if is_text(column.dtype):
                integers = (column := raw_table.get_untrimmed_text(key)).cast(pl.Int64, strict=False)
                is_untyped = key in raw_table.partition_keys or not is_typed_format
                column = integers if is_untyped and integers.cast(pl.String).equals(column) else column
            columns[key] = column.fill_nan(None) if column.dtype.is_float() else column
    return columns


def _collect_original_text(frame: pl.DataFrame, keys: list[str], raw_table: RawTable) -> dict[str, pl.Series]:
    """Return, by name, the original text of the columns ``keys`` that parsing changed or are not ASCII."""
    original_text = {}
    for key in keys:
        original, parsed = raw_table.get_untrimmed_text(key), frame.get_column(key)
        is_changed = parsed.dtype != pl.String or not parsed.equals(original)
        is_changed = is_changed or (original.str.len_bytes() != original.str.len_chars()).any()
        if is_changed and original.head(2 * _MAX_ORIGINAL_VALUES).n_unique() <= _MAX_ORIGINAL_VALUES:
            original_text[raw_table.names[key]] = original.cast(pl.Enum(original.unique().drop_nulls().sort()))
    return original_text


def _restore_significant_whitespace(
    inferred_columns: pl.DataFrame, raw_table: RawTable, context: ParseContext
) -> dict[str, pl.Series]:
    """Return the untrimmed text of the columns in which trimming would merge two categories."""
    restored = {}
    for key, untrimmed in raw_table.untrimmed.items() if raw_table.is_quoted else ():
        trimmed_column = raw_table.frame.get_column(key)
        if inferred_columns.schema.get(key) == pl.String and untrimmed.n_unique() > trimmed_column.n_unique():
            strings = inferred_columns.get_column(key)
            restored[key] = untrimmed.zip_with(strings.is_not_null() | trimmed_column.is_null(), strings)
    if names := raw_table.get_names(restored):
        context.add_warning(
            "similar_categories",
            f"In {format_list(names)}, values that differ only in spaces, or an empty string and null, count as "
            "different categories. If they are the same category, make them identical.",
            names,
        )
    return restored


def _select_text_to_infer(
    raw_table: RawTable, expected_kinds: dict[str, ColumnKind], excluded_keys: set[str], context: ParseContext
) -> pl.DataFrame:
    """Return the text columns that need type inference, except ``excluded_keys``."""
    schema = raw_table.frame.schema
    keys = [key for key in schema if is_text(schema[key]) and key not in excluded_keys]
    if not raw_table.has_declared_types:
        return select_columns(raw_table.frame, keys)
    partition_keys = [key for key in keys if key in raw_table.partition_keys]
    keys = [key for key in keys if key not in raw_table.partition_keys]
    if not context.features:
        unspecified_keys = [key for key in keys if key not in expected_kinds and key not in raw_table.orders]
        _warn_of_values_in_text(select_columns(raw_table.frame, unspecified_keys), raw_table, context)
    keys = [key for key in keys if expected_kinds.get(key, "text") != "text"]
    return trim_strings(select_columns(raw_table.frame, keys + partition_keys))


def _match_feature_names(raw_table: RawTable, context: ParseContext) -> RawTable:
    """Rename the columns of ``raw_table`` that differ from a feature's name only in letter case."""
    expected = dict.fromkeys(name for feature in context.features for name in feature.indicators or [feature.name])
    column_names = set(raw_table.names.values())
    unmatched_names = [name for name in raw_table.names.values() if name not in expected]
    renamed = {}
    for name in expected:
        if name not in column_names and len(matches := find_matching_names(name, unmatched_names)) == 1:
            renamed[matches[0]] = name
    return replace(raw_table, names={key: renamed.get(name, name) for key, name in raw_table.names.items()})


def _get_column_kind(feature: Feature) -> ColumnKind:
    """Return the kind of column that ``feature`` expects."""
    if feature.type != "categorical":
        return "numbers" if feature.type == "numeric" else "dates"
    if not feature.levels or any(isinstance(level, str) for level in feature.levels):
        return "text"
    return "booleans" if isinstance(feature.levels[0], bool) else "numbers"


def _get_requested_kinds(raw_table: RawTable, context: ParseContext) -> dict[str, ColumnKind]:
    """Return, by key, the kinds that the options ``text``, ``numeric`` and ``dates`` request."""
    options = context.options
    names_by_kind: dict[ColumnKind, list[str]] = {
        "text": options.text,
        "numbers": options.numeric,
        "dates": options.dates,
    }
    keys = {name: key for key, name in raw_table.names.items()}
    requested_kinds: dict[str, ColumnKind] = {}
    for kind, names in names_by_kind.items():
        for name in names:
            if requested_kinds.setdefault(keys[match_name(name, keys)], kind) != kind:
                raise InputError(f"Name {quote_text(name)} in only one of `text`, `numeric` and `dates`.")
    return requested_kinds


def _recast_mismatched_columns(raw_table: RawTable, expected_kinds: dict[str, ColumnKind]) -> RawTable:
    """Cast typed columns that do not match ``expected_kinds`` back to text, to be parsed again."""
    recast_columns = []
    for key, kind in expected_kinds.items():
        column = raw_table.frame.get_column(key)
        dtype = column.dtype
        matches_kind = {"numbers": dtype.is_numeric(), "booleans": dtype == pl.Boolean, "dates": dtype.is_temporal()}
        if kind == "numbers" and dtype == pl.Boolean:
            recast_columns.append(column.cast(pl.Int64))
        elif not is_text(dtype) and not matches_kind.get(kind):
            recast_columns.append(_format_as_text(column))
    native_number_keys = raw_table.native_number_keys | {column.name for column in recast_columns}
    return replace(raw_table, frame=raw_table.frame.with_columns(recast_columns), native_number_keys=native_number_keys)


def _format_as_text(column: pl.Series) -> pl.Series:
    """Cast ``column`` to String without a trailing ".0".

    pandas stores the code 120 as 120.0 if its column has a missing value.
    """
    if column.dtype.is_float():
        return column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    return column.cast(pl.String)


def _warn_of_values_in_text(text: pl.DataFrame, raw_table: RawTable, context: ParseContext) -> None:
    """Warn if a declared ``text`` column holds mostly numbers or dates.

    It stays text, because a model may expect that.
    """
    head = trim_strings(text.head(_HEAD_ROWS))
    match_counts = count_matches(head, pl.all().str.contains(NUMBER_PATTERN) | pl.all().str.contains(TEMPORAL_PATTERN))
    mostly_matching_keys = [key for key in match_counts if match_counts[key] > head.get_column(key).count() / 2]
    keys = [key for key in mostly_matching_keys if text.get_column(key).n_unique() > _HIGH_CARDINALITY_THRESHOLD]
    if names := raw_table.get_names(keys):
        context.add_warning(
            "values_as_text",
            f"The table holds {format_list(names)} as text, so each number or date there is a "
            "category. To read a column otherwise, name it in the read option `numeric` or "
            "`dates`.",
            names,
        )


def _nullify_missing_numbers(frame: pl.DataFrame, context: ParseContext) -> pl.DataFrame:
    """Replace NaN, and the numbers in the option ``missing``, with null in ``frame``."""
    missing_tokens = pl.Series(context.options.missing or [], dtype=pl.String)
    if sentinels := missing_tokens.cast(pl.Float64, strict=False).drop_nulls().to_list():
        numeric_columns = pl.col(pl.Int64, pl.Float64)
        frame = frame.with_columns(pl.when(~numeric_columns.cast(pl.Float64).is_in(sentinels)).then(numeric_columns))
    nan_keys = find_matching_keys(frame.select(pl.col(pl.Float64)), pl.all().is_nan())
    return frame.with_columns(*select_columns(frame, nan_keys).fill_nan(None))


def _warn_of_infinities(frame: pl.DataFrame, raw_table: RawTable, context: ParseContext) -> None:
    """Add the warning `infinite_values` if ``frame`` has any, unless it is read for known features."""
    keys = find_matching_keys(frame.select(pl.col(pl.Float64)), pl.all().is_infinite())
    if keys and not context.features:
        names, first_column = raw_table.get_names(keys), frame.get_column(keys[0])
        context.add_warning(
            "infinite_values",
            f"There are infinite values in {format_list(names)}: in {quote_text(names[0])}, on "
            f"{raw_table.describe_rows(first_column.is_infinite().fill_null(False))}. In a feature "
            "they count as its largest or smallest finite value. To read them as missing, name "
            "inf and -inf in the read option `missing`.",
            names,
        )

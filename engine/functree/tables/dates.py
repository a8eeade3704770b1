"""Parsing of dates and times in common formats.

No library does this: polars' inference rejects 31 Jan 2024 and 1/31/24 1:05 PM, and dateutil guesses the
field order cell by cell and completes "12" with today's date.
"""

import re
from typing import get_args

import polars as pl

from functree.core.names import format_list, quote_text
from functree.schemas.read_options import DateOrder
from functree.tables.raw_table import ParseContext, RawTable

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = f"(?:{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
_SHORT_NUMBER, _YEAR = "[0-9]{1,2}", "[0-9]{4}|[0-9]{2}"
_WEEKDAY = "(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* )?"
_TIME_OF_DAY = (
    "(?P<hour>[0-9]{1,2}):(?P<minute>[0-5][0-9])"
    "(?::(?P<second>[0-5][0-9])(?:[.,](?P<fraction>[0-9]{1,9}))?)?"
    "(?:[ \u00a0\u202f]?(?P<meridiem>[ap])[.]?m[.]?)?"
)
_ZONE = "(?: ?(?P<utc>z|utc|gmt))?(?: ?(?P<sign>[-+])(?P<offset_hours>[01][0-9]):?(?P<offset_minutes>[0-5][0-9])?)?"
_UNAMBIGUOUS_DATES = [
    f"(?P<y>[0-9]{{4}})[-/.](?P<m>{_SHORT_NUMBER}|{_MONTH})[-/.](?P<d>{_SHORT_NUMBER})",
    f"(?P<d>{_SHORT_NUMBER})(?:st|nd|rd|th)?[-./ ]*(?P<m>{_MONTH})[-./, ]*(?P<y>{_YEAR})",
    f"(?P<m>{_MONTH})[-./ ]+(?P<d>{_SHORT_NUMBER})(?:st|nd|rd|th)?[-./, ]+(?P<y>{_YEAR})",
]
_COMPACT_DATE = "(?P<y>[0-9]{4})(?P<m>[0-9]{2})(?P<d>[0-9]{2})"
# 1.2.10 is more likely a version than a date.
_VERSION = r"^(?:[0-9][.][0-9]{1,2}|[0-9]{2}[.][0-9])[.][0-9]{2}$"
_SHORT_YEAR = (
    f"^(?:{_SHORT_NUMBER}[-/.]{_SHORT_NUMBER}[-/.]|.*[a-zA-Z]{{3}}[-. ]*(?:{_SHORT_NUMBER},? )?)[0-9]{{2}}(?: |$)"
)
_DOTTED_TIME = r"^(?:(?:[01][0-9]|2[0-3])[.][0-5][0-9][.][0-5][0-9]|[0-9][.][0-5][0-9][.]00)$"
_CENTURY_PIVOT_YEAR = 69  # as in POSIX: 68 is 2068 and 69 is 1969


def _build_date_pattern(order: DateOrder) -> str:
    """Return the regular expression of a numeric date whose fields are in ``order``."""
    last_pattern = _SHORT_NUMBER if order == "ymd" else _YEAR
    return f"(?P<{order[0]}>{_SHORT_NUMBER})[-/.] ?(?P<{order[1]}>{_SHORT_NUMBER})[-/.] ?(?P<{order[2]}>{last_pattern})"


def _build_cell_pattern(date_pattern: str) -> str:
    """Return an anchored regular expression for ``date_pattern`` with an optional weekday and time.

    After a date, a time may also have the form 18.30.
    """
    time_pattern = _TIME_OF_DAY.replace("):(", ")[:.](").replace("(?::(", "(?:[:.](")
    return f"^{_WEEKDAY}{date_pattern}(?:(?:t|,? +){time_pattern}{_ZONE})?$"


_ANY_DATE = _build_cell_pattern(f"(?:{'|'.join([*_UNAMBIGUOUS_DATES, _build_date_pattern('dmy')])})")
TEMPORAL_PATTERN = "(?i)" + re.sub(r"\?P<\w+>", "?:", f"{_ANY_DATE}|^{_TIME_OF_DAY}$")
_TEMPORAL_REGEX = re.compile(TEMPORAL_PATTERN)


def is_temporal(cell: str) -> bool:
    return _TEMPORAL_REGEX.match(cell) is not None


def parse_date_columns(
    frame: pl.DataFrame, raw_table: RawTable, context: ParseContext
) -> tuple[pl.DataFrame, DateOrder | None]:
    """Parse each column of ``frame`` as Date, Datetime or Time, with null for invalid cells.

    Return the parsed frame and the file's date order.
    """
    time_features = {feature.name for feature in context.features if feature.type == "time"}
    time_keys = {key for key in frame.columns if raw_table.names[key] in time_features}
    frame = pl.DataFrame([_normalize_dotted_times(column, column.name in time_keys) for column in frame])
    unique_values = {column.name: column.drop_nulls().unique().sort() for column in frame}
    orders = {key: _find_candidate_orders(values) for key, values in unique_values.items()}
    unambiguous_orders = {candidates[0] for candidates in orders.values() if len(candidates) == 1}
    file_order = unambiguous_orders.pop() if len(unambiguous_orders) == 1 else None
    # At prediction time the option comes from the training table, and this file may differ.
    option_order = None if context.features and file_order else context.options.date_order
    guessed_orders: dict[str, DateOrder] = {}
    columns, applied_order = [], option_order or file_order
    for key, values in unique_values.items():
        order = option_order or (
            applied_order if applied_order in orders[key] else _choose_default_order(orders[key], values, raw_table)
        )
        if len(orders[key]) > 1 and not option_order:
            applied_order = applied_order or order
            guessed_orders[key] = order
        parsed = _parse_temporal_values(values, order)
        column = frame.get_column(key)
        columns.append(column.replace_strict(values, parsed, default=None, return_dtype=parsed.dtype))
    dates = pl.DataFrame(columns)
    if guessed_orders:
        _warn_of_guessed_order(frame, dates, guessed_orders, raw_table, context)
    _warn_of_conversions(unique_values, raw_table, context)
    return dates, applied_order


def _normalize_dotted_times(column: pl.Series, is_time: bool) -> pl.Series:
    """Rewrite 18.00.00 as 18:00:00 if ``is_time``, or if ``column`` fits times much better than dates."""
    if not column.drop_nulls().head(100).str.contains(_DOTTED_TIME).any():
        return column
    values = column.drop_nulls().unique()
    date_count = max(_parse_temporal_values(values, order).count() for order in get_args(DateOrder))
    is_dotted = column.str.contains(_DOTTED_TIME)
    if not is_time and date_count >= 0.8 * int(values.str.contains(_DOTTED_TIME).sum()):
        return column
    return column.str.replace_all(".", ":", literal=True).zip_with(is_dotted, column)


def _find_candidate_orders(values: pl.Series) -> list[DateOrder]:
    """Return the date orders that parse the most ``values``, or none if the order is irrelevant."""
    values = values.filter(values.str.contains(f"(?i){_build_cell_pattern(_build_date_pattern('dmy'))}"))
    if values.is_empty():
        return []
    orders: list[DateOrder] = ["dmy", "mdy", "ymd"]
    parsed = {order: _parse_temporal_values(values, order) for order in orders}
    valid_counts = {order: dates.count() for order, dates in parsed.items()}
    best_orders = [order for order in orders if valid_counts[order] == max(valid_counts.values()) > 0]
    return [] if best_orders == orders[:2] and parsed["dmy"].equals(parsed["mdy"]) else best_orders


def _choose_default_order(candidates: list[DateOrder], values: pl.Series, raw_table: RawTable) -> DateOrder:
    """Choose a date order from ``candidates``: month first only if the file appears to be in US format."""
    is_us_format = raw_table.delimiter != ";" and values.str.contains("/", literal=True).any()
    return "mdy" if is_us_format and "mdy" in candidates else next(iter(candidates), "dmy")


def _parse_temporal_values(values: pl.Series, order: DateOrder) -> pl.Series:
    """Parse the strings ``values`` as Time, Date or Datetime, with numeric dates in ``order``."""
    text = values.str.to_lowercase()
    text = text.set(text.str.contains(_VERSION), None)
    time_parts = text.str.extract_groups(f"^{_TIME_OF_DAY}$").struct.unnest()
    if time_parts.get_column("hour").count() > len(text) / 2:
        return time_parts.select((_build_microseconds_expr() * 1000).cast(pl.Time)).to_series()
    patterns = map(_build_cell_pattern, [*_UNAMBIGUOUS_DATES, _build_date_pattern(order), _COMPACT_DATE])
    matches = [text.str.extract_groups(regex).struct.unnest() for regex in patterns if text.str.contains(regex).any()]
    if not matches:
        return pl.Series([None] * len(text), dtype=pl.Date)
    parts = matches[0]
    for other_parts in matches[1:]:
        parts = pl.DataFrame([part.fill_null(other_parts.get_column(part.name)) for part in parts])
    has_time = parts.get_column("hour").count() > 0
    return parts.select(_build_datetime_expr() if has_time else _build_date_expr()).to_series()


def _build_integer_expr(group_name: str) -> pl.Expr:
    """Return an expression that casts the capture group ``group_name`` to Int64."""
    return pl.col(group_name).cast(pl.Int64, strict=False)


def _build_date_expr() -> pl.Expr:
    """Return an expression for the Date in the capture groups ``y``, ``m`` and ``d``."""
    century = pl.when(_build_integer_expr("y") < _CENTURY_PIVOT_YEAR).then(2000).otherwise(1900)
    year = _build_integer_expr("y") + pl.when(pl.col("y").str.len_bytes() <= 2).then(century).otherwise(0)
    month = pl.col("m").str.head(3).str.replace_many(_MONTHS, [str(n) for n in range(1, 13)])
    iso_text = pl.concat_str(year.cast(pl.String).str.zfill(4), month, pl.col("d"), separator="-")
    return pl.when(year > 0).then(iso_text.str.to_date("%Y-%m-%d", strict=False))


def _build_microseconds_expr() -> pl.Expr:
    """Return an expression for the microseconds since midnight, null for an invalid time."""
    hour, meridiem = _build_integer_expr("hour"), pl.col("meridiem")
    hour = (
        pl.when(meridiem.is_null() & (hour < 24)).then(hour).when(hour <= 12).then(hour % 12 + 12 * (meridiem == "p"))
    )
    seconds = hour * 3600 + _build_integer_expr("minute") * 60 + _build_integer_expr("second").fill_null(0)
    fraction = pl.col("fraction").str.pad_end(6, "0").str.head(6).cast(pl.Int64)
    return seconds * 1_000_000 + fraction.fill_null(0)


def _build_datetime_expr() -> pl.Expr:
    """Return an expression for the Datetime in the capture groups, converted to UTC."""
    offset_minutes = _build_integer_expr("offset_hours") * 60 + _build_integer_expr("offset_minutes").fill_null(0)
    absolute_offset = offset_minutes.fill_null(0) * 60_000_000
    offset = pl.when(pl.col("sign") == "-").then(-absolute_offset).otherwise(absolute_offset)
    time_of_day = pl.when(pl.col("hour").is_null()).then(0).otherwise(_build_microseconds_expr())
    return _build_date_expr().cast(pl.Datetime("us")) + pl.duration(microseconds=time_of_day - offset)


def _warn_of_guessed_order(
    text: pl.DataFrame,
    dates: pl.DataFrame,
    guessed_orders: dict[str, DateOrder],
    raw_table: RawTable,
    context: ParseContext,
) -> None:
    """Add the warning `date_order_guessed` for the columns in ``guessed_orders``, with an example."""
    keys = list(guessed_orders)
    parsed, order = dates.get_column(keys[0]), guessed_orders[keys[0]]
    row_index = parsed.is_not_null().arg_max() or 0
    context.add_warning(
        "date_order_guessed",
        f"Dates in {format_list(raw_table.get_names(keys))} can be read in more than one order, "
        f"and were read as {order}: {quote_text(text.get_column(keys[0])[row_index] or '')} on "
        f"{raw_table.describe_rows(slice(row_index, row_index + 1))} is "
        f"{parsed.cast(pl.String)[row_index]}. If it is not, set the read option `date_order` "
        "to dmy, mdy or ymd.",
        raw_table.get_names(keys),
    )


def _warn_of_conversions(unique_values: dict[str, pl.Series], raw_table: RawTable, context: ParseContext) -> None:
    """Warn about time zone conversions and two-digit years in ``unique_values``."""

    def find_matching_columns(pattern: str) -> list[str]:
        return raw_table.get_names(key for key in unique_values if unique_values[key].str.contains(pattern).any())

    if names := find_matching_columns(":.*[-+](?:0[1-9]|1[0-9])(?::?[0-9]{2})?$"):
        warn_of_utc_conversion(names, context)
    if names := find_matching_columns(_SHORT_YEAR):
        message = f"Two-digit years in {format_list(names)} were read as years from 1969 to 2068."
        context.add_warning("century_guessed", f"{message} Write four digits for other years.", names)


def warn_of_utc_conversion(names: list[str], context: ParseContext) -> None:
    context.add_warning("time_zone", f"Times in {format_list(names)} were converted to UTC.", names)

"""Parsing of formatted numbers: 1234.5, 1.234,5, $1,234.50, (12), 12-, 15%."""

import re

import polars as pl

from functree.core.names import format_list
from functree.schemas.read_options import DecimalMark
from functree.tables.raw_table import (
    ParseContext,
    RawTable,
    count_matches,
    count_non_null,
    drop_columns,
    find_matching_keys,
    select_columns,
)

_SPACE = " \u00a0\u202f\u2009"
_CURRENCY = "$€£¥₹₩₽"
_HEAD_ROWS = 200

MAX_CATEGORY_VALUES = 20
"""A numeric column with more unique values than this is not treated as category labels."""


def _build_number_pattern(decimal: str, thousands: str) -> str:
    """Return the pattern of a number with the marks ``decimal`` and ``thousands``.

    It uses only syntax that Python's and polars' regular expressions share.
    """
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{thousands}{_SPACE}'’][0-9]{{3}})+"
    lakhs = rf"[1-9][0-9]?(?:[{thousands}][0-9]{{2}})+[{thousands}][0-9]{{3}}"
    integer_part = f"[0-9]+|{grouped}|{lakhs}" if thousands == "," else f"[0-9]+|{grouped}"
    digits = rf"(?:(?:{integer_part})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    sign, currency = "[-+−]?", f"[{_CURRENCY}][{_SPACE}]?"
    amount = rf"(?:{currency}{digits}|{digits}(?:[{_SPACE}]?[{_CURRENCY}%])?)"
    return (
        rf"^(?:{sign}(?:{amount}|{digits}[eE]{sign}[0-9]+|(?i:inf|infinity)|∞)"
        rf"|{currency}(?:[-−]{digits}|\({digits}\))|\({amount}\)|{amount}[-−])$"
    )


NUMBER_PATTERNS: dict[DecimalMark, str] = {".": _build_number_pattern(".", ","), ",": _build_number_pattern(",", ".")}
NUMBER_PATTERN = "|".join(NUMBER_PATTERNS.values())
_NUMBER_REGEX = re.compile(NUMBER_PATTERN)
_NUMBER_WITH_UNIT = r"^(.*[0-9]) ?([\p{L}°][\p{L}°/²³]{0,11})$"


def is_number(cell: str) -> bool:
    return len(cell) < 400 and _NUMBER_REGEX.match(cell) is not None


def parse_unformatted_numbers(frame: pl.DataFrame) -> pl.DataFrame:
    """Parse the unformatted numeric columns of ``frame`` (the fast path).

    Skip a column such as 1.234, 5.678, where the point may be a thousands separator.
    """
    head = frame.head(_HEAD_ROWS)
    non_null_counts, castable_counts = count_non_null(head), count_non_null(head.cast(pl.Float64, strict=False))
    frame = select_columns(frame, [key for key in non_null_counts if non_null_counts[key] == castable_counts[key]])
    float_keys = find_matching_keys(frame.head(_HEAD_ROWS), ~pl.all().str.contains(NUMBER_PATTERNS[","]))
    non_null_counts = count_non_null(frame)
    floats = select_columns(frame, float_keys).cast(pl.Float64, strict=False)
    integers = drop_columns(frame, set(float_keys))
    valid_counts = count_matches(floats, pl.all().is_not_nan())
    floats = select_columns(floats, [key for key in valid_counts if valid_counts[key] == non_null_counts[key]])
    valid_counts = count_matches(integers, pl.all().str.contains("^-?(?:0|[1-9][0-9]{0,17})$"))
    integers = select_columns(integers, [key for key in valid_counts if 0 < valid_counts[key] == non_null_counts[key]])
    return pl.DataFrame([*floats, *integers.cast(pl.Int64)])


def strip_units(frame: pl.DataFrame, raw_table: RawTable, context: ParseContext) -> pl.DataFrame:
    """Return the columns of ``frame`` such as 12 kg, 7.5 kg with their common unit removed.

    Columns with few unique values are categories and are omitted.
    """
    non_null_counts = count_non_null(frame)
    unit_counts = count_matches(frame, pl.all().str.contains(_NUMBER_WITH_UNIT))
    stripped_columns = []
    for column in select_columns(frame, [key for key in unit_counts if 2 * unit_counts[key] > non_null_counts[key]]):
        amounts, units = column.str.extract_groups(_NUMBER_WITH_UNIT).struct.unnest()
        is_numeric = 2 * amounts.str.contains(NUMBER_PATTERN).sum() > non_null_counts[column.name]
        if is_numeric and units.drop_nulls().n_unique() == 1 and column.n_unique() > MAX_CATEGORY_VALUES:
            stripped_columns.append(amounts.fill_null(column).alias(column.name))
    if names := raw_table.get_names(column.name for column in stripped_columns):
        context.add_warning(
            "units_dropped",
            f"The unit after each number was dropped in {format_list(names)}. To keep a column as "
            "it is written, name it in the read option `text`.",
            names,
        )
    return pl.DataFrame(stripped_columns)


def normalize_numbers(
    frame: pl.DataFrame, marks: dict[str, DecimalMark], raw_table: RawTable, context: ParseContext
) -> pl.DataFrame:
    """Rewrite the numbers in ``frame`` as unformatted text, given each column's decimal mark in ``marks``."""
    columns: list[pl.Series] = []
    for mark in NUMBER_PATTERNS:
        other_mark: DecimalMark = "," if mark == "." else "."
        selected_columns = select_columns(frame, [key for key in marks if marks[key] == mark])
        columns += selected_columns.select(
            pl.when(pl.all().str.contains(NUMBER_PATTERNS[mark]))
            .then(_strip_number_formatting(mark, other_mark))
            .otherwise(_strip_number_formatting(other_mark, mark))
            .name.keep()
        ).get_columns()
    if names := raw_table.get_names(find_matching_keys(frame, pl.all().str.contains(f"[{_CURRENCY}%(]|[-−]$"))):
        context.add_warning(
            "formatted_numbers",
            f"In {format_list(names)}, currency signs were dropped, 15% was read as 0.15, and (15) "
            "and 15- as -15. To keep a column as it is written, name it in the read option "
            "`text`.",
            names,
        )
    return pl.DataFrame(columns)


def cast_to_numbers(digits: pl.DataFrame) -> pl.DataFrame:
    """Cast each column of ``digits`` to Int64 if all its values fit, otherwise to Float64."""
    non_null_counts = count_non_null(digits)
    integers = digits.cast(pl.Int64, strict=False)
    integer_keys = {key for key, count in count_non_null(integers).items() if 0 < count == non_null_counts[key]}
    floats = drop_columns(digits, integer_keys)
    return pl.DataFrame([*select_columns(integers, integer_keys), *floats.cast(pl.Float64, strict=False)])


def find_code_keys(digits: pl.DataFrame) -> list[str]:
    """Return the keys of the integer columns that conversion would alter: 007, or twenty digits."""
    non_null_counts, int64_counts = count_non_null(digits), count_non_null(digits.cast(pl.Int64, strict=False))
    integer_counts = count_matches(digits, pl.all().str.contains("^[-+]?[0-9]+$"))
    zero_padded_counts = count_matches(digits, pl.all().str.contains("^0[0-9]"))
    integer_keys = [key for key in non_null_counts if integer_counts[key] == non_null_counts[key] > 0]
    return [key for key in integer_keys if zero_padded_counts[key] or int64_counts[key] < non_null_counts[key]]


def _strip_number_formatting(decimal: str, thousands: str) -> pl.Expr:
    """Return an expression that removes separators and currency signs, and normalizes signs and percentages."""
    replacements = dict.fromkeys(f"{thousands}{_SPACE}{_CURRENCY}'’)", "")
    replacements |= {decimal: ".", "−": "-", "(": "-", "%": "e-2", "∞": "inf"}
    return pl.all().str.replace_many(replacements).str.replace("^(.+)-$", "-${1}")

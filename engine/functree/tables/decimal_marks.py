"""Detection of the decimal mark, which decides whether 1,234 means 1.234 or 1234."""

from collections.abc import Iterable

import polars as pl

from functree.core.names import format_list, quote_text
from functree.schemas.read_options import DecimalMark
from functree.tables.numbers import NUMBER_PATTERNS
from functree.tables.raw_table import (
    ParseContext,
    RawTable,
    count_matches,
    drop_columns,
    select_columns,
)

_AMBIGUOUS_NUMBER = "^[^0-9]*[1-9][0-9]{0,2}[.,][0-9]{3}[^0-9]*$"


def detect_decimal_marks(
    frame: pl.DataFrame, has_decimal_point: bool, raw_table: RawTable, context: ParseContext
) -> tuple[dict[str, DecimalMark], DecimalMark | None]:
    """Return the decimal mark of each column of ``frame``, and that of the file.

    A column's cells take precedence, then the ``decimal`` option, the other columns, and a
    heuristic.
    """
    matches_point, matches_comma = (pl.all().str.contains(pattern) for pattern in NUMBER_PATTERNS.values())
    point_counts = count_matches(frame, matches_point & ~matches_comma)
    comma_counts = count_matches(frame, matches_comma & ~matches_point)
    ambiguous_counts = count_matches(frame, pl.all().str.contains(_AMBIGUOUS_NUMBER) & matches_point & matches_comma)
    marks: dict[str, DecimalMark] = {key: "," if comma_counts[key] > point_counts[key] else "." for key in point_counts}
    marks |= {key: "." for key in marks if key in raw_table.native_number_keys}
    observed_marks = {marks[key] for key in marks if point_counts[key] or comma_counts[key]}
    if has_decimal_point:
        observed_marks.add(".")
    file_mark: DecimalMark | None = None if len(observed_marks) != 1 else "," if "," in observed_marks else "."
    # At prediction time the option comes from the training table, and this file may differ.
    option_mark = None if context.features and file_mark else context.options.decimal
    ambiguous_keys = [key for key in marks if ambiguous_counts[key] and not (point_counts[key] or comma_counts[key])]
    ambiguous_columns = drop_columns(select_columns(frame, ambiguous_keys), raw_table.native_number_keys)
    marks |= _resolve_ambiguous_marks(ambiguous_columns, option_mark, file_mark, raw_table, context)
    _warn_of_decimal_commas([key for key in marks if comma_counts[key]], point_counts, option_mark, raw_table, context)
    applied_marks = {marks[key] for key in ambiguous_columns.columns}
    return marks, option_mark or file_mark or (applied_marks.pop() if len(applied_marks) == 1 else None)


def _resolve_ambiguous_marks(
    frame: pl.DataFrame,
    option_mark: DecimalMark | None,
    file_mark: DecimalMark | None,
    raw_table: RawTable,
    context: ParseContext,
) -> dict[str, DecimalMark]:
    """Return the decimal mark of each column of ``frame``, in which 1,234 or 1.234 is ambiguous."""
    comma_counts = count_matches(frame, pl.all().str.contains(",", literal=True))
    small_integer_counts = count_matches(frame, pl.all().str.contains("^-?[0-9]{1,3}$"))
    is_european = raw_table.delimiter == ";"
    marks: dict[str, DecimalMark] = {}
    uncertain_keys: dict[DecimalMark, list[str]] = {".": [], ",": []}
    for key in frame.columns:
        guess: DecimalMark = "," if is_european and (comma_counts[key] or small_integer_counts[key]) else "."
        mark = marks[key] = option_mark or file_mark or guess
        if option_mark:
            is_uncertain = bool(context.features) and mark == "," and not comma_counts[key]
        else:
            may_be_thousands = not file_mark and (is_european or small_integer_counts[key] > 0)
            is_uncertain = mark == "," or comma_counts[key] > 0 or may_be_thousands
        if is_uncertain:
            uncertain_keys[mark].append(key)
    for mark, keys in uncertain_keys.items():
        if keys:
            _warn_of_guessed_mark(frame.get_column(keys[0]), mark, raw_table.get_names(keys), raw_table, context)
    return marks


def _warn_of_guessed_mark(
    column: pl.Series, mark: DecimalMark, names: list[str], raw_table: RawTable, context: ParseContext
) -> None:
    """Add the warning `decimal_guessed` for the columns ``names``, with an example from ``column``."""
    row_index = column.str.contains(_AMBIGUOUS_NUMBER).arg_true()[0]
    role = "the decimal mark" if mark in column[row_index] else "a thousands separator"
    context.add_warning(
        "decimal_guessed",
        f"Numbers in {format_list(names)} can be read in two ways. In {quote_text(column[row_index])} on "
        f"{raw_table.describe_rows(slice(row_index, row_index + 1))}, the "
        f"{'comma' if ',' in column[row_index] else 'point'} was read as {role}. If it is not, set the read option "
        f"`decimal` to {',' if mark == '.' else '.'!r}.",
        names,
    )


def _warn_of_decimal_commas(
    keys: Iterable[str],
    point_counts: dict[str, int],
    option_mark: str | None,
    raw_table: RawTable,
    context: ParseContext,
) -> None:
    """Warn about decimal commas in the columns ``keys``, where 1,2 may be a list.

    They are expected in a file delimited by semicolons, tabs or bars.
    """
    is_expected = option_mark == "," or (option_mark is None and raw_table.delimiter in (";", "\t", "|"))
    if names := raw_table.get_names(key for key in keys if point_counts[key] or not is_expected):
        context.add_warning(
            "decimal_comma",
            f"In {format_list(names)}, cells such as 1,5 or 1.234.567 were read as numbers. To "
            "keep a column as it is written, name it in the read option `text`.",
            names,
        )

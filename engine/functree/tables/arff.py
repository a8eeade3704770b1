"""Reader for ARFF, the Weka and OpenML format, which declares its columns and their levels.

No library does this: scipy's reader rejects sparse rows, strings and non-ASCII levels, and liac-arff
rejects dates and truncates 1.7 in an integer attribute.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import polars as pl

from functree.core.features import Level
from functree.core.names import quote_text
from functree.tables.blocks import concat_blocks
from functree.tables.dates import parse_date_columns
from functree.tables.numbers import cast_to_numbers
from functree.tables.raw_table import ParseContext, RawTable, build_keyed_frame, make_unreadable_error
from functree.tables.text import TextFile
from functree.tables.values import iter_row_batches

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_VALUE = re.compile(rf"\s*+({_QUOTED}|[^,]*?)\s*+(?:,|$)")
_SPARSE_VALUE = re.compile(rf"\s*+([0-9]{{1,9}})\s++({_QUOTED}|[^,]*?)\s*+(?:,|$)")
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_RELATION_HEADER = re.compile(r"(?:\s*+%.*+)*+\s*+@relation\s", re.IGNORECASE)
_HEAD_BYTES = 2**20
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}
_NUMERIC_TYPES = ("numeric", "real", "integer")
_INTEGER = re.compile("0|-?[1-9][0-9]{0,17}")

NumberedLines = Iterator[tuple[int, str]]


@dataclass(frozen=True)
class _Attribute:
    name: str
    kind: str
    """One of numeric, nominal, string and date."""
    levels: tuple[str, ...] = ()

    @property
    def sparse_default(self) -> str | None:
        """The value of this attribute where a sparse row omits it."""
        return "0" if self.kind == "numeric" else next(iter(self.levels), None)


def is_arff(text: TextFile) -> bool:
    """Return True if ``text`` starts with ``@relation``, after any comments."""
    return _RELATION_HEADER.match(text.read_prefix(_HEAD_BYTES)) is not None


def read_arff(text: TextFile, context: ParseContext) -> RawTable:
    """Parse the ARFF file ``text`` into a raw table with the declared column types."""
    lines = _iter_lines(text)
    attributes, line_number_batches = _parse_attributes(lines, context), []

    def iter_blocks() -> Iterator[pl.DataFrame]:
        """Yield the data rows as string frames, and record their line numbers."""
        row_count = 0
        rows = ([line_number, *_parse_row(line, line_number, attributes)] for line_number, line in lines)
        for batch in iter_row_batches(rows):
            context.limits.check_shape(row_count := row_count + len(batch), len(attributes))
            line_numbers, *columns = zip(*batch, strict=True)
            line_number_batches.append(pl.Series(line_numbers))
            yield build_keyed_frame(pl.Series(column, dtype=pl.String) for column in columns)

    frame = concat_blocks(iter_blocks())
    if frame.is_empty():
        raise make_unreadable_error("The ARFF file has no rows after `@data`.")
    names = {str(key): attribute.name for key, attribute in enumerate(attributes)}
    raw_table = RawTable(frame, pl.concat(line_number_batches), "line", names, has_declared_types=True)
    typed_columns = [
        _cast_column(column.cast(pl.String), attribute, raw_table, context)
        for column, attribute in zip(frame, attributes, strict=True)
    ]
    orders = {str(key): _parse_levels(attribute) for key, attribute in enumerate(attributes) if attribute.levels}
    categorical_keys = frozenset(key for key, levels in orders.items() if isinstance(levels[0], int))
    return replace(raw_table, frame=build_keyed_frame(typed_columns), categorical=categorical_keys, orders=orders)


def _iter_lines(text: TextFile) -> NumberedLines:
    """Yield the number and content of each line of ``text`` that is not empty or a comment."""
    with text.path.open(encoding="utf-8") as file:
        for line_number, line in enumerate(map(str.strip, file), 1):
            if line and not line.startswith("%"):
                yield line_number, line


def _parse_attributes(lines: NumberedLines, context: ParseContext) -> list[_Attribute]:
    """Parse the attribute declarations, consuming ``lines`` through ``@data``."""
    attributes: list[_Attribute] = []
    next(lines)
    for line_number, line in lines:
        if line.lower().startswith("@data") and attributes:
            return attributes
        match = _ATTRIBUTE.fullmatch(line)
        kind = re.split(r"[\s\[%]", match[2].lower())[0] if match else ""
        if match and kind.startswith("{") and "}" in match[2]:
            levels = map(_unquote_value, _split_values(match[2][1 : match[2].rindex("}")]))
            attributes.append(_Attribute(_unquote_value(match[1]), "nominal", tuple(dict.fromkeys(levels))))
        elif match and kind in (*_NUMERIC_TYPES, "string", "date"):
            attributes.append(_Attribute(_unquote_value(match[1]), "numeric" if kind in _NUMERIC_TYPES else kind))
        else:
            raise make_unreadable_error(
                f"Line {line_number} of the ARFF file, {quote_text(line)}, does not declare a "
                "numeric, nominal, string or date attribute."
            )
        context.limits.check_shape(0, len(attributes))
    raise make_unreadable_error("The ARFF file has no line `@data`.")


def _parse_row(line: str, line_number: int, attributes: list[_Attribute]) -> list[str | None]:
    """Parse the dense or sparse data ``line`` into one value per attribute."""
    if line.startswith("{") and line.endswith("}"):
        sparse_values = {int(key): value for key, value in _SPARSE_VALUE.findall(line[1:-1])}
        if max(sparse_values, default=0) < len(attributes):
            return [
                _parse_cell(sparse_values[index]) if index in sparse_values else attribute.sparse_default
                for index, attribute in enumerate(attributes)
            ]
    elif len(values := _split_values(line)) == len(attributes):
        return [_parse_cell(value) for value in values]
    raise make_unreadable_error(
        f"Line {line_number} does not hold one value for each of the {len(attributes)} attributes "
        "that the ARFF file declares."
    )


def _split_values(line: str) -> list[str]:
    """Split ``line`` at unquoted commas, or at tabs if it has no commas or quotes."""
    line = line.strip().removesuffix(",")
    if "'" in line or '"' in line:
        return _VALUE.findall(line)[:-1]
    return [value.strip() for value in line.split("," if "," in line else "\t")]


def _parse_cell(value: str) -> str | None:
    """Return ``value`` unquoted, or None if it is ``?`` or empty."""
    return None if value in ("?", "") else _unquote_value(value)


def _unquote_value(value: str) -> str:
    """Remove the enclosing quotes of ``value``, if any, and resolve its escapes."""
    if len(value) < 2 or value[0] not in "'\"" or value[-1] != value[0]:
        return value
    return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), value[1:-1])


def _parse_levels(attribute: _Attribute) -> tuple[Level, ...]:
    """Return the levels of ``attribute``, as integers if all are integers, like a frame's categories."""
    are_integers = all(map(_INTEGER.fullmatch, attribute.levels))
    return tuple(map(int, attribute.levels)) if are_integers else attribute.levels


def _cast_column(text: pl.Series, attribute: _Attribute, raw_table: RawTable, context: ParseContext) -> pl.Series:
    """Convert ``text`` to the type that ``attribute`` declares. Raise ``InputError`` on a mismatch."""
    if attribute.kind == "string":
        return text
    if attribute.kind == "date":  # A column with a custom date pattern stays text.
        dates = parse_date_columns(text.to_frame(), raw_table, context)[0].to_series()
        return dates if dates.count() == text.count() else text
    if attribute.kind == "numeric":
        column = cast_to_numbers(text.to_frame()).to_series()
    else:
        column = text.replace_strict(pl.Series(attribute.levels), pl.Series(_parse_levels(attribute)), default=None)
    if (is_invalid := column.is_null() & text.is_not_null()).any():
        raise make_unreadable_error(
            f"{quote_text(text.filter(is_invalid)[0])} on {raw_table.describe_rows(is_invalid)} is not a valid value "
            f"of the ARFF attribute {quote_text(attribute.name)}."
        )
    return column

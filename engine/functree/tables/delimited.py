"""Reader for CSV and other delimited text.

A regular file, with one row per line and a constant field count, uses Arrow's parser. Any other
uses the standard library's, which is slower but reports the line on which each row starts.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice, zip_longest

import polars as pl
import pyarrow as pa
import pyarrow.csv

from functree.core.errors import InputError, LimitError
from functree.tables.blocks import build_raw_table
from functree.tables.delimiters import guess_delimiter, split_lines
from functree.tables.formats import ACCEPTED_FORMATS_HINT
from functree.tables.raw_table import (
    ParseContext,
    RawTable,
    build_keyed_frame,
    count_matches,
    get_nonempty_row_mask,
    make_unreadable_error,
)
from functree.tables.text import TextFile

_MAX_ROW_BYTES = 2**23
_BLOCK_BYTES = _MAX_ROW_BYTES + 2**10
_BATCH_CELLS = 500_000
_SAMPLE_LINES = 100
_SAMPLE_BYTES = 2**20
_SEP_DIRECTIVE = re.compile(r'"?sep=(.)"?[,;\t ]*$', re.IGNORECASE)
_MARKUP = re.compile(r"\s*<(\?xml|!doctype|html|table)", re.IGNORECASE)

csv.field_size_limit(_MAX_ROW_BYTES)


def read_delimited(text: TextFile, context: ParseContext) -> RawTable:
    """Split the delimited file ``text`` into a raw table, detecting the delimiter if necessary."""
    _check_size(text, context)
    skip_count = context.options.skip_rows or 0
    first_line = _sample_lines(text, 0)[0]
    if _MARKUP.match(first_line):
        raise make_unreadable_error(f"The file is HTML or XML. {ACCEPTED_FORMATS_HINT}")
    directive = _SEP_DIRECTIVE.match(first_line)
    if directive and (not directive[1].isascii() or directive[1] == '"'):
        raise make_unreadable_error("The `sep=` line must name one ASCII character other than a quote.")
    skip_count = max(skip_count, bool(directive))
    if skip_count >= text.line_count:
        raise make_unreadable_error(f"The file has no rows after line {skip_count}. Check the read option `skip_rows`.")
    sample = _sample_lines(text, skip_count)
    delimiter = context.options.delimiter or (directive and directive[1])
    delimiter = delimiter or guess_delimiter(sample, context)
    widths = [len(row) for row in split_lines(sample, delimiter) if row] or [1]
    context.limits.check_shape(0, max(widths))
    _check_row_count(text, delimiter, skip_count, min(widths[len(widths) // 2 :]), context)
    is_regular = delimiter != " " and len(set(widths)) == 1
    raw_table = parse_regular_csv(text, delimiter, skip_count, widths[0]) if is_regular else None
    if raw_table and context.features and not get_nonempty_row_mask(raw_table.frame).all():
        # Only `parse_irregular_csv` distinguishes a blank line from a row of empty cells.
        raw_table = None
    raw_table = raw_table or parse_irregular_csv(text, delimiter, skip_count, context)
    return replace(raw_table, row_unit="line", delimiter=delimiter)


def parse_regular_csv(text: TextFile, delimiter: str, skip_count: int, width: int) -> RawTable | None:
    """Parse ``text`` with Arrow. Return None unless each line is one row of ``width`` fields."""
    try:
        raw_table = build_raw_table(_iter_regular_blocks(text, delimiter, skip_count, width), skip_count + 1)
    except pa.ArrowInvalid:
        return None
    return raw_table.select_rows(slice(text.line_count - skip_count))


def _iter_regular_blocks(text: TextFile, delimiter: str, skip_count: int, width: int) -> Iterator[pl.DataFrame]:
    """Yield string frames from Arrow's parser. Raise ``ArrowInvalid`` if ``text`` is irregular."""
    keys = [str(key) for key in range(width)]
    for batch in pyarrow.csv.open_csv(
        text.path,
        pyarrow.csv.ReadOptions(column_names=keys, skip_rows=skip_count, block_size=_BLOCK_BYTES),
        pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False, newlines_in_values=text.has_quotes),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string())),
    ):
        block = pl.DataFrame(batch)
        if text.has_quotes and any(count_matches(block, pl.all().str.contains('^ +"|\n')).values()):
            raise pa.ArrowInvalid("A cell holds a line end, or has a space before its quote.")
        yield block


def parse_irregular_csv(text: TextFile, delimiter: str, skip_count: int, context: ParseContext) -> RawTable:
    """Parse ``text`` with the ``csv`` module, recording each row's line number and field count."""
    line_numbers, field_counts = [], []

    def iter_blocks() -> Iterator[pl.DataFrame]:
        row_count = width = 0
        for batch in _batch_records(_iter_records(text, delimiter, skip_count)):
            widths = [len(row) for _, row in batch]
            row_count, width = row_count + len(batch), max(width, *widths)
            context.limits.check_sheet_shape(row_count, width)
            line_numbers.append(pl.Series([line for line, _ in batch]))
            field_counts.append(pl.Series(widths))
            columns = zip_longest(*(row for _, row in batch))
            yield build_keyed_frame(pl.Series(column, dtype=pl.String) for column in columns)

    return replace(
        build_raw_table(iter_blocks()), row_numbers=pl.concat(line_numbers), field_counts=pl.concat(field_counts)
    )


def _sample_lines(text: TextFile, skip_count: int) -> list[str]:
    """Return a bounded sample of the lines of ``text`` after the first ``skip_count``."""
    lines: list[str] = []
    size = 0
    with text.path.open(encoding="utf-8") as file:
        for line in islice(file, skip_count, min(text.line_count, skip_count + _SAMPLE_LINES)):
            size += len(line)
            if size > _SAMPLE_BYTES and lines:
                break
            lines.append(line)
    return lines


def _check_size(text: TextFile, context: ParseContext) -> None:
    """Raise ``LimitError`` if ``text`` has an overlong line or too many lines."""
    if text.max_line_bytes > _MAX_ROW_BYTES:
        detail = f"A line is longer than {_MAX_ROW_BYTES:,} bytes, too long for a row of a table."
        raise LimitError(detail)
    if not text.has_quotes:
        context.limits.check_sheet_shape(text.line_count - (context.options.skip_rows or 0), 1)


def _check_row_count(text: TextFile, delimiter: str, skip_count: int, width: int, context: ParseContext) -> None:
    """Reject too many rows before any is stored. Only quoting can give fewer rows than lines."""
    try:
        context.limits.check_sheet_shape(text.line_count - skip_count, width)
    except LimitError:
        if not text.has_quotes:
            raise
        for row_count, _ in enumerate(_iter_records(text, delimiter, skip_count)):
            context.limits.check_sheet_shape(row_count, width)


def _iter_records(text: TextFile, delimiter: str, skip_count: int) -> Iterator[tuple[int, list[str]]]:
    """Yield each row of ``text`` with its starting line number. An empty line is one empty cell."""
    escaped_delimiter = re.escape(delimiter)
    cell_pattern = rf'(?: *+"(?:[^"]++|"")*+" *|(?! *")[^{escaped_delimiter}\n]*+)'
    valid_row_regex = re.compile(rf"{cell_pattern}(?:{escaped_delimiter}{cell_pattern})*+\n")
    line_buffer: list[str] = []
    line_number = skip_count + 1

    def has_leading_spaces(row: str) -> bool:
        """Return True if a cell of ``row`` starts with a space and no space precedes a quote."""
        return f"{delimiter} " in delimiter + row and ' "' not in row

    with text.path.open(encoding="utf-8") as file:
        lines = _buffer_lines(islice(file, skip_count, None), line_buffer)
        for row in split_lines(lines, delimiter):
            # An unbalanced quote would merge the following rows into one cell.
            if len(line_buffer) > 1 and not valid_row_regex.fullmatch("".join(line_buffer)):
                raise _make_unclosed_quote_error(line_number)
            if delimiter == " " and row[:1] == ["#"]:
                del row[0]  # NumPy writes its header as a comment.
            elif delimiter != " " and has_leading_spaces("".join(line_buffer)):
                row = next(csv.reader(line_buffer, delimiter=delimiter))
            if line_number <= text.line_count:
                yield line_number, row or [""]
            line_number += len(line_buffer)
            line_buffer.clear()


def _buffer_lines(lines: Iterable[str], line_buffer: list[str]) -> Iterator[str]:
    """Yield ``lines``, and append each to ``line_buffer``, which the caller clears after a row."""
    size = 0
    for line_number, line in enumerate(lines, 1):
        size = size + len(line) if line_buffer else len(line)
        if size > _MAX_ROW_BYTES:
            raise _make_unclosed_quote_error(line_number - len(line_buffer))
        line_buffer.append(line)
        yield line


def _make_unclosed_quote_error(line_number: int) -> InputError:
    return make_unreadable_error(
        f"A quote that opens a cell on line {line_number} is not closed at the end of that cell. "
        'Put the whole cell in quotes and write each quote inside it twice ("").'
    )


def _batch_records(records: Iterable[tuple[int, list[str]]]) -> Iterator[list[tuple[int, list[str]]]]:
    """Group ``records`` into batches of about ``_BATCH_CELLS`` cells."""
    batch, width = [], 0
    for record in records:
        batch.append(record)
        width = max(width, len(record[1]))
        if len(batch) * width >= _BATCH_CELLS:
            yield batch
            batch, width = [], 0
    if batch:
        yield batch

"""Detection of non-data rows: titles above a table, units below its header, totals at its end."""

import re
from collections.abc import Sequence

from functree.core.names import format_list, quote_text
from functree.tables.headers import Row, count_first_row_types, is_typed_value
from functree.tables.missing import TYPED_MISSING_TOKENS
from functree.tables.numbers import is_number
from functree.tables.raw_table import ParseContext, RawTable, get_nonempty_row_mask

LAYOUT_SAMPLE_ROWS = 80
"""The number of leading rows that layout detection examines."""

_MAX_FOOTER_ROWS = 10
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt|totale|totaal", re.IGNORECASE)


def drop_title_rows(sheet: RawTable, context: ParseContext) -> RawTable:
    """Drop the rows above the table in ``sheet``, unless the option ``skip_rows`` is set."""
    if context.options.skip_rows is not None:
        return sheet
    top_rows = sheet.frame.head(LAYOUT_SAMPLE_ROWS).rows()
    title_count = _count_title_rows(top_rows)
    if title_count:
        context.add_warning(
            "rows_skipped",
            f"The table was detected to start at {sheet.describe_rows(slice(title_count, title_count + 1))}, below "
            f"{quote_text(_get_first_nonempty_cell(top_rows[0]))}. To start elsewhere, set the read option "
            "`skip_rows`.",
        )
    return sheet.select_rows(slice(title_count, None))


def _count_title_rows(rows: Sequence[Row]) -> int:
    """Return the number of ``rows`` above the table."""
    row_widths = sorted(row_width for row in rows if (row_width := _get_row_width(row)))
    width = row_widths[len(row_widths) * 3 // 4]
    start = next((index for index, row in enumerate(rows) if not _is_title_row(row, width)), 0)
    # A multi-cell title is detected by the header that follows it.
    for index in range(start + 1, len(rows) - 1):
        preceding_rows = [row for row in rows[start:index] if any(row)]
        is_separated = not any(rows[index - 1]) and len(preceding_rows) < len(row_widths) / 2
        if not is_separated and any(_get_row_width(row) >= width for row in preceding_rows[:-1]):
            break
        is_sparse = all(sum(map(bool, row)) <= width / 2 or _get_row_width(row) < width for row in preceding_rows)
        if (is_separated or is_sparse) and _is_full_header(rows[index:], width):
            return index
    return start


def _is_title_row(row: Row, width: int) -> bool:
    """Return True if ``row`` is empty, a comment, or a single text cell that ends before ``width``."""
    first_cell = _get_first_nonempty_cell(row)
    if not first_cell or (first_cell.startswith("# ") and _get_row_width(row) != width):
        return True
    return _get_row_width(row) < width and sum(map(bool, row)) == 1 and not is_number(first_cell)


def _is_full_header(rows: Sequence[Row], width: int) -> bool:
    """Return True if the first of ``rows`` spans ``width`` and has only text above typed columns."""
    if _get_row_width(rows[0]) < width:
        return False
    text_count, value_count = count_first_row_types(rows)
    return text_count > 0 and not value_count


def drop_units_row(body: RawTable, context: ParseContext) -> RawTable:
    """Drop the first row of ``body`` if it holds units, such as ",mm,mm,g", or ",-,-" for no unit."""
    top_rows = body.frame.head(LAYOUT_SAMPLE_ROWS).rows()
    if context.options.skip_rows is not None or len(top_rows) < 3 or body.frame.width < 2:
        return body
    cells = [cell for cell in top_rows[0] if cell and cell.lower() not in TYPED_MISSING_TOKENS]
    bracketed_count = sum(cell[0] in "[(" for cell in cells)
    text_count, value_count = count_first_row_types(top_rows)
    nonempty_cells = [cell for cell in top_rows[0] if cell]
    are_dashes = set(nonempty_cells) == {"-"} and None in top_rows[0] and all("-" not in row for row in top_rows[1:])
    if not are_dashes and (not text_count or value_count or len(cells) > max(text_count, bracketed_count)):
        return body
    context.add_warning(
        "rows_skipped",
        f"The cells of {body.describe_rows(slice(1))} ({format_list(nonempty_cells[:4])}) were read as units and "
        "skipped. If they are data, set the read option `skip_rows` to the number of lines above the header.",
    )
    return body.select_rows(slice(1, None))


def drop_footer_rows(body: RawTable, context: ParseContext) -> RawTable:
    """Drop the detected footer of ``body``, or as many nonempty rows as the option ``skip_footer`` says."""
    if context.options.skip_footer == 0 or body.frame.is_empty():
        return body
    nonempty_indices = get_nonempty_row_mask(body.frame).arg_true()
    if context.options.skip_footer is not None:
        footer_indices = nonempty_indices.tail(context.options.skip_footer)
        return body.select_rows(slice(footer_indices[0] if len(footer_indices) else 0))
    end = body.frame.height
    for row_index in reversed(nonempty_indices[1:].tail(_MAX_FOOTER_ROWS).to_list()):
        if not _is_footer_row(body, row_index):
            break
        end = row_index
    if end < body.frame.height:
        context.add_warning(
            "footer_skipped",
            f"The table was detected to end before {body.describe_rows(slice(end, end + 1))}, at "
            f"{quote_text(_get_first_nonempty_cell(body.frame.row(end)))}. To read the remaining rows, set the "
            "read option `skip_footer` to 0.",
        )
    return body.select_rows(slice(end))


def _is_footer_row(body: RawTable, row_index: int) -> bool:
    """Return True if row ``row_index`` is a total, or a note that does not match its column's type."""
    row = body.frame.row(row_index)
    first_cell = _get_first_nonempty_cell(row)
    if is_typed_value(first_cell) or first_cell == "```":
        return first_cell == "```"
    column = body.frame.to_series(row.index(first_cell)).head(row_index)
    if (column == first_cell).any():
        return False
    if _TOTAL.fullmatch(first_cell):
        return body.frame.width > 1 and all(is_number(cell) for cell in row if cell and cell != first_cell)
    if _get_row_width(row) > 1 or body.frame.width == 1:
        return False
    preceding_cells = column.drop_nulls().head(LAYOUT_SAMPLE_ROWS)
    is_separated = not get_nonempty_row_mask(body.frame[max(0, row_index - 3) : row_index]).all()
    has_one_field = body.field_counts is not None and body.field_counts[row_index] == 1
    return " " in first_cell and (is_separated or has_one_field or all(map(is_typed_value, preceding_cells)))


def _get_row_width(row: Row) -> int:
    """Return the 1-based position of the last nonempty cell of ``row``, or 0."""
    return next((index for index in range(len(row), 0, -1) if row[index - 1]), 0)


def _get_first_nonempty_cell(row: Row) -> str:
    return next((cell for cell in row if cell), "")

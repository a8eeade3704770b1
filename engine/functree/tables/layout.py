"""Locating the table in a sheet of text cells: its header, and the surrounding rows and columns."""

from collections import Counter
from dataclasses import replace

import polars as pl

from functree.tables.header_footer import LAYOUT_SAMPLE_ROWS, drop_footer_rows, drop_title_rows, drop_units_row
from functree.tables.headers import Row, has_header, is_typed_value
from functree.tables.raw_table import (
    NoRowsError,
    ParseContext,
    RawTable,
    count_non_null,
    get_nonempty_row_mask,
    make_unreadable_error,
    select_columns,
)


def extract_table(sheet: RawTable, context: ParseContext) -> RawTable:
    """Return the data rows of ``sheet`` with their column names, which may be empty or duplicated."""
    nonempty_keys = [key for key, cell_count in count_non_null(sheet.frame).items() if cell_count]
    if not nonempty_keys:
        raise NoRowsError("The file is empty.")
    has_several_columns = sheet.frame.width > 1
    sheet = replace(sheet, frame=select_columns(sheet.frame, nonempty_keys))
    nonempty_indices = get_nonempty_row_mask(sheet.frame).arg_true()
    sheet = sheet.select_rows(slice(nonempty_indices[0], nonempty_indices[-1] + 1 if has_several_columns else None))
    sheet = drop_title_rows(sheet, context)
    top_rows = [row for row in sheet.frame.head(LAYOUT_SAMPLE_ROWS).rows() if any(row)]
    header = top_rows[0] if has_header(top_rows, sheet.describe_rows(slice(1)), context) else None
    width = _get_table_width(sheet, header)
    body = drop_footer_rows(sheet.select_rows(slice(header is not None, None)), context)
    body = _drop_empty_rows(body, context)
    if header is None:
        names = {key: f"column_{column_number}" for column_number, key in enumerate(nonempty_keys, 1)}
    else:
        body = drop_units_row(_drop_repeated_headers(body, header, context), context)
        names = {key: name or "" for key, name in zip(nonempty_keys, header, strict=True)}
        if _has_row_names(body, width):
            names, width = dict(zip(nonempty_keys, ["", *names.values()], strict=False)), width + 1
    _check_row_widths(body, width, names, context)
    non_null_counts = count_non_null(body.frame)
    retained_keys = [key for key in nonempty_keys if non_null_counts[key] or (header and names[key])]
    return replace(
        body, frame=select_columns(body.frame, retained_keys), names={key: names[key] for key in retained_keys}
    )


def _get_table_width(sheet: RawTable, header: Row | None) -> int:
    """Return the number of fields in a table row, including empty ones."""
    if sheet.field_counts is None:
        return int(sheet.frame.columns[-1]) + 1
    if header is not None:
        return int(sheet.field_counts[0])
    field_counts = sheet.field_counts.filter(get_nonempty_row_mask(sheet.frame)).head(LAYOUT_SAMPLE_ROWS)
    return int(Counter(field_counts).most_common(1)[0][0])


def _drop_empty_rows(body: RawTable, context: ParseContext) -> RawTable:
    """Drop the empty rows of ``body``.

    In a single column an empty line is a missing value, since dropping it would shift later rows.
    """
    is_nonempty = get_nonempty_row_mask(body.frame)
    if is_nonempty.all():
        return body
    if body.frame.width == 1:
        message = f"A missing value was read for the empty {body.describe_rows(~is_nonempty)}."
        context.add_warning("empty_rows", message)
        return body
    if context.features and body.field_counts is not None and body.delimiter != " ":
        is_nonempty |= body.field_counts > 1  # A row of missing values is scored like any other.
    if context.features and not is_nonempty.all():
        message = f"Empty rows were skipped, and get no result: {body.describe_rows(~is_nonempty)}."
        context.add_warning("empty_rows", message)
    return body.select_rows(is_nonempty)


def _drop_repeated_headers(body: RawTable, header: Row, context: ParseContext) -> RawTable:
    """Drop the rows of ``body`` that equal ``header``, as in concatenated files."""
    named_columns = [(key, name) for key, name in zip(body.frame.columns, header, strict=True) if name]
    if len(named_columns) < 2 or all(is_typed_value(name) for _, name in named_columns):
        return body
    conditions = [pl.col(key).eq_missing(name) for key, name in named_columns[:20]]
    is_header = body.frame.select(pl.all_horizontal(conditions)).to_series()
    if not is_header.any():
        return body
    context.add_warning("header_repeated", f"Skipped the repeated header on {body.describe_rows(is_header)}.")
    return body.select_rows(~is_header)


def _has_row_names(body: RawTable, width: int) -> bool:
    """Return True if each row of ``body`` starts with a label that has no header, as R writes them."""
    if body.field_counts is None or body.frame.is_empty() or not (body.field_counts == width + 1).all():
        return False
    labels = body.frame.to_series()
    if body.frame.columns != [str(key) for key in range(width + 1)]:
        return False
    is_sequence = labels.to_list() == [str(index + 1) for index in range(len(labels))]
    is_text = not any(is_typed_value(label or "0") for label in labels.head(LAYOUT_SAMPLE_ROWS))
    return is_sequence or (is_text and labels.n_unique() == len(labels) > 1)


def _check_row_widths(body: RawTable, width: int, names: dict[str, str], context: ParseContext) -> None:
    """Reject rows of ``body`` with cells beyond ``width``, and warn about short rows."""
    if body.field_counts is None:
        return
    extra_columns = select_columns(body.frame, [key for key in body.frame.columns if int(key) >= width])
    if extra_columns.width and (is_too_long := get_nonempty_row_mask(extra_columns)).any():
        raise make_unreadable_error(
            f"The table has {width} columns, but there are more cells on {body.describe_rows(is_too_long)}. Put "
            f"quotes around a cell that holds {body.delimiter!r}. If the columns were detected incorrectly, set the "
            "read option `delimiter` or `skip_rows`."
        )
    required_width = max((int(key) + 1 for key, name in names.items() if name), default=0)
    if (is_too_short := body.field_counts < min(required_width, width)).any():
        context.add_warning(
            "short_rows",
            f"There are fewer than {required_width} cells on {body.describe_rows(is_too_short)}. The last values "
            "there were read as missing.",
        )

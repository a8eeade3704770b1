"""Reader for prediction files, which have too few columns for reliable layout detection."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from functree.core.errors import InputError
from functree.schemas.read_options import ReadOptions
from functree.tables.limits import Limits
from functree.tables.reader import read_table
from functree.tables.table import Table


def read_predictions(
    path: Path, row_count: int, limits: Limits | None = None, *, scratch_directory: Path | None = None
) -> Table:
    """Read one prediction, or one per class, for each of ``row_count`` rows.

    ``row_count`` determines whether the first line is a header. The caller must still check the row
    count and reject nulls, which represent empty lines.
    """

    def read_with_options(**options: Any) -> Table:
        return read_table(path, ReadOptions(skip_footer=0, **options), limits, scratch=scratch_directory)

    table = read_with_options()
    if _is_split_at_decimal_commas(table):
        read_with_options = partial(read_with_options, delimiter=";", decimal=",")
        table = read_with_options()
    if table.frame.height == row_count + 1 and table.header == "absent" and _has_index_header(table):
        return read_with_options(header=True)
    if table.frame.height == row_count - 1 and table.header == "guessed":
        return replace(read_with_options(header=False), header="absent")
    return table


def to_prediction_fields(table: Table) -> dict[str, Any]:
    """Return the request fields for the predictions in ``table``. Its header names the classes."""
    frame = table.frame
    if any(kind not in {"numeric", "categorical"} for kind in table.get_feature_types().values()):
        raise InputError("predictions: The file holds dates or times, not numbers or labels.")
    floats = (column.alias("_") for column in frame if column.dtype.is_float())
    if any(column.is_infinite().any() for column in floats):
        raise InputError("predictions: The file holds an infinite value; predictions must be finite.")
    if frame.width == 1:
        return {"predictions": frame.to_series().to_list()}
    if not all(dtype.is_numeric() for dtype in frame.dtypes):
        raise InputError("predictions: A file of several columns must hold one number per class.")
    classes = {} if table.header == "absent" else {"classes": frame.columns}
    return {"predictions": frame.to_numpy().tolist()} | classes


def _is_split_at_decimal_commas(table: Table) -> bool:
    """Return True if ``table`` is two integer columns that result from splitting values like 0,53."""
    if table.frame.width != 2 or table.header != "absent":
        return False
    text_columns = [column.cast(pl.String) for column in table.frame]
    are_integers = text_columns[0].str.contains("^-?[0-9]+$").all() and text_columns[1].str.contains("^[0-9]+$").all()
    return are_integers and not (text_columns[0] + text_columns[1]).is_in(["01", "10"]).all()


def _has_index_header(table: Table) -> bool:
    """Return True if the first row of ``table`` is 0, 1, 2 and so on: pandas' default column names."""
    return table.frame.row(0) == tuple(range(table.frame.width))

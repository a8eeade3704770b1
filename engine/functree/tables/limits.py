"""Size limits on tables, models and replies."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass

from functree.core.errors import LimitError

_MAX_NON_DATA_ROWS = 100
JSON_NUMBER_BYTES = 20
"""The size of one number in JSON."""


@dataclass(frozen=True)
class Limits:
    """Size limits. The defaults suit a machine with a few gigabytes of memory."""

    max_bytes: int = 2**30
    """Bytes of one table after decompression."""
    max_json_bytes: int = 2**28
    """Bytes of one JSON document, which can take ten times its size in memory."""
    max_rows: int = 10_000_000
    max_columns: int = 10_000
    max_cells: int = 200_000_000
    """Rows times columns. An empty cell takes no space in a file, but does in memory."""
    max_json_depth: int = 32
    max_name_length: int = 1000
    """Characters of a column's name, which a reply may repeat for every row."""
    max_model_bytes: int = 2**31
    """Bytes of a saved model after decompression."""
    max_grid_cells: int = 250_000
    max_reply_bytes: int = sys.maxsize
    max_replicates: int = sys.maxsize

    def check_reply_size(self, row_count: int, row_bytes: int) -> None:
        """Raise ``LimitError`` if ``row_count`` rows of ``row_bytes`` exceed ``max_reply_bytes``."""
        if row_count > (max_row_count := self.max_reply_bytes // row_bytes):
            message = f"The reply for {row_count:,} rows would be too large. Request {max_row_count:,} at a time."
            raise LimitError(message, "max_reply_bytes", "invalid_input")

    def check_model_bytes(self, byte_count: int) -> None:
        _check_limit(byte_count, self.max_model_bytes, "bytes of model", "max_model_bytes", "a smaller model")

    def check_bytes(self, byte_count: int) -> None:
        _check_limit(byte_count, self.max_bytes, "bytes after decompression", "max_bytes")

    def check_json_bytes(self, byte_count: int) -> None:
        _check_limit(byte_count, self.max_json_bytes, "bytes of JSON", "max_json_bytes", "CSV or Parquet")

    def check_shape(self, row_count: int, column_count: int) -> None:
        """Raise ``LimitError`` if the column, row or cell count exceeds its limit."""
        _check_limit(column_count, self.max_columns, "columns", "max_columns", "fewer columns")
        _check_limit(row_count, self.max_rows, "rows", "max_rows")
        _check_limit(row_count * column_count, self.max_cells, "cells", "max_cells")

    def check_names(self, names: Iterable[str]) -> None:
        """Raise ``LimitError`` if one of ``names`` is longer than ``max_name_length``."""
        for column_number, name in enumerate(names, 1):
            if len(name) > self.max_name_length:
                raise LimitError(
                    f"The name of column {column_number} has more than {self.max_name_length:,} "
                    "characters. Shorten it.",
                    "max_name_length",
                )

    def check_sheet_shape(self, row_count: int, column_count: int) -> None:
        """Check the shape early, while ``row_count`` still includes the header, titles and totals."""
        self.check_shape(row_count - _MAX_NON_DATA_ROWS, column_count)


def _check_limit(amount: int, limit: int, unit: str, setting_name: str, remedy: str = "a sample of the rows") -> None:
    """Raise ``LimitError`` for ``setting_name`` if ``amount`` exceeds ``limit``."""
    if amount > limit:
        raise LimitError(f"The data has more than {limit:,} {unit}. Send {remedy}.", setting_name)

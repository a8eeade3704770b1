"""Input rows whose parsing is deferred until an explanation's read options are known."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from functree.core.features import Feature
from functree.schemas.read_options import ReadOptions
from functree.tables.formats import detect_format
from functree.tables.json_tables import extract_json_records
from functree.tables.limits import Limits
from functree.tables.raw_table import ParseContext
from functree.tables.reader import conform_table, read_arrow_table, read_json_table, read_parquet_parts, read_table
from functree.tables.table import Table
from functree_common.files import fetch_table
from functree_common.frames import ArrowTable, Records, SmallBatch, to_arrow

Span = tuple[float, float]
"""The fractions of a table at which a part starts and ends."""
_MAX_PART_ROWS, _MAX_PART_CELLS = 65_536, 2**22


@dataclass(frozen=True)
class TableSource:
    """An unread table. ``rows`` is files, an Arrow table, a ``SmallBatch``, JSON or a ``Table``.

    The options set in ``overrides``, or those that such a ``Table`` was read with, take precedence
    over saved options. The text of ``passthrough_columns`` is not interpreted.
    """

    rows: Any
    overrides: ReadOptions = field(default_factory=ReadOptions)
    limits: Limits = field(default_factory=Limits)
    scratch_directory: Path | None = None
    passthrough_columns: Sequence[str] = field(default=(), kw_only=True)

    def read(self, saved_options: ReadOptions | None = None, features: Sequence[Feature] = ()) -> Table:
        """Read the rows with ``saved_options`` as defaults, and with the types of ``features``."""
        rows, options = self.rows, self._merge_options(saved_options)
        shared_arguments: dict[str, Any] = {"features": features, "passthrough_columns": self.passthrough_columns}
        if isinstance(rows, Table):
            table = conform_table(rows.drop_spliced_rows(), options=options, **shared_arguments)
            return replace(table, notices=rows.notices)
        if isinstance(rows, SmallBatch | ArrowTable):
            rows = to_arrow(rows.original) if isinstance(rows, SmallBatch) else rows
            return read_arrow_table(pa.table(rows), options, **shared_arguments)
        if isinstance(rows, Path | tuple):
            return read_table(rows, options, self.limits, scratch=self.scratch_directory, **shared_arguments)
        return read_json_table(rows, options, self.limits, **shared_arguments)

    def to_records(self) -> Records | None:
        """Return the rows as records if they are few, scalar and have no overrides, otherwise None."""
        if self.overrides.model_fields_set:
            return None
        if isinstance(self.rows, SmallBatch):
            return self.rows.records
        if records := extract_json_records(self.rows):
            self.limits.check_shape(len(records), len(records[0]))
        return records

    def iter_parts(self, saved_options: ReadOptions, features: Sequence[Feature]) -> Iterator[tuple[Table, Span]]:
        """Yield each part of the table with its span. Parquet is streamed; other formats are read and sliced."""
        rows_read, part_size = 0, min(_MAX_PART_ROWS, _MAX_PART_CELLS // len(features))
        for table, total_rows in self._iter_tables(saved_options, features, part_size):
            yield (table, (rows_read / total_rows, (rows_read := rows_read + table.frame.height) / total_rows))

    def _iter_tables(
        self, saved_options: ReadOptions, features: Sequence[Feature], part_size: int
    ) -> Iterator[tuple[Table, int]]:
        """Yield tables of up to ``part_size`` rows, each with the total row count."""
        with fetch_table(self.rows, self.limits.check_bytes, self.scratch_directory) as rows:
            if isinstance(rows, Path) and rows.is_file() and detect_format(rows) == "parquet":
                options = self._merge_options(saved_options)
                context = ParseContext(options, self.limits, features, self.passthrough_columns)
                yield from read_parquet_parts(rows, context, part_size)
                return
            table = replace(self, rows=rows).read(saved_options, features)
        for start in range(0, table.frame.height, part_size):
            yield table.slice_rows(start, part_size), table.frame.height

    def _merge_options(self, saved_options: ReadOptions | None) -> ReadOptions:
        """Return ``saved_options`` updated with the options of this source."""
        explicit_options = self.overrides.model_dump(exclude_unset=True)
        if isinstance(self.rows, Table):
            explicit_options = self.rows.read_options.model_dump(exclude_defaults=True)
        return (saved_options or ReadOptions()).model_copy(update=explicit_options)

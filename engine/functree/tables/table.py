"""The typed table that the readers return."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import polars as pl

from functree.core.errors import Notice
from functree.core.features import FeatureType, Level
from functree.schemas.read_options import ReadOptions
from functree.tables.raw_table import HeaderStatus
from functree.tables.splices import SpliceMetadata
from functree_common.columns import SourceType

_FEATURE_TYPES: dict[object, FeatureType] = {
    pl.Int64: "numeric",
    pl.Float64: "numeric",
    pl.Date: "date",
    pl.Datetime: "datetime",
    pl.Time: "time",
}


@dataclass(frozen=True)
class Table:
    """Typed columns, with the reader's notices and detected options.

    Each column is Int64, Float64, Boolean, String, Date, Datetime (microseconds, no zone) or Time.
    A missing value is null, never NaN; a number may be infinite. ``categorical`` names the numeric
    columns that the file declares categorical, and ``orders`` holds the levels of ordered
    categories. ``read_options`` holds the options that parse later rows the same way. ``splices``
    is set on a probe table. ``original_text`` has the text of the possibly categorical columns that
    parsing changed or that are not ASCII. ``utc_offsets`` has each row's offset in seconds, for the
    Datetime columns converted to UTC. ``source_types`` has the types that the columns had in a
    frame, or in a Parquet or Arrow file.

    Column names are user input, which polars may interpret as a pattern: use ``get_column``.
    """

    frame: pl.DataFrame
    notices: tuple[Notice, ...] = ()
    categorical: tuple[str, ...] = ()
    read_options: ReadOptions = field(default_factory=ReadOptions)
    splices: SpliceMetadata | None = None
    orders: Mapping[str, tuple[Level, ...]] = field(default_factory=dict)
    header: HeaderStatus = "named"
    original_text: Mapping[str, pl.Series] = field(default_factory=dict)
    utc_offsets: Mapping[str, pl.Series] = field(default_factory=dict)
    source_types: Mapping[str, SourceType] = field(default_factory=dict)

    def drop_spliced_rows(self) -> Self:
        """Return the table without its spliced rows, which are not a population to average over."""
        if self.splices is None:
            return self
        return replace(self.slice_rows(0, self.splices.real_rows), splices=None)

    def slice_rows(self, start: int, row_count: int) -> Self:
        """Return up to ``row_count`` rows from index ``start``, with their original text and UTC offsets."""
        return replace(
            self,
            frame=self.frame.slice(start, row_count),
            original_text={name: text.slice(start, row_count) for name, text in self.original_text.items()},
            utc_offsets={name: offsets.slice(start, row_count) for name, offsets in self.utc_offsets.items()},
        )

    def get_column(self, name: str) -> pl.Series:
        """Return the column ``name`` under a fixed alias, since series methods treat names as patterns."""
        return self.frame.get_column(name).alias("cells")

    def get_feature_types(self) -> dict[str, FeatureType]:
        """Return the feature type of each column, in column order."""
        categorical_names = set(self.categorical)
        return {
            name: "categorical" if name in categorical_names else _FEATURE_TYPES.get(dtype.base_type(), "categorical")
            for name, dtype in self.frame.schema.items()
        }

"""Coarse bins of a feature with rounded edges, and grouping of rows by a column."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Self

import numpy as np
import polars as pl

from functree.core.arrays import Floats, Ints
from functree.core.errors import InputError
from functree.core.features import Feature, Level, format_level
from functree.core.names import quote_text
from functree.diagnostics.row_conditions import Subset, format_levels, format_range
from functree.preprocessing.columns import to_columns
from functree.preprocessing.reference import sample_rows
from functree.preprocessing.roles import match_columns
from functree.tables import Table
from functree_common.privacy import MIN_LEVEL_ROWS, RARE_LEVELS

Groups = list[tuple[Level | None, Ints]]

MAX_GROUPS = 100
_EDGE_SAMPLE_ROWS = 20_000
_MAX_DISTINCT_NUMBERS, _MAX_DISTINCT_DAYS, _GROUP_BIN_COUNT = 60, 31, 10
_DAY_FORMAT = "%Y-%m-%d"
_PERIODS = (
    ("1m", "%Y-%m-%dT%H:%M", timedelta(minutes=90)),
    ("1h", "%Y-%m-%dT%H:00", timedelta(days=2)),
    ("1d", _DAY_FORMAT, timedelta(days=45)),
    ("1w", "%G-W%V", timedelta(weeks=8)),
    ("1mo", "%Y-%m", timedelta.max),
    ("1y", "%Y", timedelta.max),
)
"""Calendar periods, finest first: the polars interval, the label format and the maximum span."""


@dataclass(frozen=True, eq=False)
class Bins:
    """The bins of one feature.

    Bin k holds the numbers up to ``edges[k]``, or the level ``edges[k]``. The next bin holds larger
    numbers or the other levels, and the last bin holds missing values.
    """

    feature: Feature
    edges: Floats

    @classmethod
    def from_values(cls, feature: Feature, values: Floats, bin_count: int) -> Self:
        """Build about ``bin_count`` equal-frequency bins, or bins of the most frequent values."""
        values = values[sample_rows(len(values), _EDGE_SAMPLE_ROWS)]
        values = np.sort(values[np.isfinite(values)])
        distinct, counts = np.unique(values, return_counts=True)
        if feature.type == "categorical":
            is_named = (distinct >= 0) & (counts >= MIN_LEVEL_ROWS)
            frequent = np.argsort(-counts[is_named], kind="stable")[:bin_count]
            return cls(feature, np.sort(distinct[is_named][frequent]))
        if len(distinct) <= bin_count:
            return cls(feature, distinct[:-1])
        edges = np.unique(values[np.arange(1, bin_count) * len(values) // bin_count])
        edges = np.unique(np.minimum(edges, distinct[-2]))
        if feature.type == "numeric":
            widths = np.diff([distinct[0], *edges, distinct[-1]])
            digits = -np.floor(np.log10(np.minimum(widths[:-1], widths[1:]).clip(1e-300)))
            digits = digits.clip(max=0) if feature.integer else digits
            edges = np.unique(list(map(round, edges.tolist(), digits.astype(int).tolist(), strict=True)))
        return cls(feature, edges)

    def __len__(self) -> int:
        return len(self.edges) + 2

    def get_bin_indices(self, values: Floats) -> Ints:
        """Return the bin index of each element of ``values``."""
        bin_indices = self.edges.searchsorted(values)
        if self.feature.type == "categorical":
            bin_indices[np.append(self.edges, np.nan)[bin_indices] != values] = len(self.edges)
        bin_indices[np.isnan(values)] = len(self.edges) + 1
        return bin_indices

    def to_subset(self, bin_indices: Ints) -> Subset:
        """Return the subset of values in ``bin_indices``.

        Numeric bins must be adjacent, except for the bin of missing values.
        """
        value_bins, includes_missing = bin_indices[bin_indices <= len(self.edges)], len(self.edges) + 1 in bin_indices
        if self.feature.type == "categorical":
            codes = np.arange(-1.0, len(self.feature.levels))
            levels = codes[np.isin(self.get_bin_indices(codes), value_bins)]
            return Subset(levels=frozenset(levels.tolist()), missing=includes_missing)
        edges = np.array([-np.inf, *self.edges, np.inf])
        if not len(value_bins):
            return Subset(at_most=-np.inf, missing=includes_missing)
        return Subset(edges[value_bins.min()], edges[value_bins.max() + 1], missing=includes_missing)

    def format_label(self, bin_index: int, values: Floats) -> str:
        """Return the label of bin ``bin_index``, which contains ``values``."""
        if bin_index > len(self.edges):
            return "missing"
        if self.feature.type == "categorical" and bin_index == len(self.edges):
            return "other levels"
        if values.min() == values.max() and np.isfinite(values[0]):
            return format_levels(self.feature.decode(values[:1]))
        low, high = self.feature.decode([np.nan, *self.edges, np.nan][bin_index : bin_index + 2])
        range_text = format_range(self.feature, low, high) or "any"
        return range_text if low is None or high is None else f"({format_level(low)}, {format_level(high)}]"


def group_rows(table: Table, column_name: str, rows: Ints) -> Groups:
    """Group ``rows`` by ``column_name``, and return each label with its indices into ``rows``.

    Dates are grouped by calendar period in local time, many distinct numbers by decile, and levels
    with fewer than `MIN_LEVEL_ROWS` rows into one group.
    """
    (column_name,) = match_columns(table, [column_name], "split_by")
    column = to_columns(table, [column_name])[0].take(rows)
    feature, values = column.to_feature(), column.values
    distinct, group_indices = np.unique(values, return_inverse=True)
    labels = feature.decode(distinct) if len(distinct) <= MAX_GROUPS + 1 else []
    if column.type in ("date", "datetime"):
        labels, group_indices = _group_by_period(_compute_local_times(table, column_name, rows))
    elif column.type == "categorical" and labels:
        is_rare = (np.bincount(group_indices) < MIN_LEVEL_ROWS) & ~np.isnan(distinct)
        used_indices, group_indices = np.unique(
            np.where(is_rare[group_indices], len(labels), group_indices), return_inverse=True
        )
        labels = [[*labels, RARE_LEVELS][index] for index in used_indices]
    elif column.type != "categorical" and len(distinct) > _MAX_DISTINCT_NUMBERS:
        bins = Bins.from_values(feature, values, _GROUP_BIN_COUNT)
        used_indices, group_indices = np.unique(bins.get_bin_indices(values), return_inverse=True)
        labels = [
            bins.format_label(bin_index, values[group_indices == group_index])
            for group_index, bin_index in enumerate(used_indices.tolist())
        ]
    if not 0 < len(labels) <= MAX_GROUPS + 1:
        raise InputError(
            f"split_by: {quote_text(column_name)} has more than {MAX_GROUPS} values. Use a column with "
            "fewer distinct values."
        )
    order = np.argsort(group_indices, kind="stable")
    return list(zip(labels, np.split(order, np.bincount(group_indices).cumsum()[:-1]), strict=True))


def _compute_local_times(table: Table, column_name: str, rows: Ints) -> pl.Series:
    """Return the timestamps of ``column_name`` at ``rows``, shifted by their UTC offsets."""
    times = table.get_column(column_name).gather(rows).cast(pl.Datetime("us"))
    if column_name not in table.utc_offsets:
        return times
    offsets = table.utc_offsets[column_name].gather(rows).cast(pl.Int64) * 1_000_000
    return times + offsets.cast(pl.Duration("us"))


def _group_by_period(times: pl.Series) -> tuple[list[Level | None], Ints]:
    """Return the sorted period labels of ``times``, missing last, and each row's label index."""
    distinct_times = times.drop_nulls().unique().sort()
    interval, label_format = "1d", _DAY_FORMAT
    if not distinct_times.dt.date().n_unique() == len(distinct_times) <= _MAX_DISTINCT_DAYS:
        span = distinct_times[-1] - distinct_times[0]
        for interval, label_format, max_span in _PERIODS:  # noqa: B007
            if span <= max_span and distinct_times.dt.truncate(interval).n_unique() <= MAX_GROUPS:
                break
    starts, indices = np.unique(times.dt.truncate(interval).to_numpy(), return_inverse=True)
    return pl.Series(starts).dt.strftime(label_format).to_list(), indices

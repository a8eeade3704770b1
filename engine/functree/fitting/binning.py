"""Encode each column as small integers, so that a node function is a table lookup.

A numeric column gets a few hundred ordered bins, each with a knot at the mean of its values. A
categorical column gets a bin per level. The last bin of every column holds its missing values.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from functree.core.arrays import Floats, Ints
from functree.fitting.problem import Constraints, Sample, Smoother
from functree.runtime.jit import lean_kernel
from functree.runtime.threads import MapFunction

Codes = NDArray[np.uint16]

DEFAULT_BIN_COUNT = 256
MAX_REPEATED_VALUES = 1024
"""Up to this many recurring values, such as days, get a bin each."""
MAX_LEVEL_BINS = 60_000
"""The maximum number of levels with a separate bin. Rarer levels share one bin."""
MAX_OUTLIERS, OUTLIER_DISTANCE = 3, 2.0
"""Up to ``MAX_OUTLIERS`` values at either end are outliers if this many ranges beyond the rest."""
COARSE_GROUP_COUNT = 16
"""The number of groups of adjacent bins on which a numeric column is screened."""

AUTO, LEVEL_MEANS, LOCAL_AVERAGE, LOCAL_LINEAR = range(4)
SMOOTHERS: tuple[Smoother, ...] = get_args(Smoother)

MASS, POSITION, RANK = range(3)
"""Rows of ``BinTable.bins``: a bin's share of the rows, and its two coordinates."""
START, STOP, ORDERED, SMOOTHER = range(4)
"""Columns of ``BinTable.columns``."""


class BinTable(NamedTuple):
    """The concatenated bins of all columns, in the layout that the kernels read."""

    bins: Floats
    columns: Ints


@dataclass(frozen=True, eq=False)
class BinnedColumn:
    """One column's bins: ``knots`` if it is numeric, else the bin of each level in ``level_bins``."""

    mass: Floats
    knots: Floats | None = None
    level_bins: Ints | None = None
    pooled: bool = False
    """Whether a numeric column has more distinct values than bins."""

    @cached_property
    def rank(self) -> Floats:
        """The share of rows below the middle of each bin."""
        return np.cumsum(self.mass) - self.mass / 2

    def compute_positions(self) -> Floats:
        """Return the knots, centered and divided by four standard deviations: about a unit range."""
        if self.knots is None or len(self.knots) < 2:
            return np.zeros(len(self.mass))
        share = self.mass[:-1] / self.mass[:-1].sum()
        scaled = self.knots / np.abs(self.knots).max()
        centered = scaled - share @ scaled
        return np.append(centered / (4 * np.sqrt(share @ centered**2)), 0.0)

    @cached_property
    def rank_positions(self) -> Floats:
        """Bin coordinates from -1/2 to 1/2: the mean of rank and bin index, which spreads the tails."""
        if self.knots is None or len(self.knots) < 2:
            return np.zeros(len(self.mass))
        rank = self.rank[:-1] - self.rank[0]
        return np.append((rank / rank[-1] + np.arange(len(rank)) / (len(rank) - 1) - 1) / 2, 0.0)

    @cached_property
    def groups(self) -> Ints:
        """Coarse group indices from 0. The last group holds only the missing values."""
        bin_count = len(self.mass)
        if self.knots is None or bin_count <= 2 * COARSE_GROUP_COUNT:
            return np.arange(bin_count)
        coarse = ((self.rank_positions[:-1] + 0.5) * (COARSE_GROUP_COUNT - 1e-6)).astype(int)
        groups = np.cumsum(coarse[1:] != coarse[:-1])
        return np.concatenate([[0], groups, [groups[-1] + 1]])


@dataclass(frozen=True, eq=False)
class Binning:
    columns: list[BinnedColumn]
    table: BinTable
    groups: Ints
    """Each bin's coarse group, numbered across all columns."""
    ranks: Floats
    """Each bin's ``rank`` within its column."""

    @cached_property
    def max_bin_count(self) -> int:
        return max(len(column.mass) for column in self.columns)

    def with_columns(self, columns: list[BinnedColumn]) -> Binning:
        """Return a binning with new ``columns`` for the same features, and the same smoothers."""
        return _build_binning(columns, self.table.columns[:, SMOOTHER].tolist())

    def recount_masses(self, codes: Codes, row_count: int) -> Binning:
        """Return the same bins, with the table's masses counted over ``row_count`` rows of
        ``codes``.

        Shrinkage is proportional to the masses, and must not act on a bin that has only held-out
        rows.
        """
        bins = self.table.bins.copy()
        bins[MASS] = 0.0
        _count_bins(codes, row_count, self.table.columns, bins[MASS])
        bins[MASS] /= row_count
        return replace(self, table=BinTable(bins, self.table.columns))


def bin_sample(sample: Sample, constraints: Constraints, map_function: MapFunction) -> tuple[Binning, Codes]:
    """Bin every column of ``sample``. Return the binning and the codes, of shape (columns, rows)."""
    codes = np.empty(sample.x.shape[::-1], dtype=np.uint16)

    def bin_column(j: int) -> BinnedColumn:
        values = np.ascontiguousarray(sample.x[:, j], dtype=float)
        if sample.levels[j]:
            return _bin_levels(values, sample.levels[j], codes[j])
        return bin_numeric_column(values, codes[j], DEFAULT_BIN_COUNT)

    columns = list(map_function(bin_column, range(len(codes))))
    smoothers = [SMOOTHERS.index(constraints.smoothers.get(j, "auto")) for j in range(len(codes))]
    return _build_binning(columns, smoothers), codes


def _build_binning(columns: list[BinnedColumn], smoothers: list[int]) -> Binning:
    """Concatenate the bins of ``columns`` into the flat tables that the kernels read."""
    sizes = np.array([len(column.mass) for column in columns])
    ordered = [column.knots is not None for column in columns]
    layout = np.column_stack([sizes.cumsum() - sizes, sizes.cumsum(), ordered, smoothers])
    bins = np.hstack([np.array([column.mass, column.compute_positions(), column.rank_positions]) for column in columns])
    group_counts = np.array([column.groups[-1] + 1 for column in columns])
    groups = np.concatenate([column.groups for column in columns])
    groups += np.repeat(group_counts.cumsum() - group_counts, sizes)
    ranks = np.concatenate([column.rank for column in columns])
    return Binning(columns, BinTable(bins, layout.astype(np.intp)), groups, ranks)


def _bin_levels(values: Floats, level_count: int, codes: Codes) -> BinnedColumn:
    """Fill ``codes`` with the bins of the categorical ``values``, and return the column."""
    is_known = values >= 0
    level_indices = np.where(is_known, values, level_count).astype(np.intp)
    level_bins = np.arange(level_count)
    if level_count > MAX_LEVEL_BINS:
        by_count = np.argsort(-np.bincount(level_indices[is_known], minlength=level_count), kind="stable")
        level_bins[by_count] = np.minimum(np.arange(level_count), MAX_LEVEL_BINS)
    missing_bin = level_bins.max() + 1
    codes[:] = np.append(level_bins, missing_bin)[level_indices]
    mass = np.bincount(codes, minlength=missing_bin + 1) / len(codes)
    return BinnedColumn(mass, level_bins=level_bins)


def bin_numeric_column(values: Floats, codes: Codes, bin_count: int) -> BinnedColumn:
    """Fill ``codes`` with about ``bin_count`` bins of the numeric ``values``, and return the column."""
    values = np.ascontiguousarray(values, dtype=float)
    finite = values[np.isfinite(values)]
    if not len(finite):
        codes[:] = 1
        return BinnedColumn(np.array([0.0, 1.0]), knots=np.zeros(1))
    finite.sort()
    sorted_values = _clip_outliers(finite)
    starts = _find_bin_starts(sorted_values, bin_count)
    ends = np.append(starts[1:], len(sorted_values))
    lower_bounds, counts = sorted_values[starts], ends - starts
    _assign_bins(values, lower_bounds, codes)
    excess = np.add.reduceat(sorted_values - np.repeat(lower_bounds, counts), starts)
    knots = np.minimum(lower_bounds + excess / counts, sorted_values[ends - 1])
    counts = np.append(counts, 0)
    if len(finite) < len(values):
        counts = np.bincount(codes, minlength=len(counts))
    return BinnedColumn(counts / len(codes), knots=knots, pooled=bool(excess.any()))


def _clip_outliers(sorted_values: Floats) -> Floats:
    """Clip a few extreme outliers of ``sorted_values`` to the range of the other values.

    With a separate knot, a mistyped value would be fitted exactly, and would determine the function
    for all values beyond the bulk of the data.
    """
    if len(sorted_values) < 100 * MAX_OUTLIERS:
        return sorted_values
    low, middle, high = sorted_values[[MAX_OUTLIERS, len(sorted_values) // 2, -1 - MAX_OUTLIERS]]
    if not low < middle < high:
        return sorted_values
    margin = OUTLIER_DISTANCE * (high - low)
    if low - margin <= sorted_values[0] and sorted_values[-1] <= high + margin:
        return sorted_values
    inliers = sorted_values[(low - margin <= sorted_values) & (sorted_values <= high + margin)]
    return np.asarray(np.clip(sorted_values, inliers[0], inliers[-1]))


def _find_bin_starts(sorted_values: Floats, bin_count: int) -> Ints:
    """Return the index in ``sorted_values`` at which each bin starts.

    Repeated values get a bin each if there are few enough. Otherwise three kinds of cut are
    combined: quantiles that are denser in the tails, equal steps, and both sides of a frequent
    value.
    """
    starts = np.flatnonzero(np.append(True, sorted_values[1:] != sorted_values[:-1]))
    if len(starts) <= max(bin_count, min(len(sorted_values) // 4, MAX_REPEATED_VALUES)):
        return starts
    counts = np.append(starts[1:], len(sorted_values)) - starts
    mass = np.cumsum(np.minimum(counts, len(sorted_values) / bin_count))
    shares = (1 - np.cos(np.arange(3 * bin_count // 4) * (np.pi / (3 * bin_count // 4)))) / 2
    steps = sorted_values[0] + np.arange(bin_count // 4) * ((sorted_values[-1] - sorted_values[0]) / (bin_count // 4))
    frequent_indices = np.flatnonzero(counts[:-1] > 2 * len(sorted_values) / bin_count)
    is_start = np.zeros(len(starts), dtype=np.bool_)
    is_start[np.searchsorted(mass, shares * mass[-1])] = True
    is_start[np.searchsorted(sorted_values[starts[:-1]], steps)] = True
    is_start[frequent_indices] = is_start[frequent_indices + 1] = is_start[-1] = True
    return starts[is_start]


@lean_kernel
def _assign_bins(values: Floats, lower_bounds: Floats, codes: Codes) -> None:
    """Write each value's bin to ``codes``, by a binary search of ``lower_bounds`` for all rows at once."""
    for i in range(len(values)):
        codes[i] = 0
    remaining = len(lower_bounds)
    while remaining > 1:
        half = remaining // 2
        upper_half = lower_bounds[half:]
        for i in range(len(values)):
            codes[i] += half * (upper_half[codes[i]] <= values[i])
        remaining -= half
    for i in range(len(values)):
        if values[i] != values[i]:
            codes[i] = len(lower_bounds)


@lean_kernel
def _count_bins(codes: Codes, row_count: int, columns: Ints, counts: Floats) -> None:
    """Add to ``counts`` the number of the first ``row_count`` rows in each bin."""
    for j in range(len(codes)):
        column_counts = counts[columns[j, START] :]
        for i in range(row_count):
            column_counts[codes[j, i]] += 1.0

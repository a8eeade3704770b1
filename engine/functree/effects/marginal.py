"""One feature's marginal distribution: default axis values, and the assignment of rows to cells."""

from functools import cached_property

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.features import Feature
from functree_common.privacy import MIN_LEVEL_ROWS

MIN_AXIS_LEVELS = 64
"""A categorical axis holds at least this many of the most frequent levels."""
MAX_DISCRETE_VALUES = 12
"""A ``given`` feature with at most this many values gets one slice per value."""

_SLICE_QUANTILES = (0.1, 0.5, 0.9)
_TAIL_SHARE, _OUTLIER_MARGIN = 0.005, 0.25
"""An outlier lies beyond the central 99% by more than a quarter of that range."""
_IGNORED_SPACINGS, _MAX_SPACING_SHARE = 4, 1 / 16
"""Spacings are capped at this fraction of the range that remains without the widest ones."""


class Marginal:
    """The distribution of one column. Selected values occur in it, so integers and dates stay whole."""

    def __init__(self, feature: Feature, column: Floats, shares: Floats):
        self.categorical = feature.type == "categorical"
        self._unique_values, self._row_indexes = np.unique(column, return_inverse=True)
        is_known = self._unique_values >= 0 if self.categorical else ~np.isnan(self._unique_values)
        self._values = self._unique_values[is_known]
        self._shares = np.bincount(self._row_indexes, shares)[is_known]
        self._missing_suffix = [np.nan] if feature.has_missing or np.isnan(column).any() else []
        self._is_rare = (np.bincount(self._row_indexes)[is_known] < MIN_LEVEL_ROWS) & self.categorical
        self.rare_levels, self.rare_shares = self._values[self._is_rare], self._shares[self._is_rare]

    @property
    def value_count(self) -> int:
        """The number of distinct non-missing values."""
        return len(self._values)

    def select_axis_values(self, point_count: int) -> Floats:
        """Return up to ``point_count`` distinct values in order, then NaN if any value is missing."""
        if self.categorical:
            return self._append_missing(self._select_most_frequent(max(point_count, MIN_AXIS_LEVELS)))
        return self._append_missing(self._select_evenly_spaced(point_count))

    def get_common_levels(self, count: int) -> Floats:
        """Return up to ``count`` of the most frequent levels that are not ``rare_levels``, sorted."""
        ranked = np.argsort(-self._shares, kind="stable")
        return self._values[np.sort(ranked[~self._is_rare[ranked]][:count])]

    def select_slice_values(self) -> Floats:
        """Return the values to condition on: all if few, else the most frequent or three quantiles."""
        if self.categorical or self.value_count <= MAX_DISCRETE_VALUES:
            return self._append_missing(self._select_most_frequent(MAX_DISCRETE_VALUES))
        codes = np.unique(self._values[self._find_quantile_indexes(_SLICE_QUANTILES)])
        if len(codes) < len(_SLICE_QUANTILES):
            rank_quantiles = self._values[(np.array(_SLICE_QUANTILES[1:]) * self.value_count).astype(int)]
            codes = np.union1d(codes, rank_quantiles)
        return self._append_missing(codes)

    def assign_cells(self, codes: Floats, *, exact: bool = False) -> Ints:
        """Return each row's index of the nearest of ``codes``, or ``len(codes)`` if none matches.

        Levels and NaN match only themselves, and with ``exact`` so do numbers. A row halfway
        between two values is assigned to the lower one.
        """
        sorted_codes, positions = np.unique(codes, return_index=True)
        present_codes = sorted_codes[~np.isnan(sorted_codes)]
        cells = np.full(len(self._unique_values), len(codes))
        if len(present_codes):
            boundaries = self._unique_values.searchsorted(present_codes[:-1] / 2 + present_codes[1:] / 2, side="right")
            lengths = np.diff(np.concatenate([[0], boundaries, [len(cells)]]))
            cells = np.repeat(positions[: len(present_codes)], lengths)
            if exact or self.categorical:
                cells[codes[cells] != self._unique_values] = len(codes)
        if np.isnan(self._unique_values[-1]):
            cells[-1] = positions[-1] if np.isnan(sorted_codes[-1]) else len(codes)
        return cells.take(self._row_indexes)

    def _append_missing(self, codes: Floats) -> Floats:
        return np.append(codes, self._missing_suffix if len(codes) else [np.nan])

    def _select_most_frequent(self, count: int) -> Floats:
        return self._values[np.sort(np.argsort(-self._shares, kind="stable")[:count])]

    def _find_quantile_indexes(self, quantiles: tuple[float, ...]) -> Ints:
        cumulative = np.cumsum(self._shares)
        ranks: Ints = cumulative.searchsorted(np.array(quantiles) * cumulative[-1])
        return ranks

    def _select_evenly_spaced(self, point_count: int) -> Floats:
        """Return distinct values nearest to ``point_count`` equal steps along ``_axis_scale``."""
        if self.value_count <= point_count:
            return self._values
        values, positions = self._axis_scale
        if len(values) <= point_count:
            return values
        steps = np.arange(point_count)
        nearest = positions.searchsorted(steps / (point_count - 1))
        offsets = np.maximum.accumulate(nearest - steps)
        codes: Floats = values[np.minimum(offsets, len(values) - point_count) + steps]
        return codes

    @cached_property
    def _axis_scale(self) -> tuple[Floats, Floats]:
        """The values without outliers, and their positions in [0, 1], half by rank and half by value.

        Rank alone would cross a long tail in one step, and value alone would ignore the density.
        Ties are ignored, so a column of mostly zeros still gets a full axis. The width of an empty
        range, such as that next to a sentinel like -999, is capped.
        """
        values = self._remove_outliers()
        spacings = np.diff(values)
        trimmed_range = np.sort(spacings)[: max(1, len(spacings) - _IGNORED_SPACINGS)].sum()
        spacings = np.minimum(spacings, _MAX_SPACING_SHARE * trimmed_range)
        positions = np.concatenate([[0.0], np.cumsum(spacings / spacings.sum() + 1 / len(spacings))])
        return values, positions / positions[-1]

    def _remove_outliers(self) -> Floats:
        """Return the distinct values that lie within a margin of the range between the tail quantiles."""
        first, last = self._find_quantile_indexes((_TAIL_SHARE, 1 - _TAIL_SHARE))
        trim_count = int(_TAIL_SHARE * self.value_count)
        low, high = self._values[[min(first, trim_count), max(last, self.value_count - 1 - trim_count)]]
        margin = _OUTLIER_MARGIN * (high - low)
        inliers: Floats = self._values[(self._values >= low - margin) & (self._values <= high + margin)]
        return inliers

"""Tell serial correlation, as in a time series or a panel, from a table that is merely sorted.

The inputs are matrices of ranks with a row for each table row, in the order that is tested.
"""

import numpy as np

from functree.core.arrays import Bools, Floats, Ints

_MIN_BLOCKS = 15
_MIN_VARIANCE_SHARE = 0.25
"""A fraction of a column's variance. A smooth function of the sort key stays below it."""
_MIN_DESIGN_EFFECT = 1.15
_LOG_ERROR = 9.0
"""Bounds the log design effect of independent rows, once divided by the root of the block count."""
_MEDIAN_CHI_SQUARE = 0.455
_MIN_RUN_ROWS = 24
_MAX_GRID_LEVELS = 20
_ROWS_PER_BIN = 16


def is_serially_correlated(ranks: Floats, value_ranks: Floats | None) -> bool:
    """Return True if neighbouring rows are alike in ``value_ranks``, or without those in a column.

    In a table that is sorted by a column, residuals follow the order wherever the model misfits
    that column. So there another column must be correlated too.
    """
    columns = ranks if value_ranks is None else np.hstack([ranks, value_ranks])
    keys, runs = find_sort_keys(columns)
    min_variances = _MIN_VARIANCE_SHARE * columns.var(axis=0)
    min_variances[keys] = np.inf
    for key in keys[1:]:  # A later key restarts in each run, and so does whatever depends on it.
        bins = (columns[:, key] * len(columns) / _ROWS_PER_BIN).astype(np.intp)
        sums = np.array([np.bincount(bins, column) for column in columns.T])
        trends = (sums / np.bincount(bins).clip(1)).T[bins]
        columns = np.where(np.isinf(min_variances), columns, columns - trends)
    is_correlated, feature_count = _find_design_effects(columns, runs, min_variances), ranks.shape[1]
    has_correlated_feature = bool(is_correlated[:feature_count].any())
    if value_ranks is None:
        return has_correlated_feature
    return bool(is_correlated[feature_count:].any()) and (has_correlated_feature or not keys)


def _find_design_effects(ranks: Floats, runs: Ints, min_variances: Floats) -> Bools:
    """Return the columns whose block sums, at some block size, vary more than independent ones.

    Second differences remove the trend caused by sorting, and their median ignores a few steps.
    Only blocks within one of the ``runs`` are compared. A per-row variance below a column's entry
    in ``min_variances`` is ignored.
    """
    cumulative_sums = np.vstack([np.zeros(ranks.shape[1]), np.cumsum(ranks, axis=0)])
    second_differences = np.diff(ranks, 2, axis=0)[runs[2:] == runs[:-2]]
    row_noise = np.sum(second_differences**2, axis=0) / (6 * max(len(second_differences), 1))
    result, block_size = np.zeros(ranks.shape[1], bool), 2
    while block_size * _MIN_BLOCKS <= len(ranks):
        starts = np.arange(0, len(ranks) - 3 * block_size + 1, max(block_size // 2, 1))
        starts = starts[runs[starts] == runs[starts + 3 * block_size - 1]]
        block_count = len(starts) * max(block_size // 2, 1) / block_size
        if block_count < _MIN_BLOCKS:
            break
        first, second, third, fourth = (cumulative_sums[starts + step * block_size] for step in range(4))
        squares = (fourth - 3 * third + 3 * second - first) ** 2 / (6 * block_size)
        # The median of a discrete column's squares can exceed their mean.
        estimates = np.minimum(np.median(squares, axis=0) / _MEDIAN_CHI_SQUARE, squares.mean(0))
        limit = max(_MIN_DESIGN_EFFECT, np.exp(_LOG_ERROR / np.sqrt(2 * block_count)))
        result |= estimates > np.maximum(limit * row_noise, min_variances) + 1e-12
        block_size *= 2
    return result


def find_sort_keys(ranks: Floats) -> tuple[list[int], Ints]:
    """Return the sort keys or grid axes in order, and each row's run of equal leading keys."""
    changes = np.diff(ranks, axis=0) != 0
    keys, is_tied = [], np.ones(len(changes), bool)
    runs = np.zeros(len(ranks), np.intp)
    order = np.argsort(changes.sum(axis=0), kind="stable").tolist()

    def is_next_key(column: int) -> bool:
        steps = is_tied & changes[:, column]
        return bool(steps.any()) and _is_ordered(ranks[:-1, column][steps], ranks[1:, column][steps])

    while (key := next(filter(is_next_key, order), None)) is not None:
        keys.append(key)
        is_tied &= ~changes[:, key]
        if np.count_nonzero(~is_tied) * _MIN_RUN_ROWS <= len(ranks):
            runs[1:] = np.cumsum(~is_tied)
    return keys, runs


def _is_ordered(before: Floats, after: Floats) -> bool:
    """Return True if all steps go one way, or a few values always follow in the same order."""
    if (after > before).all() or (after < before).all():
        return True
    if len(np.unique(before[: 10 * _MAX_GRID_LEVELS])) > _MAX_GRID_LEVELS:
        return False
    level_count = len(np.union1d(before, after))
    return level_count <= _MAX_GRID_LEVELS and len(np.unique(before + 1j * after)) < level_count

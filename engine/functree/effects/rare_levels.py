"""Grid axes on which the levels with few rows are pooled into one value, and so are not named."""

from math import prod

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import Notice
from functree.effects.base import Codes
from functree.effects.explainer import Explainer
from functree.schemas.grids import Grid
from functree_common.privacy import MIN_LEVEL_ROWS, RARE_LEVELS

_MAX_CELLS = 50_000
"""The limit before pooling. It admits a curve with one level for each reference row."""


def choose_pooled_axes(explainer: Explainer, axes: Codes, slice_count: int) -> Codes:
    """Replace each axis that has a rare level by the common levels and all the rare ones.

    A pool is never partial: if the grid would exceed `_MAX_CELLS`, the rare levels are left out.
    """
    common_axes, full_axes = dict(axes), dict(axes)
    for column, codes in axes.items():
        marginal = explainer.get_marginal(column)
        if np.isin(codes, marginal.rare_levels).any():
            common, missing = marginal.get_common_levels(len(codes)), codes[np.isnan(codes)]
            common_axes[column] = np.concatenate([common, missing])
            full_axes[column] = np.concatenate([common, marginal.rare_levels, missing])
    is_within_limit = slice_count * prod(map(len, full_axes.values())) <= _MAX_CELLS
    return full_axes if is_within_limit else common_axes


def pool_rare_levels(explainer: Explainer, grid: Grid, axes: Codes) -> None:
    """In `grid`, on `axes` from `choose_pooled_axes`, average the rare levels by their shares."""
    for index, (axis, (column, codes)) in enumerate(zip(grid.axes, axes.items(), strict=True)):
        marginal = explainer.get_marginal(column)
        positions = np.flatnonzero(np.isin(codes, marginal.rare_levels))
        if not len(positions):
            continue
        start, stop = positions[0], positions[-1] + 1
        weights = marginal.rare_shares / marginal.rare_shares.sum()
        for grid_slice in grid.slices:
            grid_slice.values = _sum_range(grid_slice.values, index, start, weights)
            grid_slice.support = _sum_range(grid_slice.support, index, start, np.ones(len(weights)))
        axis.values[start:stop], axis.ordered = [RARE_LEVELS], False
        message = (
            f"The {len(positions):,} level(s) of {axis.feature!r} with fewer than {MIN_LEVEL_ROWS} "
            "reference rows are shown as their mean over those rows."
        )
        grid.warnings.append(Notice("levels_left_out", message, (axis.feature,)))


def _sum_range(values: Floats, axis: int, start: int, weights: Floats) -> Floats:
    """Replace the `len(weights)` entries from `start` along `axis` by their weighted sum."""
    before, pooled, after = np.split(values, [start, start + len(weights)], axis)
    total = np.expand_dims(np.tensordot(pooled, weights, (axis, 0)), axis)
    return np.concatenate([before, total, after], axis)

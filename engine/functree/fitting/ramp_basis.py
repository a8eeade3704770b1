"""A fixed basis of simple centered functions of each feature, for the ridge fit of weak effects.

A numeric feature has ramps of three widths between a few knots, and a categorical feature has an
indicator for each of its most frequent levels. Missing values have a separate indicator.
"""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from functree.core.arrays import Floats, Ints, Singles
from functree.fitting.binning import START, BinnedColumn, Binning
from functree.fitting.products import FunctionPool

MAX_KNOTS = 17
RAMP_LAYOUT = ((16, (0,)), (6, (-1, 3, 7, 11)), (2, range(0, 16, 2)))
"""Each ramp width and its start positions, in sixteenths of the knot range."""
MAX_LEVELS = 24
RAMP_HEIGHT = 1.3
"""The range of each function. At this height a product is shrunk far more than its factors."""


@dataclass(frozen=True, eq=False)
class RampBasis:
    """The basis functions: in ``pool`` by bin, and in ``shapes`` by knot or level, then missing value.

    ``by_group`` holds their means in the coarse groups. Those of function k are at ``starts[k] :
    starts[k + 1]``, and begin at group ``first_groups[k]``.
    """

    pool: FunctionPool
    knots: list[Floats | None]
    shapes: list[Floats]
    by_group: Singles
    starts: Ints
    first_groups: Ints
    by_feature: Ints
    """A row of function indices per feature, padded by repeating the last index."""

    @classmethod
    def from_binning(cls, binning: Binning) -> Self:
        """Build the basis functions of every feature of ``binning``, tabulated by bin and by bin group."""
        knots, shapes, by_bin, by_group = zip(*map(_build_column_functions, binning.columns), strict=True)
        function_counts = np.array([len(feature_functions) for feature_functions in shapes])
        features = np.repeat(np.arange(len(function_counts)), function_counts)
        ends = function_counts.cumsum()[:, np.newaxis]
        by_feature = np.minimum(ends - function_counts[:, np.newaxis] + np.arange(function_counts.max()), ends - 1)
        bin_counts = np.array([functions.shape[1] for functions in by_bin])[features]
        group_counts = np.array([functions.shape[1] for functions in by_group])[features]
        pool = FunctionPool(features, bin_counts.cumsum() - bin_counts, _flatten_arrays(by_bin))
        first_groups = binning.groups[binning.table.columns[features, START]]
        starts = np.append(0, group_counts.cumsum())
        all_shapes = [shape for feature_functions in shapes for shape in feature_functions]
        return cls(pool, list(knots), all_shapes, _flatten_arrays(by_group), starts, first_groups, by_feature)


def _flatten_arrays(parts: tuple[Floats, ...]) -> Singles:
    return np.concatenate([part.ravel() for part in parts]).astype(np.float32)


def _build_column_functions(column: BinnedColumn) -> tuple[Floats | None, Floats, Floats, Floats]:
    """Return the knots of ``column``, and its functions by knot or level, by bin and by coarse group."""
    mass, knots = column.mass, None
    if column.knots is None:
        frequent_levels = np.argsort(-mass[:-1], kind="stable")[: 1 if len(mass) == 3 else MAX_LEVELS]
        by_bin = (frequent_levels[:, np.newaxis] == np.arange(len(mass) - 1)).astype(float)
        shapes = by_bin[:, column.level_bins]
    else:
        nearest = np.searchsorted(column.rank_positions[:-2], np.arange(MAX_KNOTS) / (MAX_KNOTS - 1) - 0.5 - 1e-9)
        knots = column.knots if len(column.knots) <= MAX_KNOTS else column.knots[np.unique(nearest)]
        shapes = _build_ramps(len(knots))
        by_bin = np.array([np.interp(column.knots, knots, shape) for shape in shapes])
    means = (by_bin * mass[:-1]).sum(axis=1, keepdims=True) / (mass[:-1].sum() + 1e-300)
    shapes, by_bin = (_append_missing_bin(RAMP_HEIGHT * (part - means), mass[-1]) for part in (shapes, by_bin))
    group_starts = np.searchsorted(column.groups, np.arange(column.groups[-1] + 1))
    totals = np.add.reduceat(mass, group_starts) + 1e-300
    return knots, shapes, by_bin, np.add.reduceat(by_bin * mass, group_starts, axis=1) / totals


@cache
def _build_ramps(knot_count: int) -> Floats:
    """Return the distinct ramps from 0 to 1 over ``knot_count`` knots."""
    positions = np.linspace(0, 16, knot_count)
    ramps = [np.clip((positions - start) / width, 0, 1) for width, starts in RAMP_LAYOUT for start in starts]
    shifted_ramps = [ramp - ramp[0] for ramp in ramps]
    return np.unique([(ramp / (ramp[-1] or 1.0)).round(9) for ramp in shifted_ramps], axis=0)


def _append_missing_bin(functions: Floats, missing_share: float) -> Floats:
    """Append a zero for missing values to ``functions``, and a centered indicator if any are missing."""
    extended = np.zeros((len(functions) + (missing_share > 0), functions.shape[1] + 1))
    extended[: len(functions), :-1] = functions
    extended[len(functions) :] = -RAMP_HEIGHT * missing_share
    extended[len(functions) :, -1] += RAMP_HEIGHT
    return extended

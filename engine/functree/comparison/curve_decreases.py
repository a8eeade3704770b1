"""The feature values at which row curves are evaluated, and the largest decrease on each curve."""

from typing import NamedTuple

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.effects import Effects

_MAX_SURROGATE_POINTS = 128
_TAIL_FRACTION = 0.01
"""The fraction of a feature's values at each end on which a surrogate is not checked."""


class Decreases(NamedTuple):
    """The largest decrease on each curve, from index ``start`` to index ``end``."""

    size: Floats
    start: Ints
    end: Ints


def find_largest_decreases(curves: Floats) -> Decreases:
    """Find the largest decrease in each row of ``curves``, ignoring NaN points."""
    decreases = np.nan_to_num(np.fmax.accumulate(curves, axis=1) - curves)
    end = decreases.argmax(axis=1)
    is_before = (np.arange(curves.shape[1]) <= end[:, None]) & ~np.isnan(curves)
    start = np.where(is_before, curves, -np.inf).argmax(axis=1)
    return Decreases(decreases.max(axis=1), start, end)


def select_evaluation_values(effects: Effects, column: int, observed: Floats) -> Floats:
    """Select sorted values from ``observed``: one between each two splits of an ensemble, or
    quantiles for a surrogate.
    """
    values: Floats = np.unique(observed)
    if (edges := effects.get_split_thresholds(column)) is not None:
        return values[np.unique(edges.searchsorted(values), return_index=True)[1]]
    if len(values) <= _MAX_SURROGATE_POINTS:
        return values
    quantile_levels = np.linspace(_TAIL_FRACTION, 1 - _TAIL_FRACTION, _MAX_SURROGATE_POINTS)
    return np.unique(np.quantile(values, quantile_levels, method="nearest"))

"""The parts of an axis layout that plots and pages share."""

import numpy as np

from functree.core.arrays import Floats

MAX_DISCRETE_VALUES = 8
"""An axis with up to this many values has a tick at each of them."""
MIN_PLOTTABLE_MAGNITUDE = 1e-280
"""Magnitudes below this, or above its reciprocal, overflow in the conversion to pixels."""


def compute_cell_edges(centers: Floats, first_width: float = 1.0, last_width: float = 1.0) -> Floats:
    """Return the midpoints of ``centers``, and outer edges half a width beyond the first and the last."""
    midpoints = centers[:-1] / 2 + centers[1:] / 2
    return np.concatenate([centers[:1] - first_width / 2, midpoints, centers[-1:] + last_width / 2])


def is_skewed(codes: Floats) -> bool:
    """Return whether a linear scale would compress a third of the sorted ``codes``, or be half empty."""
    if not is_plottable(codes):
        return True
    window, span = len(codes) // 3 if len(codes) > MAX_DISCRETE_VALUES else 1, codes[-1] - codes[0]
    is_compressed = (codes[window:] - codes[:-window]).min() < (0.03 if window > 1 else 0.06) * span
    return bool(is_compressed or (len(codes) > 4 and np.diff(codes).max() > span / 2))


def is_plottable(codes: Floats) -> bool:
    """Return whether the range of the sorted ``codes`` can be converted to pixels without overflow
    or loss of precision.
    """
    span = float(codes[-1]) - float(codes[0])
    return max(MIN_PLOTTABLE_MAGNITUDE, 1e-12 * abs(float(codes[0]))) < span < 1 / MIN_PLOTTABLE_MAGNITUDE

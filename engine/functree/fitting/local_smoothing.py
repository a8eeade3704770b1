"""The paper's smoothers: level means, and local averages or lines over nearest neighbors."""

import math

from functree.core.arrays import Floats
from functree.fitting.binning import LEVEL_MEANS, LOCAL_LINEAR
from functree.runtime.jit import subroutine

DEGREE_PENALTY = 4.0
"""The gain required per degree of freedom, in units of the noise variance."""


@subroutine
def fit_local_smoother(
    weight: Floats,
    signal: Floats,
    position: Floats,
    ordered: bool,
    smoother: int,
    noise: float,
    buffer: Floats,
    out: Floats,
) -> float:
    """Write the function with the best span to ``out``, and return its gain minus its penalty.

    Categories and missing values have no neighbors, so they always get their level's mean.
    """
    bin_count, trial = len(out), buffer[5]
    max_half_width = bin_count if ordered and smoother != LEVEL_MEANS else 0
    best_score, half_width = -math.inf, 0
    while half_width <= max_half_width:
        is_linear = smoother == LOCAL_LINEAR
        degrees_of_freedom = fit_windows(weight, signal, position, bin_count - 1, half_width, is_linear, buffer, trial)
        trial[bin_count - 1] = signal[bin_count - 1] / weight[bin_count - 1] if weight[bin_count - 1] > 0 else 0.0
        degrees_of_freedom += weight[bin_count - 1] > 0
        gain = 0.0
        for b in range(bin_count):
            gain += trial[b] * (2 * signal[b] - weight[b] * trial[b])
        score = gain / noise - DEGREE_PENALTY * (degrees_of_freedom - 1 if degrees_of_freedom > 1 else 0.0)
        if score > best_score:
            best_score = score
            for b in range(bin_count):
                out[b] = trial[b]
        half_width += 1 + half_width // 2
    return best_score


@subroutine
def fit_windows(
    weight: Floats,
    signal: Floats,
    position: Floats,
    bin_count: int,
    half_width: int,
    is_linear: bool,
    sums: Floats,
    out: Floats,
) -> float:
    """Fit a constant or line to the bins within ``half_width`` of each bin. Return the total leverage."""
    w = wx = wxx = s = sx = degrees_of_freedom = 0.0
    for b in range(bin_count + 1):
        sums[0, b], sums[1, b], sums[2, b], sums[3, b], sums[4, b] = w, wx, wxx, s, sx
        x = position[b]
        w, wx, wxx = w + weight[b], wx + weight[b] * x, wxx + weight[b] * x * x
        s, sx = s + signal[b], sx + signal[b] * x
    for b in range(bin_count):
        low = b - half_width if b > half_width else 0
        high = b + half_width + 1 if b + half_width < bin_count else bin_count
        w, wx = sums[0, high] - sums[0, low], sums[1, high] - sums[1, low]
        s, sx = sums[3, high] - sums[3, low], sums[4, high] - sums[4, low]
        out[b] = 0.0
        if w > 1e-12 * sums[0, bin_count]:
            out[b], leverage = s / w, 1 / w
            offset, variation = position[b] - wx / w, sums[2, high] - sums[2, low] - wx * wx / w
            if is_linear and variation > 1e-10 * sums[2, bin_count]:
                out[b] += offset * (sx - s * wx / w) / variation
                leverage += offset * offset / variation
            degrees_of_freedom += weight[b] * leverage
    return degrees_of_freedom

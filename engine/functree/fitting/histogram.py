"""Per-bin sums of a node's weights and residuals, and the reliability of each bin."""

from functree.core.arrays import Floats, Singles
from functree.fitting.binning import Codes
from functree.fitting.simd import HISTOGRAM_COPIES, WIDTH, add_to_bins, broadcast_scalar, load, store
from functree.runtime.jit import subroutine

WEIGHT, SIGNAL, SQUARED_SIGNAL, SQUARED_WEIGHT = range(4)
"""Rows of the sums: w², w·r, (w·r)² and w⁴, for a node's weight w and the residual r."""

NOISE_WINDOW_SHARE = 1 / 16
"""The share of an ordered feature's bins over which the noise variance is pooled."""
PRIOR_ROWS = 20.0
"""Local noise is shrunk towards the node's overall noise with the weight of this many rows."""
MAX_NOISE_RATIO = 2.0
"""A bin is downweighted if its noise variance exceeds this multiple of the node's."""


@subroutine
def compute_bin_sums(
    weight: Singles, residual: Singles, column: Codes, bin_count: int, histogram: Singles, sums: Floats
) -> float:
    """Write the four sums per bin to ``sums``, and return the node's weighted residual variance."""
    for b in range(bin_count):
        store(histogram, 4 * HISTOGRAM_COPIES * b, broadcast_scalar(0.0))
    for i in range(0, len(column), WIDTH):
        w = load(weight, i)
        square, signal = w * w, w * load(residual, i)
        add_to_bins(histogram, column, i, square, signal, signal * signal, square * square)
    total_weight, squared_signal = 1e-30, 0.0
    for b in range(bin_count):
        for sum_index in range(4):
            merged = 0.0
            for copy in range(HISTOGRAM_COPIES):
                merged += histogram[4 * (HISTOGRAM_COPIES * b + copy) + sum_index]
            sums[sum_index, b] = merged
        total_weight += sums[WEIGHT, b]
        squared_signal += sums[SQUARED_SIGNAL, b]
    return squared_signal / total_weight


@subroutine
def compute_bin_reliability(sums: Floats, bin_count: int, noise: float, ordered: bool, buffer: Floats) -> None:
    """Write to ``buffer[0]`` a weight of at most 1 per bin, lower where residual variance is high.

    Without it, the noisiest range of a skewed outcome would be fitted as fine detail.
    """
    window = NOISE_WINDOW_SHARE * bin_count
    decay = 1 - 1 / window if ordered and window > 1 else 0.0
    weight = squared_signal = squared_weight = 0.0
    for b in range(bin_count):
        buffer[WEIGHT, b] = weight = decay * weight + sums[WEIGHT, b]
        buffer[SQUARED_SIGNAL, b] = squared_signal = decay * squared_signal + sums[SQUARED_SIGNAL, b]
        buffer[SQUARED_WEIGHT, b] = squared_weight = decay * decay * squared_weight + sums[SQUARED_WEIGHT, b]
    weight = squared_signal = squared_weight = 0.0
    for b in range(bin_count - 1, -1, -1):
        weight = decay * weight + sums[WEIGHT, b]
        squared_signal = decay * squared_signal + sums[SQUARED_SIGNAL, b]
        squared_weight = decay * decay * squared_weight + sums[SQUARED_WEIGHT, b]
        local_weight = weight + buffer[WEIGHT, b]
        rows_per_weight = local_weight / (4 * (squared_weight + buffer[SQUARED_WEIGHT, b]) + 1e-30)
        squares = rows_per_weight * (squared_signal + buffer[SQUARED_SIGNAL, b]) + PRIOR_ROWS * noise
        reliability = MAX_NOISE_RATIO * noise * (rows_per_weight * local_weight + PRIOR_ROWS) / squares
        buffer[0, b] = reliability if reliability < 1 else 1.0

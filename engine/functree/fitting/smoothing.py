"""Estimate one node function from its per-bin sums.

With w the node's weight on a row and r the residual without the node, bin b has ``weight[b]`` = the
sum of w² and ``signal[b]`` = the sum of w·r. The function is the posterior mean under a Gaussian
prior, chosen by marginal likelihood from a grid of priors:

  - a line plus curvature, in the column's values or in its ranks (a smoothing spline);
  - a random walk over the bins, for steps and fine detail;
  - independent bins, for categories (a ridge).

All are one state-space model of a level and a slope, so one Kalman filter scores the whole grid,
one prior per SIMD lane, in time linear in the bins and at any spacing of the knots.
"""

import math

import numpy as np

from functree.core.arrays import Floats
from functree.runtime.jit import subroutine

LANES = 32
CURVE_VARIANCE, WALK_VARIANCE, BIN_VARIANCE, BY_VALUE, BY_RANK = range(0, 5 * LANES, LANES)
"""Offsets into a grid of priors: three variances, relative to the noise variance of the overall
mean, and two flags that select the slope's coordinate.
"""
LEVEL, SLOPE, P00, P01, P11, SCORE, DETERMINANT = range(5 * LANES, 12 * LANES, LANES)
"""Offsets of the filters' state variables, which follow a copy of the grid of priors."""
FILTER_SIZE = 12 * LANES


def _build_priors(variance_offset: int, variances: Floats, coordinate_offset: int | None = None) -> Floats:
    """Return a prior for each of ``variances``, with a slope along ``coordinate_offset`` if given."""
    priors = np.zeros((5, len(variances)))
    priors[variance_offset // LANES] = variances
    if coordinate_offset is not None:
        priors[coordinate_offset // LANES] = 1.0
    return priors


ORDERED_PRIORS = np.hstack(
    [
        _build_priors(CURVE_VARIANCE, np.append(0.0, np.geomspace(3e2, 1e11, 9)), BY_VALUE),
        _build_priors(CURVE_VARIANCE, np.append(0.0, np.geomspace(3e2, 3e8, 7)), BY_RANK),
        _build_priors(WALK_VARIANCE, np.append(np.geomspace(10, 1e6, 12), [1e7, 1e9])),
    ]
).ravel()
UNORDERED_PRIORS = _build_priors(BIN_VARIANCE, np.geomspace(1, 1e10, LANES)).ravel()


@subroutine
def score_priors(
    share: Floats, mean: Floats, position: Floats, rank: Floats, ordered: bool, line_variance: float, state: Floats
) -> int:
    """Score every prior into ``state``, where ``mean[b]`` has variance ``1 / share[b]``.

    Return the best lane. A score is twice the log Bayes factor of a prior against zero.
    """
    for i in range(5 * LANES):
        state[i] = ORDERED_PRIORS[i] if ordered else UNORDERED_PRIORS[i]
    for i in range(LANES):
        state[LEVEL + i] = state[SLOPE + i] = state[SCORE + i] = 0.0
        state[DETERMINANT + i] = 1.0
        state[P00 + i], state[P01 + i], state[P11 + i] = _compute_initial_covariance(
            position[0], state[BY_VALUE + i], state[BY_RANK + i], line_variance
        )
    last_bin = len(share) - 1
    for b in range(last_bin + 1):
        next_bin = b + (b < last_bin)
        value_step, rank_step = position[next_bin] - position[b], rank[next_bin] - rank[b]
        a, y = share[b], mean[b]
        for i in range(LANES):
            p00, p01, p11 = state[P00 + i], state[P01 + i], state[P11 + i]
            inflation = 1 + a * (p00 + state[BIN_VARIANCE + i])
            precision = a / inflation
            error = y - state[LEVEL + i]
            state[SCORE + i] += a * y * y - precision * error * error
            state[DETERMINANT + i] *= inflation
            step = state[BY_VALUE + i] * value_step + state[BY_RANK + i] * rank_step
            state[SLOPE + i] += p01 * precision * error
            state[LEVEL + i] += p00 * precision * error + step * state[SLOPE + i]
            state[P00 + i], state[P01 + i], state[P11 + i] = _propagate_covariance(
                p00, p01, p11, precision, step, state[CURVE_VARIANCE + i], state[WALK_VARIANCE + i] * rank_step
            )
        if b & 7 == 7 or b == last_bin:
            for i in range(LANES):
                # Take the log before the product can overflow.
                if state[DETERMINANT + i] > 1e100 or b == last_bin:
                    state[SCORE + i] -= math.log(state[DETERMINANT + i])
                    state[DETERMINANT + i] = 1.0
    best_lane, best_score = 0, -math.inf
    for i in range(LANES):
        if best_score < state[SCORE + i] < math.inf:
            best_lane, best_score = i, state[SCORE + i]
    return best_lane


@subroutine
def compute_posterior_mean(
    share: Floats,
    mean: Floats,
    position: Floats,
    rank: Floats,
    prior: Floats,
    line_variance: float,
    trace: Floats,
    out: Floats,
) -> None:
    """Write the posterior mean to ``out``, by a forward filter and a backward smoother.

    ``prior`` is a view of the grid of priors that starts at the selected lane.
    """
    last_bin, level, slope = len(share) - 1, 0.0, 0.0
    by_value, by_rank, bin_variance = prior[BY_VALUE], prior[BY_RANK], prior[BIN_VARIANCE]
    p00, p01, p11 = _compute_initial_covariance(position[0], by_value, by_rank, line_variance)
    for b in range(last_bin + 1):
        next_bin = b + (b < last_bin)
        rank_step = rank[next_bin] - rank[b]
        step = by_value * (position[next_bin] - position[b]) + by_rank * rank_step
        precision = share[b] / (1 + share[b] * (p00 + bin_variance))
        error = mean[b] - level
        out[b] = level
        trace[0, b], trace[1, b], trace[2, b] = p00, p01, precision
        trace[3, b], trace[4, b] = error, step
        slope += p01 * precision * error
        level += p00 * precision * error + step * slope
        p00, p01, p11 = _propagate_covariance(
            p00, p01, p11, precision, step, prior[CURVE_VARIANCE], prior[WALK_VARIANCE] * rank_step
        )
    level_adjoint = slope_adjoint = 0.0
    for b in range(last_bin, -1, -1):
        p00, p01 = trace[0, b], trace[1, b]
        slope_adjoint += trace[4, b] * level_adjoint
        bin_adjoint = trace[2, b] * (trace[3, b] - p00 * level_adjoint - p01 * slope_adjoint)
        level_adjoint += bin_adjoint
        out[b] += p00 * level_adjoint + p01 * slope_adjoint + bin_variance * bin_adjoint


@subroutine
def _compute_initial_covariance(
    position: float, by_value: float, by_rank: float, line_variance: float
) -> tuple[float, float, float]:
    """Return the covariance for a line through the column's center, with level and range of ``line_variance``."""
    slope = 12 * line_variance * (by_value + by_rank)
    offset = by_value * position - 0.5 * by_rank
    return line_variance + slope * offset * offset, slope * offset, slope


@subroutine
def _propagate_covariance(
    p00: float, p01: float, p11: float, precision: float, step: float, curve_variance: float, walk_variance: float
) -> tuple[float, float, float]:
    """Return the covariance of level and slope after observing one bin and advancing by ``step``."""
    p11 -= p01 * p01 * precision
    p01 -= p00 * p01 * precision
    p00 -= p00 * p00 * precision
    slope_variance = curve_variance * step
    p00 += step * (2 * p01 + step * (p11 + slope_variance * (1 / 3))) + walk_variance
    return p00, p01 + step * (p11 + slope_variance * 0.5), p11 + slope_variance


@subroutine
def fit_smoother(
    weight: Floats,
    signal: Floats,
    position: Floats,
    rank: Floats,
    ordered: bool,
    noise: float,
    buffer: Floats,
    state: Floats,
    out: Floats,
) -> float:
    """Write the function to ``out``, and return twice its log Bayes factor against zero.

    The missing-value bin of an ordered feature has no neighbors, and is shrunk separately.
    """
    bin_count, evidence, total_weight, line_variance = len(out) - ordered, 0.0, 1e-300, 1.0
    if ordered:
        score = signal[bin_count] * signal[bin_count] / (weight[bin_count] * noise + 1e-300)
        out[bin_count] = 0.0
        if score > 1 and weight[bin_count] > 0:
            out[bin_count] = signal[bin_count] / weight[bin_count] * (1 - 1 / score)
            evidence = score - 1 - math.log(score)
    for b in range(bin_count):
        total_weight += weight[b]
    share, mean, unit = buffer[5][:bin_count], buffer[6], math.sqrt(noise) / math.sqrt(total_weight)
    for b in range(bin_count):
        share[b] = weight[b] / total_weight
        mean[b] = signal[b] / weight[b] / unit if weight[b] > 0 else 0.0
        line_variance += share[b] * mean[b] * mean[b]
    best_lane = score_priors(share, mean, position, rank, ordered, line_variance, state)
    compute_posterior_mean(share, mean, position, rank, state[best_lane:], line_variance, buffer, out)
    for b in range(bin_count):
        out[b] *= unit
    return float(evidence + state[SCORE + best_lane])

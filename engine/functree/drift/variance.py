"""Estimate changes in means between two tables, with variances that allow for dependent rows."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from functree.core.arrays import Floats, Ints
from functree.drift.decomposition import Decomposition
from functree.drift.dependence import Dependence
from functree.preprocessing.row_groups import assign_time_blocks

SERIES_BLOCKS = 100
_MAX_CLUSTERS = 5000
"""More entities than this are merged, which keeps the variance unbiased and bounds the memory."""
_MIN_CLUSTERS = 10
"""A table with fewer independent units is assumed to have at least the other table's unit variance."""
_MIN_SERIES_FREEDOM = 4.0
_MAX_BORROWED_FREEDOM = 20.0
"""Design effects borrowed from the other table are imprecise, whatever its cluster count."""


class Changes(NamedTuple):
    """The change of the total and of each component, with variances and degrees of freedom."""

    values: Floats
    variances: Floats
    degrees_of_freedom: Floats


class _Means(NamedTuple):
    """``totals`` has each cluster's contribution to the means' errors, if clusters are known."""

    values: Floats
    independent_variances: Floats
    variances: Floats
    totals: Floats | None
    row_count: int
    cluster_count: int


def estimate_changes(new: Decomposition, old: Decomposition, dependence: Dependence) -> Changes:
    """Estimate the changes in means from ``old`` to ``new``, with variances that account for ``dependence``."""
    is_series = dependence.is_series
    new_means = _estimate_means(new, dependence.new, is_series)
    old_means = _estimate_means(old, dependence.old, is_series)
    variances = _complete_variances(new_means, old_means, is_series)
    variances = variances + _complete_variances(old_means, new_means, is_series)
    counts = sorted(means.cluster_count for means in (new_means, old_means))
    degrees_of_freedom = np.full(len(variances), max(counts[counts[0] < _MIN_CLUSTERS] - 1.0, 1.0))
    cluster_totals = [means.totals for means in (new_means, old_means) if means.totals is not None]
    if is_series:
        # Blocks at the same relative position are paired, so a common trend or season cancels.
        paired_variances, degrees_of_freedom = compute_long_run_variances(cluster_totals[0] - sum(cluster_totals[1:]))
        if len(cluster_totals) == 2 and _has_similar_sizes(new_means, old_means):
            variances = paired_variances
        variances = np.maximum(variances, sum(np.sum(totals**2, axis=1) for totals in cluster_totals))
    elif len(cluster_totals) == 2:
        variances = variances - 2 * np.sum(cluster_totals[0] * cluster_totals[1], axis=1)
    if dependence.is_partial:
        degrees_of_freedom = degrees_of_freedom.clip(max=_MAX_BORROWED_FREEDOM)
    min_variances = new_means.independent_variances + old_means.independent_variances
    return Changes(new_means.values - old_means.values, np.maximum(variances, min_variances), degrees_of_freedom)


def compute_long_run_variances(totals: Floats) -> tuple[Floats, Floats]:
    """Return the variance of each row's sum, and its degrees of freedom.

    This is Geyer's initial positive sequence estimator, corrected for the estimated mean.
    """
    block_count = totals.shape[1]
    spectrum = np.abs(np.fft.rfft(totals, 2 * block_count)) ** 2
    covariances = np.fft.irfft(spectrum)[:, : block_count // 2]
    pairs = covariances[:, 0:-1:2] + covariances[:, 1::2]
    is_included = np.logical_and.accumulate(pairs > 0, axis=1)
    variances = 2 * np.sum(pairs * is_included, axis=1) - covariances[:, 0]
    ratios = np.clip(variances / covariances[:, 0].clip(1e-300), 1, block_count / 4)
    degrees_of_freedom = np.maximum(block_count / (3 * ratios - 2), _MIN_SERIES_FREEDOM)
    return variances.clip(0) / (1 - 2 * ratios / block_count), degrees_of_freedom


def sum_by_cluster(values: Floats, index: Ints, cluster_count: int) -> Floats:
    """Sum the columns of ``values`` that share an ``index``."""
    members = csr_array((np.ones(len(index)), (index, np.arange(len(index)))), (cluster_count, len(index)))
    return np.asarray(members @ values.T).T


def _estimate_means(decomposition: Decomposition, labels: Floats | None, is_series: bool) -> _Means:
    """Estimate the means of ``decomposition`` and their variances, clustered by ``labels``.

    The sampling error of the total's mean is distributed over the components by regression.
    Components that sum to the total in each row then sum exactly, and gain the precision of all
    rows.
    """
    sample_weights = decomposition.weights[decomposition.sample_indices]
    shares, sample_shares = decomposition.weights / decomposition.weights.sum(), sample_weights / sample_weights.sum()
    mean, means = shares @ decomposition.total, decomposition.values @ sample_shares
    residuals, slopes = decomposition.values - means[:, None], np.zeros(len(means))
    if len(decomposition.sample_indices) < len(shares):
        sample = decomposition.total[decomposition.sample_indices]
        centered = sample - sample_shares @ sample
        sample_variance = sample_shares @ centered**2
        slopes += residuals @ (sample_shares * centered) / sample_variance if sample_variance else 1 / len(means)
        means += slopes * (mean - sample_shares @ sample)
        residuals -= slopes[:, None] * centered
    residuals *= sample_shares
    errors, slopes = shares * (decomposition.total - mean), np.append(1.0, slopes)
    squares = slopes**2 * (errors @ errors) + np.append(0, np.einsum("kn,kn->k", *[residuals] * 2))
    independent = _correct_bias(squares, shares)
    result = _Means(np.append(mean, means), independent, independent, None, *[len(shares)] * 2)
    if labels is None:
        return result
    cluster_count = SERIES_BLOCKS if is_series else _MAX_CLUSTERS
    index = assign_time_blocks(labels, cluster_count) if is_series else labels.astype(np.intp) % cluster_count
    totals = slopes[:, None] * np.bincount(index, errors, cluster_count)
    totals[1:] += sum_by_cluster(residuals, index[decomposition.sample_indices], cluster_count)
    cluster_shares = np.bincount(index, shares)
    if is_series:
        variances = np.maximum(compute_long_run_variances(totals)[0], independent)
    else:
        variances = _correct_bias(np.sum(totals**2, axis=1), cluster_shares)
    return result._replace(variances=variances, totals=totals, cluster_count=int(np.count_nonzero(cluster_shares)))


def _correct_bias(squares: Floats, shares: Floats) -> Floats:
    """Apply Bessel's correction for units weighted by ``shares``. A single unit gives zero variance."""
    remainder = 1 - shares @ shares
    return np.asarray(squares / remainder if remainder > 1e-9 else 0 * squares)


def _has_similar_sizes(first: _Means, second: _Means) -> bool:
    return max(first.row_count, second.row_count) <= 2 * min(first.row_count, second.row_count)


def _complete_variances(means: _Means, other: _Means, is_series: bool) -> Floats:
    """Return the variances of ``means``, raised to those implied by ``other`` where they are unreliable."""
    variances = means.variances
    row_variances, other_row_variances = (side.independent_variances * side.row_count for side in (means, other))
    if means.totals is None and other.totals is not None:
        # A component that barely varies in the other table gives no estimate of its design effect.
        design_effects = np.clip(other.variances / other.independent_variances.clip(1e-300), 1, None)
        design_effects = np.where(other_row_variances > 1e-12 * row_variances.max(), design_effects, 1.0)
        reliability = np.clip(2 * other_row_variances / row_variances.clip(1e-300), 0, 1)
        # The other design effects have estimation error, so their excess over 1 is doubled.
        blended = reliability * (2 * design_effects - 1) + (1 - reliability) * design_effects.max()
        design_effects = np.minimum(blended, design_effects.max())
        variances = variances * design_effects.clip(max=means.row_count)
    if is_series and 2 * means.row_count < other.row_count:
        implied = other.variances * other.row_count / means.row_count
        return np.maximum(variances, np.minimum(implied, other_row_variances))
    if means.cluster_count < _MIN_CLUSTERS:
        return np.maximum(variances, other.variances * other.cluster_count / means.cluster_count)
    return variances

"""Cluster-robust evidence for rows with correlated noise, such as one patient's visits."""

import numpy as np

from functree.core.arrays import Bools, Floats, Ints, Singles
from functree.fitting.binning import START, Binning, Codes
from functree.runtime.jit import lean_kernel, subroutine

CLUSTER_COUNT_CORRECTION = 3
"""Subtracted from the cluster count, because the robust variance is too small with few clusters."""
MAX_AUTOCORRELATION_PRODUCT = 0.55
"""The cap on the product of a feature's and the residual's autocorrelations. A higher cap rejects
real trends such as yearly growth; a much lower one accepts random walks.
"""
MIN_WITHIN_T_SQUARED = 14.0
"""The squared t statistic above which a within-cluster trend is significant."""

_WEIGHT, _FEATURE, _RESIDUAL, _SCORE = range(4)


def detect_within_effects(binning: Binning, codes: Codes, clusters: Ints, y: Floats) -> Bools:
    """Return, per feature, whether ``y`` has a consistent linear or quadratic trend within
    clusters.

    Noise shared by a cluster cannot cause that, so such a feature has a real effect.
    """
    sizes = np.bincount(clusters)

    def subtract_cluster_means(values: Floats) -> Floats:
        deviations = values - (np.bincount(clusters, values) / sizes)[clusters]
        return np.asarray(deviations * (abs(deviations) > 1e-9))

    def has_significant_trend(regressor: Floats) -> bool:
        trends = np.bincount(clusters, subtract_cluster_means(regressor) * outcome)
        return bool((len(sizes) - CLUSTER_COUNT_CORRECTION) * trends.mean() ** 2 > MIN_WITHIN_T_SQUARED * trends.var())

    outcome = subtract_cluster_means(y)
    ranks = (column.rank[column_codes] - 0.5 for column, column_codes in zip(binning.columns, codes, strict=True))
    return np.array([has_significant_trend(rank) or has_significant_trend(rank * rank) for rank in ranks])


def compute_design_effects(
    binning: Binning, codes: Codes, clusters: Ints, has_within_effect: Bools, root_basis: Singles, residual: Singles
) -> Floats:
    """Return, per feature, the variance of its trend relative to that with independent rows.

    That is the cluster-robust variance of the slope on the feature's rank, divided by the robust
    variance for independent rows. It is near 1 for a feature that varies freely within clusters.
    Time intervals are not independent either: two random walks correlate at any interval length. So
    Bartlett's factor is also applied, for clusters with consecutive indices.

    For a feature with ``has_within_effect``, only shifts in the cluster means count. Variation of
    its slope between clusters indicates interactions, not a spurious effect.
    """
    totals, effects = np.empty((clusters.max() + 1, 4)), np.empty(len(codes))
    columns = binning.table.columns
    _compute_variance_ratios(
        binning.ranks, columns, codes, clusters, has_within_effect, root_basis, residual, totals, effects
    )
    cluster_count = int(np.count_nonzero(np.bincount(clusters)))
    return np.maximum(effects * cluster_count / max(cluster_count - CLUSTER_COUNT_CORRECTION, 1), 1.0)


def compute_standard_error(differences: Floats, clusters: Ints | None) -> float:
    """Return the standard error of the sum of ``differences``, cluster-robust if ``clusters`` is given."""
    centered = differences - differences.mean()
    totals = centered if clusters is None else np.bincount(clusters[: len(centered)], centered)
    return float(np.sqrt((totals * totals).sum()))


@lean_kernel
def _compute_variance_ratios(
    ranks: Floats,
    columns: Ints,
    codes: Codes,
    clusters: Ints,
    has_within_effect: Bools,
    root_basis: Singles,
    residual: Singles,
    totals: Floats,
    ratios: Floats,
) -> None:
    """Write to ``ratios`` each feature's design effect, before the small-sample correction."""
    for j in range(len(codes)):
        rank, column = ranks[columns[j, START] :], codes[j]
        w = wx = wxx = s = sx = 1e-30
        for i in range(len(root_basis)):
            x, weight, signal = rank[column[i]], root_basis[i] * root_basis[i], root_basis[i] * residual[i]
            w, wx, wxx = w + weight, wx + weight * x, wxx + weight * x * x
            s, sx = s + signal, sx + signal * x
        center, level = wx / w, s / w
        slope = (sx - s * center) / (wxx - wx * center + 1e-9 * w)
        for cluster in range(len(totals)):
            for statistic in range(4):
                totals[cluster, statistic] = 0.0
        row_variance = cluster_variance = level_variance = 1e-30
        for i in range(len(root_basis)):
            x, weight, cluster_totals = rank[column[i]] - center, root_basis[i] * root_basis[i], totals[clusters[i]]
            signal = root_basis[i] * residual[i] - weight * (level + slope * x)
            cluster_totals[_WEIGHT] += weight
            cluster_totals[_FEATURE] += weight * x
            cluster_totals[_RESIDUAL] += signal
            cluster_totals[_SCORE] += x * signal
            row_variance += x * signal * x * signal
        for cluster in range(len(totals)):
            cluster_totals = totals[cluster]
            shift = cluster_totals[_FEATURE] * cluster_totals[_RESIDUAL] / (cluster_totals[_WEIGHT] + 1e-30)
            cluster_variance += cluster_totals[_SCORE] * cluster_totals[_SCORE]
            level_variance += shift * shift
        autocorrelation_product = 1.0
        for statistic in range(_FEATURE, _RESIDUAL + 1):
            autocorrelation_product *= _compute_autocorrelation(totals, statistic)
        autocorrelation_product = (
            autocorrelation_product
            if autocorrelation_product < MAX_AUTOCORRELATION_PRODUCT
            else MAX_AUTOCORRELATION_PRODUCT
        )
        robust_ratio = cluster_variance / row_variance * (1 + autocorrelation_product) / (1 - autocorrelation_product)
        ratios[j] = 1 + level_variance / row_variance if has_within_effect[j] else robust_ratio


@subroutine
def _compute_autocorrelation(totals: Floats, statistic: int) -> float:
    """Return the bias-corrected lag-1 autocorrelation of centered ``totals[:, statistic]``, at least 0."""
    products, squares, pair_count = 0.0, 1e-30, 1.0
    for cluster in range(1, len(totals)):
        if totals[cluster - 1, _WEIGHT] > 0 and totals[cluster, _WEIGHT] > 0:
            previous, current = totals[cluster - 1, statistic], totals[cluster, statistic]
            products, squares = products + 2 * previous * current, squares + previous * previous + current * current
            pair_count += 1
    correlation = products / squares
    correlation += (1 + 3 * correlation) / pair_count
    return correlation if correlation > 0 else 0.0

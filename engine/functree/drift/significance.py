"""Decide which of many changes in a mean are significant.

Rare effects have heavy tails, so no normal threshold would do. Rows, or clusters of dependent rows,
are assigned to the two tables at random, and the largest statistic of each such permutation sets
the threshold for all of them.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from functree.core.arrays import Bools, Floats
from functree.drift.decomposition import Decomposition
from functree.drift.dependence import Dependence
from functree.drift.variance import SERIES_BLOCKS, estimate_changes, sum_by_cluster
from functree.preprocessing.reference import sample_rows
from functree.preprocessing.row_groups import assign_time_blocks

FALSE_ALARM_RATE = 0.01
"""The rate applies separately to the features, the effects and the inputs."""
_DEPENDENT_FALSE_ALARM_RATE = 0.002
"""A lower rate, because variances based on estimated clusters are underestimated more often."""
_PERMUTATION_COUNT, _BATCH_SIZE = 500, 100
_MAX_SIZE_RATIO = 10
_RELATIVE_TOLERANCE = 1e-9


class Statistics(NamedTuple):
    """The change, 95% interval half-width and z-score of the total and of each component.

    ``permutation_maxima`` has the largest z-score of each permutation.
    """

    changes: Floats
    margins: Floats
    scores: Floats
    permutation_maxima: Floats


def compute_statistics(new: Decomposition, old: Decomposition, dependence: Dependence, seed: int | None) -> Statistics:
    """Compute the test statistics of the changes from ``old`` to ``new``.

    Outputs share a ``seed`` because they share rows. If it is None, no permutations are run.
    """
    changes, variances, degrees_of_freedom = estimate_changes(new, old, dependence)
    totals, null_variances, sample_variances, new_share = _pool_samples(new, old, dependence)
    is_constant = null_variances <= _RELATIVE_TOLERANCE**2 * null_variances.max()
    null_variances[is_constant] = np.inf
    # The permutations use only a sample. Scale their variance to that of all rows.
    epsilon = _RELATIVE_TOLERANCE * np.where(is_constant, 1.0, null_variances)
    variance_ratios = (variances + epsilon) / (sample_variances + epsilon)
    scores = np.abs(changes) / np.sqrt(variances + epsilon)
    if dependence.is_series or dependence.is_partial:
        scores = -ndtri(stdtr(degrees_of_freedom, -scores))
    if dependence.is_series:
        variance_ratios = variance_ratios.clip(max=1)
    scores = np.minimum(scores, np.abs(changes) / np.sqrt(null_variances * variance_ratios))
    margins = stdtrit(degrees_of_freedom, 0.975) * np.sqrt(variances)
    if seed is None:
        return Statistics(changes, margins, scores, np.empty(0))
    errors = np.sqrt(new_share * (1 - new_share) * np.einsum("kn,kn->k", totals, totals))
    scaled = (totals / np.where(is_constant, np.inf, errors)[:, None]).astype(np.float32)
    rng, shape = np.random.default_rng(seed), (totals.shape[1], _BATCH_SIZE)
    permutation_maxima = [
        np.abs(scaled @ (rng.random(shape, np.float32) < new_share).astype(np.float32)).max(axis=0)
        for _ in range(_PERMUTATION_COUNT // _BATCH_SIZE * (2 if dependence.description else 1))
    ]
    return Statistics(changes, margins, scores, np.concatenate(permutation_maxima).astype(float))


def get_false_alarm_rate(dependence: Dependence) -> float:
    return _DEPENDENT_FALSE_ALARM_RATE if dependence.description else FALSE_ALARM_RATE


def find_significant(statistics: list[Statistics], false_alarm_rate: float) -> list[Bools]:
    """Return a mask of the significant changes for each element of ``statistics``.

    All groups and outputs share one threshold, scaled by the 90th percentile of their own
    permutation maxima.
    """
    scales = [max(float(np.quantile(item.permutation_maxima, 0.9)), 1.0) for item in statistics]
    scaled_maxima = [item.permutation_maxima / scale for item, scale in zip(statistics, scales, strict=True)]
    threshold = max(float(np.quantile(np.max(scaled_maxima, axis=0), 1 - false_alarm_rate)), 1.0)
    return [
        (item.scores > threshold * scale) & (np.abs(item.changes) > item.margins)
        for item, scale in zip(statistics, scales, strict=True)
    ]


def _pool_samples(
    new: Decomposition, old: Decomposition, dependence: Dependence
) -> tuple[Floats, Floats, Floats, float]:
    """Return the totals of the permutation units, centered on the pooled mean of ``new`` and
    ``old``.

    Also return the sample variances of the changes about the pooled mean and about each table's own
    mean, and the new rows' share of the sample.
    """
    min_sample_size = min(len(new.sample_indices), len(old.sample_indices))
    labels = [dependence.new, dependence.old]
    is_paired = not dependence.is_series and _has_shared_entities(dependence)
    sums, weights = [], []
    for decomposition, label in zip((new, old), labels, strict=True):
        is_clustered = label is not None and not is_paired
        limit = len(decomposition.sample_indices) if is_clustered else _MAX_SIZE_RATIO * min_sample_size
        positions = sample_rows(len(decomposition.sample_indices), limit)
        rows = decomposition.sample_indices[positions]
        weight = decomposition.weights[rows] / decomposition.weights[rows].mean()
        values = np.vstack([np.ones(len(rows)), decomposition.total[rows], decomposition.values[:, positions]])
        values *= weight
        if label is not None and is_clustered:
            cluster_count = SERIES_BLOCKS * len(rows) // min_sample_size if dependence.is_series else len(rows)
            index = assign_time_blocks(label[rows], cluster_count)
            values = sum_by_cluster(values, index, int(index.max()) + 1)
        weights.append(values[0])
        sums.append(values[1:])
    sizes = [float(weight.sum()) for weight in weights]
    means = [values.sum(axis=1) / size for values, size in zip(sums, sizes, strict=True)]
    sample_variances = sum(
        np.sum((values - mean[:, None] * weight) ** 2, axis=1) / size**2
        for values, mean, weight, size in zip(sums, means, weights, sizes, strict=True)
    )
    totals = np.hstack(sums)
    totals -= np.average(means, axis=0, weights=sizes)[:, None] * np.concatenate(weights)
    null_variances = np.einsum("kn,kn->k", totals, totals) / (sizes[0] * sizes[1])
    return totals, null_variances, np.asarray(sample_variances), sizes[0] / sum(sizes)


def _has_shared_entities(dependence: Dependence) -> bool:
    """Return True if most new rows' entities are in the baseline, which prevents permuting whole entities."""
    if dependence.new is None or dependence.old is None:
        return False
    return bool(np.isin(dependence.new, dependence.old).mean() > 0.9)

"""Apply the detector of dependent rows to a fit whose caller did not say how its rows depend.

If rows of one entity or period share their noise, a fit learns that noise through any feature that
they share too, and held-out rows confirm it. Only a target is examined, since a model's predictions
have no noise.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import islice

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import Notice
from functree.diagnostics.clusters import Clusters, compute_ranks, detect_entities, detect_series
from functree.fitting.problem import Fit
from functree.preprocessing.training_data import TrainingData

_MAX_OUTPUTS, _MAX_ROWS = 3, 5000
_SORTED_BALANCE, _MAX_CLASS_STEPS = 0.6, 10
"""An outcome is sorted if this net fraction of its changes has one sign, or if it has at most this many changes."""
_LAG, _SMOOTH_RATIO = 27, 0.1
"""A feature is smooth if its mean squared change at lag 1 is below this fraction of that at ``_LAG``."""


def find_entities(training: TrainingData) -> Clusters | None:
    """Return the entities within which the outcome is correlated, or None.

    The outcome is tested instead of the residuals, because a fit that assumes independent rows
    absorbs an entity's noise. A categorical feature is not a key by itself: the fit is meant to
    learn its levels' effects.
    """
    if training.source != "target" or "group_by" in training.roles:
        return None
    categorical = [j for j, feature in enumerate(training.features) if feature.levels]
    outcomes = [output.y for output in islice(training.outputs.values(), _MAX_OUTPUTS)]
    return detect_entities(training.x, np.column_stack(outcomes), categorical)


def find_series(training: TrainingData, fits: Mapping[str, Fit]) -> Clusters | None:
    """Return blocks of rows if both residuals and features are serially correlated."""
    if training.source != "target" or training.dependent:
        return None
    x, features = training.x, training.features
    if detect_series(x, features) is None:
        return None
    # Classes are numbered. The outcome is passed with the features, as it may be a sort key.
    outcome = sum(n * output.y for n, output in enumerate(training.outputs.values(), 1))
    series = detect_series(np.column_stack([x, outcome]), features, compute_residuals(training, fits))
    is_table_order = series is not None and not series.columns
    return None if is_table_order and _is_sorted_by_outcome(x, np.asarray(outcome)) else series


def _is_sorted_by_outcome(x: Floats, outcome: Floats) -> bool:
    """Return True if the outcome is sorted, at least in parts, and no feature is a smooth curve.

    Such a sort makes residuals and features alike in neighbouring rows. A cumulative outcome rises
    too, but beside features that are series of their own.
    """
    steps = np.sign(np.diff(outcome))
    change_count = np.count_nonzero(steps)
    if change_count > _MAX_CLASS_STEPS and abs(steps.sum()) <= _SORTED_BALANCE * change_count:
        return False
    ranks = compute_ranks(x[:_MAX_ROWS])
    differences = np.diff(ranks, axis=0)
    short_lag_variation = np.mean(differences**2, axis=0)
    long_lag_variation = np.mean((ranks[_LAG:] - ranks[:-_LAG]) ** 2, axis=0)
    increase_share, decrease_share = np.mean(differences > 0, axis=0), np.mean(differences < 0, axis=0)
    changes_both_ways = (increase_share + decrease_share > 0.5) & (increase_share * decrease_share > 0)
    return not np.any((short_lag_variation < _SMOOTH_RATIO * long_lag_variation) & changes_both_ways)


def compute_residuals(training: TrainingData, fits: Mapping[str, Fit]) -> Floats:
    """Return one column of residuals for each of the first ``_MAX_OUTPUTS`` outputs."""
    first_fits = islice(fits.items(), _MAX_OUTPUTS)
    return np.column_stack([training.compute_residuals(name, fit.tree) for name, fit in first_fits])


def apply_clusters(training: TrainingData, clusters: Clusters) -> TrainingData:
    """Return ``training`` with ``clusters`` as its groups and a ``dependent_rows`` notice."""
    kind, role = ("periods", "time_order") if clusters.is_series else ("entities", "group_by")
    message = (
        f"The rows are not independent: {clusters.describe(training.features)}. The fit keeps such "
        f"rows together, so its R² and effects are those for unseen {kind}. To group the rows by "
        f"another column, name it in `{role}`."
    )
    names = tuple(training.features[column].name for column in clusters.columns)
    notices = (*training.notices, Notice("dependent_rows", message, names))
    return replace(training, groups=clusters.index, dependent=True, notices=notices)

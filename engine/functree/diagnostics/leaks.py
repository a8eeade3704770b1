"""Detect target leakage: features that are a copy or a transformation of the outcome."""

from collections.abc import Iterable

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.errors import Notice
from functree.core.names import format_list
from functree.preprocessing.training_data import TrainingData

_OBSERVED_TOLERANCE = 1e-4
"""Tolerance on 1 - R² of a line in one feature. Observed outcomes are rarely this linear, but predictions can be."""
_EXACT_SUM_TOLERANCE = 1e-6
_MIN_PRESENT_SHARE = 0.5
_MIN_ROWS_PER_VALUE = 3
_MIN_CLASS_ROWS = 10
_MAX_DETERMINING_LEVELS = 30
"""A column with more levels may identify entities that each have one label."""
_MIN_DISTINCT_SHARE = 0.2
_MIN_EXPLAINED_SHARE = 0.95
"""Excludes a rare flag whose rows are all positive: it is monotone in the label but explains little variance."""


def build_leak_notices(training: TrainingData, columns: Iterable[int], rows: Ints) -> list[Notice]:
    """Return a notice for each of ``columns`` that determines the outcome on ``rows``."""
    outcomes = np.array([output.y[rows] for output in training.outputs.values()])
    is_observed = training.source == "target"
    tolerance = _OBSERVED_TOLERANCE if is_observed else 0.0
    values = {training.features[j]: training.x[rows, j] for j in sorted(columns)}
    leaks: list[tuple[str, ...]] = [
        (feature.name,)
        for feature, x in values.items()
        if _determines_outcome(x, outcomes, bool(feature.levels), tolerance)
        or (is_observed and _determines_class(x, outcomes, bool(feature.levels)))
    ]
    numeric_values = {f.name: x for f, x in values.items() if not f.levels and np.ptp(x) > 0}
    if is_observed and not leaks and _is_linear_combination(list(numeric_values.values()), outcomes[0]):
        leaks.append(tuple(numeric_values))
    return [_build_leak_notice(names) for names in leaks]


def _determines_outcome(x: Floats, outcomes: Floats, is_categorical: bool, tolerance: float) -> bool:
    """Return True if the feature values ``x`` are a relabeling or a transformed copy of one of ``outcomes``."""
    if _is_relabeling(x, outcomes):
        return True
    is_present = ~np.isnan(x)
    if is_categorical or is_present.mean() < _MIN_PRESENT_SHARE:
        return False
    return any(_is_transformed_copy(x[is_present], y[is_present], tolerance) for y in outcomes)


def _determines_class(x: Floats, outcomes: Floats, is_categorical: bool) -> bool:
    """Return True if a few thresholds or levels of ``x``, or its missingness, give every label."""
    if not np.isin(outcomes, (0, 1)).all():
        return False
    _, labels, class_sizes = np.unique(outcomes, axis=1, return_inverse=True, return_counts=True)
    values, first_rows, codes = np.unique(x, return_index=True, return_inverse=True)
    label_by_value = labels.ravel()[first_rows]
    if len(class_sizes) < 2 or class_sizes.min() < _MIN_CLASS_ROWS or (label_by_value[codes] != labels.ravel()).any():
        return False
    if is_categorical:
        return len(values) <= _MAX_DETERMINING_LEVELS and len(values) * _MIN_CLASS_ROWS <= len(x)
    return bool(np.count_nonzero(np.diff(label_by_value[~np.isnan(values)])) <= len(class_sizes))


def _is_relabeling(x: Floats, outcomes: Floats) -> bool:
    """Return True if the values of ``x``, including missing, map one-to-one to ``outcomes``."""
    values, first_rows, codes = np.unique(x, return_index=True, return_inverse=True)
    if len(values) * _MIN_ROWS_PER_VALUE > len(x):
        return False
    outcome_by_value = outcomes[:, first_rows]
    unique_outcome_count = np.unique(outcome_by_value, axis=1).shape[1]
    return bool(unique_outcome_count == len(values) > 1 and (outcome_by_value[:, codes] == outcomes).all())


def _is_transformed_copy(x: Floats, y: Floats, tolerance: float) -> bool:
    """Return True if ``x`` is a rescaled, monotonically transformed or rounded copy of ``y``."""
    if np.ptp(x) == 0 or np.ptp(y) == 0:
        return False
    correlation = np.corrcoef((x - x[0]) / np.ptp(x), (y - y[0]) / np.ptp(y))[0, 1]
    oriented_y = y * np.sign(correlation)
    order = np.lexsort((oriented_y, x))
    x_steps, y_steps = np.diff(x[order]), np.diff(oriented_y[order])
    min_step_count, max_step_count = sorted([np.count_nonzero(x_steps), np.count_nonzero(y_steps)])
    has_similar_resolution = min_step_count >= _MIN_DISTINCT_SHARE * max_step_count or correlation**2 > 0.99
    is_monotone_copy = (
        has_similar_resolution and (y_steps >= 0).all() and _compute_explained_share(x, y) > _MIN_EXPLAINED_SHARE
    )
    return bool(1 - correlation**2 < tolerance or is_monotone_copy)


def _compute_explained_share(x: Floats, y: Floats) -> float:
    """Return the fraction of the variance of ``y`` that its means by value of ``x`` explain."""
    codes, y = np.unique(x, return_inverse=True)[1], (y - y[0]) / np.ptp(y)
    means = np.bincount(codes, y) / np.bincount(codes)
    return float(means[codes].var() / y.var())


def _is_linear_combination(summands: list[Floats], y: Floats) -> bool:
    """Return True if ``y`` is an exact weighted sum of ``summands``, as a total is."""
    if len(summands) < 2 or np.ptp(y) == 0:
        return False
    *columns, total = [(values - values.mean()) / np.ptp(values) for values in (*summands, y)]
    matrix = np.column_stack(columns)
    residual = total - matrix @ np.linalg.lstsq(matrix, total)[0]
    return bool(residual.std() < _EXACT_SUM_TOLERANCE * total.std())


def _build_leak_notice(names: tuple[str, ...]) -> Notice:
    """Return the `likely_leak` warning for the features ``names``."""
    message = (
        f"The outcome follows almost exactly from {format_list(names)}. That is likely a leak: a "
        "copy or a part of the outcome, or something computed from it. A leak hides every other "
        "effect; add it to `ignore`, or drop the column."
    )
    return Notice("likely_leak", message, names)

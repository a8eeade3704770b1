"""Attribute a surrogate's residual on its probes to features."""

import numpy as np
from scipy.optimize import nnls

from functree.core.arrays import Bools, Floats, Ints
from functree.effects import Effects
from functree.preprocessing.reference import sample_rows
from functree.preprocessing.training_data import TrainingData
from functree.probing.layout import are_equal

_MAX_SPLICES = 20_000
_MAX_COMPARISONS = 100_000_000
_MAX_FEATURES = 300
_MAX_CHANGED_FEATURES = 4


def attribute_residual_to_features(training: TrainingData, output_name: str, surrogate: Effects) -> Floats:
    """Return each feature's contribution to the residual's change from a real row to its splices.

    All are zero if there are too few splices.
    """
    feature_count, output = training.x.shape[1], training.outputs[output_name]
    if training.groups is None or len(training.x) == training.real_row_count or feature_count > _MAX_FEATURES:
        return np.zeros(feature_count)
    splices, parents, is_changed = _find_narrow_splices(training.x, training.real_row_count, training.groups)
    if len(splices) <= feature_count:
        return np.zeros(feature_count)

    def compute_residuals(rows: Ints) -> Floats:
        values = surrogate.predict(np.asfortranarray(training.x[rows]))
        return output.clip_to_bounds(values, rows) - values

    squares = ((compute_residuals(splices) - compute_residuals(parents)) / (surrogate.sd or 1.0)) ** 2
    contributions: Floats = nnls(is_changed.astype(float), squares, maxiter=50 * feature_count)[0]
    # Weight by how often each feature changes, since a rare value seldom does.
    contributions *= is_changed.mean(axis=0)
    return contributions


def _find_narrow_splices(x: Floats, real_row_count: int, groups: Ints) -> tuple[Ints, Ints, Bools]:
    """Return the splices that differ from a real row in few features, those rows, and a change
    mask.

    A splice is in the group of its parents, so only that group is searched.
    """
    comparisons_per_splice = x.shape[1] * max(real_row_count // len(np.unique(groups)), 1)
    splice_count = min(_MAX_SPLICES, _MAX_COMPARISONS // comparisons_per_splice)
    splices = real_row_count + sample_rows(len(x) - real_row_count, splice_count)
    parents = np.zeros(len(splices), np.intp)
    for group in np.unique(groups[splices]):
        is_in_group, real_rows = groups[splices] == group, np.flatnonzero(groups[:real_row_count] == group)
        if len(real_rows):
            differences = (~are_equal(x[splices[is_in_group], None], x[real_rows])).sum(axis=2)
            parents[is_in_group] = real_rows[differences.argmin(axis=1)]
    is_changed = ~are_equal(x[splices], x[parents])
    is_narrow = is_changed.sum(axis=1) <= _MAX_CHANGED_FEATURES
    return splices[is_narrow], parents[is_narrow], is_changed[is_narrow]

"""Detect entangled features, whose separate effects are not identifiable from the rows.

If other columns predict a feature, a tree can move an effect between them and fit real rows equally
well. Each influential feature is therefore regressed on the bins of the others, a few at a time.
This detects nonlinear and categorical dependence and sums of several columns, as well as
correlation.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.special import betaincc

from functree.core.arrays import Floats, Ints
from functree.core.errors import Notice
from functree.core.features import Feature
from functree.core.names import format_list
from functree.schemas.reports import Source

MAX_CHECKED_ROWS = 2000
"""A sample size sufficient to detect leaks and entanglement, which are strong dependences."""
MIN_INFLUENCE = 0.04
"""A feature is influential if it is in a term of this size, relative to the whole model."""
_MIN_ENTANGLED_R2 = 0.75
"""The R² of two normal features with a correlation of about 0.88."""
_MAX_BINS = 16
_ROWS_PER_BIN = 10
_MAX_PREDICTORS = 3
_MIN_GAIN = 0.05
_MIN_LINK_GAIN = 0.2
"""A predictor with a lower gain counts toward the total R² but is not added to the group."""
_SIGNIFICANCE_LEVEL = 1e-3


def find_entangled_groups(
    features: Sequence[Feature], x: Floats, leading_functions: Mapping[int, Floats]
) -> list[tuple[str, ...]]:
    """Return groups of names, each with an influential feature and the features that predict it.

    ``leading_functions`` maps each influential column to its leading node function at the rows of
    ``x``. A feature counts as predicted if either that function or its rank is predicted.
    """
    if not leading_functions or len(features) < 2:
        return []
    bins = _BinnedColumns(features, x)
    links = [
        (column, predictor)
        for column, function_values in leading_functions.items()
        for target in _iter_regression_targets(features[column], function_values, bins.codes[column])
        for predictor in _select_predictors(target, column, bins)
    ]
    if not links:
        return []
    graph = coo_array((np.ones(len(links)), tuple(np.array(links).T)), shape=(len(features),) * 2)
    labels = connected_components(graph, directed=False)[1]
    group_labels = np.flatnonzero(np.bincount(labels) > 1)
    names = [feature.name for feature in features]
    return [tuple(compress(names, labels == label)) for label in group_labels]


def build_entanglement_notice(names: tuple[str, ...], source: Source) -> Notice:
    """Return the `correlated_features` warning for ``names``, with the remedy for ``source``."""
    remedy = (
        "Keep just one of them or, if you have a model, give it as `model`"
        if source == "target"
        else "To measure each feature's effect on the model itself, give it as `model`"
    )
    message = (
        f"{format_list(names)} predict one another so well that these rows do not identify their "
        "separate effects: the strengths marked `entangled` may be inaccurate even if the fit is good. "
        "Their joint effect, under `group_effects`, is more reliable. "
        f"{remedy} or let it score probes."
    )
    return Notice("correlated_features", message, names)


class _BinnedColumns:
    """Every column discretized into quantile bins or levels. Missing values are in bin 0."""

    def __init__(self, features: Sequence[Feature], x: Floats) -> None:
        self.codes = _compute_bin_codes(features, x)
        bin_counts = self.codes.max(axis=1) + 1
        self._starts = np.cumsum(bin_counts) - bin_counts
        cells = (self.codes + self._starts[:, None]).ravel()
        rows = np.tile(np.arange(len(x)), len(features))
        self._membership = coo_array((np.ones(len(cells)), (cells, rows))).tocsr()
        counts = np.bincount(cells)
        self._counts = np.maximum(counts, 1)
        self._degrees_of_freedom = np.add.reduceat(counts > 0, self._starts, dtype=np.intp) - 1

    def compute_adjusted_r2(self, residual: Floats) -> Floats:
        """Return each column's adjusted R² for ``residual`` by bin means, or 0 if not significant."""
        between_squares = np.add.reduceat((self._membership @ residual) ** 2 / self._counts, self._starts)
        r2 = np.minimum(between_squares / (residual @ residual), 1.0)
        model_dof = np.maximum(self._degrees_of_freedom, 1)
        residual_dof = np.maximum(len(residual) - self._degrees_of_freedom - 1, 1)
        adjusted_r2: Floats = 1 - (1 - r2) * (len(residual) - 1) / residual_dof
        adjusted_r2[(adjusted_r2 < _MIN_GAIN) | (self._degrees_of_freedom > len(residual) * 0.8)] = 0.0
        candidates = np.flatnonzero(adjusted_r2)
        p_values = betaincc(model_dof[candidates] / 2, residual_dof[candidates] / 2, r2[candidates]) * len(r2)
        adjusted_r2[candidates[p_values > _SIGNIFICANCE_LEVEL]] = 0.0
        return adjusted_r2

    def subtract_bin_means(self, residual: Floats, column: int) -> Floats:
        codes = self.codes[column]
        means = np.bincount(codes, residual) / np.maximum(np.bincount(codes), 1)
        return np.asarray(residual - means[codes])


def _compute_bin_codes(features: Sequence[Feature], x: Floats) -> Ints:
    """Return each column's quantile bin codes. Tied values that fill a bin get a separate one."""
    bin_count = int(np.clip(len(x) // _ROWS_PER_BIN, 2, _MAX_BINS))
    columns = np.ascontiguousarray(x.T)
    present_counts = np.count_nonzero(~np.isnan(columns), axis=1)
    quantile_indexes = np.arange(bin_count) * present_counts[:, None] // bin_count
    edges = np.take_along_axis(np.sort(columns, axis=1), quantile_indexes, axis=1)
    ties = np.zeros(edges.shape, dtype=bool)
    ties[:, 1:] = edges[:, 1:] == edges[:, :-1]
    edges[ties] = np.nextafter(edges[ties], np.inf)
    codes = np.zeros(columns.shape, dtype=np.uint8)
    for edge in edges.T:
        codes += columns >= edge[:, None]
    result = codes.astype(np.intp)
    for column, feature in enumerate(features):
        if feature.levels:
            result[column] = np.nan_to_num(columns[column], nan=-1) + 1
    return result


def _iter_regression_targets(feature: Feature, function_values: Floats, codes: Ints) -> Iterator[Floats]:
    """Yield the standardized ``function_values`` and, for a numeric ``feature``, its ranks."""
    counts = np.bincount(codes)
    ranks = (np.cumsum(counts) - counts / 2)[codes]
    for target in [function_values] if feature.levels else [function_values, ranks]:
        if (value_range := np.ptp(target)) > 0:
            yield (target - target.mean()) / value_range


def _select_predictors(target: Floats, target_column: int, bins: _BinnedColumns) -> set[int]:
    """Return the columns that predict ``target`` individually or, if none does, jointly."""
    selected_gains: dict[int, float] = {}
    unexplained_share = 1.0
    for _ in range(_MAX_PREDICTORS):
        gains = bins.compute_adjusted_r2(target)
        gains[[target_column, *selected_gains]] = 0.0
        best_column = int(gains.argmax())
        if gains[best_column] == 0:
            break
        if not selected_gains and gains[best_column] >= _MIN_ENTANGLED_R2:
            return set(np.flatnonzero(gains >= _MIN_ENTANGLED_R2).tolist())
        selected_gains[best_column] = gains[best_column]
        unexplained_share *= 1 - gains[best_column]
        if unexplained_share <= 1 - _MIN_ENTANGLED_R2:
            return {column for column, gain in selected_gains.items() if gain >= _MIN_LINK_GAIN}
        target = bins.subtract_bin_means(target, best_column)
    return set()

"""Rejects a table whose columns are not in the units, or the order, of a model's thresholds.

Thresholds lie between training values. A subpopulation can be narrower than they are, and a tail or
a later period can lie beyond them, so neither counts as evidence. A change of magnitude does.
`benchmarks.units` measures the error rates of these rules.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from functree.core.arrays import Floats
from functree.core.model import Model
from functree.core.names import format_list, quote_text
from functree.ensembles.conditions import Conditions
from functree.ensembles.ensemble import Ensemble
from functree.model_io.source_model import make_mismatch_error
from functree.preprocessing.reference import MAX_REFERENCE_ROWS, sample_rows

_SUSPECT_RATIO = 2.5
"""The ratio of magnitudes that is evidence where one side has the range of a scaler's output."""
_CONCLUSIVE_RATIO = 8.0
_DISJOINT_RATIO = 30.0
"""Replaces ``_CONCLUSIVE_RATIO`` where no value is among the thresholds, as in a later period."""
_MIN_THRESHOLDS = 8
"""Fewer thresholds do not show the range of the training values."""
_MIN_ROWS = 30
_MIN_DISTINCT_VALUES = 5
_POOR_FIT, _GOOD_FIT = 0.1, 0.8
"""Bounds on ``_score_fit``."""
_MAX_REORDERED_COLUMNS = 200
_OVERRIDE_HINT = "If these rows are valid model input, pass its predictions for them in `prediction_column`."


class Evidence(IntEnum):
    """Strength of the evidence that a column is in other units. Two suspect columns are conclusive."""

    NONE = 0
    SUSPECT = 1
    CONCLUSIVE = 2


@dataclass(frozen=True, eq=False)
class SplitColumn:
    """A column's finite ``values`` and the distinct ``thresholds`` on it, both sorted."""

    name: str
    values: Floats
    thresholds: Floats

    @cached_property
    def distinct_values(self) -> Floats:
        return np.unique(self.values)

    @cached_property
    def value_magnitude(self) -> float:
        """The median nonzero absolute value, robust to a frequent code and to a long tail."""
        samples = (np.abs(values[values != 0]) for values in (self.values, self.distinct_values))
        return min(_get_quantile(np.sort(sample), 0.5) for sample in samples)

    @cached_property
    def high_magnitude(self) -> float:
        return _get_quantile(np.sort(np.abs(self.values)), 0.9)

    @cached_property
    def max_threshold(self) -> float:
        return float(np.abs(self.thresholds).max())

    @cached_property
    def median_threshold(self) -> float:
        return _get_quantile(np.sort(np.abs(self.thresholds)), 0.5)

    @cached_property
    def has_integer_values(self) -> bool:
        return bool((self.distinct_values % 1 == 0).all())

    @cached_property
    def has_integer_thresholds(self) -> bool:
        """Whether most are integers or their midpoints, as in training on an integer column."""
        doubled = 2 * self.thresholds
        return bool(np.isclose(doubled, doubled.round(), rtol=1e-6, atol=1e-4).mean() > 0.6)

    @cached_property
    def straddles_thresholds(self) -> bool:
        """Whether many rows lie on each side of all thresholds, as they do around a step."""
        low, high = _get_quantile(self.values, 0.05), _get_quantile(self.values, 0.95)
        return bool(low < min(self.thresholds[0], 0) and high > max(self.thresholds[-1], 0))


def check_units(model: Model, x: Floats, *, by_position: bool = False) -> None:
    """Raise if ``x`` does not fit the thresholds. ``by_position`` also checks the column order."""
    columns = _collect_columns(model, x[sample_rows(len(x), MAX_REFERENCE_ROWS)])
    if by_position and (moves := _find_reordering(columns)):
        source, target = moves[0]
        raise make_mismatch_error(
            "The model has no feature names, and its thresholds fit the columns "
            f"{format_list(column.name for column, _ in moves)} in another order: {_describe_ranges(source)}, which "
            f"fits {quote_text(target.name)}. List the columns in training order in `model_columns`. {_OVERRIDE_HINT}"
        )
    rules = (_rate_scaled_model, _rate_scaled_table, _rate_other_unit, _rate_common_factor)
    evidence = {column: max(rule(column) for rule in rules) for column in columns}
    suspects = sorted(filter(evidence.get, columns), key=lambda column: -evidence[column])
    if sum(evidence.values()) < Evidence.CONCLUSIVE:
        suspects = _find_shrunken_columns(columns)
    if suspects:
        raise make_mismatch_error(
            "The model's thresholds do not fit the values of "
            f"{format_list(c.name for c in suspects)}: {_describe_ranges(suspects[0])}. A "
            "preprocessor such as a scaler is missing or was applied to the table only, or the "
            "units differ. Give the model and its preprocessor as one `Pipeline`, or give the "
            f"columns in the units of training. {_OVERRIDE_HINT}"
        )


def _get_quantile(sorted_values: Floats, fraction: float) -> float:
    return float(sorted_values[int(fraction * (len(sorted_values) - 1))])


def _collect_columns(model: Model, x: Floats) -> list[SplitColumn]:
    """Return the numeric columns that vary in ``x`` and have a threshold."""
    ensembles = (output for output in model.trees.values() if isinstance(output, Ensemble))
    conditions = Conditions.concatenate([ensemble.conditions for ensemble in ensembles])
    columns = []
    for index, condition_indices in conditions.by_feature.items():
        if (feature := model.features[index]).type == "numeric":
            values = np.sort(x[np.abs(x[:, index]) < 1e30, index])
            thresholds = _extract_thresholds(conditions.take(condition_indices))
            if len(thresholds) and len(values) and values[0] < values[-1]:
                columns.append(SplitColumn(feature.name, values, thresholds))
    return columns


def _extract_thresholds(conditions: Conditions) -> Floats:
    """Return the distinct thresholds of ``conditions``.

    Infinite edges, and the pairs of edges that route one value as missing, are dropped.
    """
    edges = conditions.edges.clip(-1e30, 1e30)
    is_pair = np.isclose(edges[1:], edges[:-1], rtol=1e-6, atol=1e-29)
    is_pair[conditions.starts[1:-1] - 1] = False
    is_threshold = (np.abs(edges) < 1e30) & ~np.append(is_pair, False) & ~np.append(False, is_pair)
    thresholds = np.where(np.abs(edges) < 1e-29, 0, edges)[is_threshold]
    return np.unique(thresholds.astype(np.float32)).astype(float)


def _rate_scaled_model(column: SplitColumn) -> Evidence:
    """Rate the evidence of a model that was trained on scaled values, with an unscaled ``column``.

    The thresholds are then centered on 0 or within [0, 1], and the values are much larger.
    """
    thresholds, distinct_count = column.thresholds, len(column.distinct_values)
    is_centered = thresholds[0] < 0 and column.median_threshold <= 2
    is_unit_interval = thresholds[0] >= 0 and _get_quantile(thresholds, 0.9) <= 1
    ratio = column.value_magnitude / max(column.max_threshold, 1)
    if not (is_centered or is_unit_interval) or ratio < _SUSPECT_RATIO:
        return Evidence.NONE
    if column.has_integer_values and column.has_integer_thresholds:
        return Evidence.NONE
    if column.straddles_thresholds:
        # The thresholds around a step at 0 are fewer, or not spread as standardized values are.
        low, high = np.quantile(thresholds, [0.25, 0.75])
        spread = high - low if is_centered else 4 * (high - low)
        if len(thresholds) < _MIN_THRESHOLDS or spread < 0.8 or column.max_threshold > 4:
            return Evidence.NONE
    is_conclusive = column.has_integer_values or ratio > _CONCLUSIVE_RATIO
    is_conclusive &= len(thresholds) >= 3 and distinct_count >= _MIN_DISTINCT_VALUES
    return Evidence.CONCLUSIVE if is_conclusive else Evidence.SUSPECT


def _rate_scaled_table(column: SplitColumn) -> Evidence:
    """Rate the evidence of a scaled ``column``, with a model that was trained on unscaled values.

    The values then have the statistics of a scaler's output, and the thresholds are much larger.
    """
    values = column.values
    ratio = column.median_threshold / max(column.high_magnitude, 1)
    if column.has_integer_values or ratio < _SUSPECT_RATIO:
        return Evidence.NONE
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
    is_standardized = abs(values.mean()) < 0.3 and 0.7 < values.std() < 1.4
    is_robust_scaled = abs(median) < 0.2 and 0.7 < high - low < 1.4
    is_centered = low < 0 and (is_standardized or is_robust_scaled)
    if not (is_centered or (abs(values[0]) < 0.1 and 0.8 < values[-1] < 1.1)):
        return Evidence.NONE
    is_off_grid = column.has_integer_thresholds and len(column.thresholds) >= _MIN_THRESHOLDS
    spans_unit_interval = np.allclose(values[[0, -1]], [0, 1]) and len(column.distinct_values) > 20
    is_far = ratio > _CONCLUSIVE_RATIO and len(values) >= _MIN_ROWS
    is_conclusive = is_off_grid or (is_far and (is_centered or spans_unit_interval))
    return Evidence.CONCLUSIVE if is_conclusive else Evidence.SUSPECT


def _rate_other_unit(column: SplitColumn) -> Evidence:
    """Rate the evidence that the values of ``column`` are many times its thresholds, or a fraction."""
    values, thresholds = column.distinct_values, column.thresholds
    has_few_values = len(column.values) < _MIN_ROWS or len(values) < _MIN_DISTINCT_VALUES
    if has_few_values or len(thresholds) < _MIN_THRESHOLDS:
        return Evidence.NONE
    threshold_range, min_threshold = np.ptp(thresholds), np.abs(thresholds).min()
    # Thresholds that are close together locate a step, and values among them confirm the unit.
    inside_count = np.count_nonzero((values >= thresholds[0]) & (values <= thresholds[-1]))
    if threshold_range < column.max_threshold / 5 or column.straddles_thresholds:
        return Evidence.NONE
    if inside_count >= max(len(thresholds) / 4, len(values) / 20):
        return Evidence.NONE
    ratio = _CONCLUSIVE_RATIO if values[0] < thresholds[-1] else _DISJOINT_RATIO
    is_larger = column.value_magnitude > ratio * column.max_threshold and np.ptp(values) > threshold_range
    # The lower tail of a skewed column is small too, so its thresholds must be far from 0.
    is_smaller = min_threshold > max(_DISJOINT_RATIO * np.abs(values).max(), column.max_threshold / 10)
    is_fraction = column.has_integer_thresholds and (values % 0.5 != 0).mean() > 0.9
    is_smaller |= is_fraction and column.median_threshold > _CONCLUSIVE_RATIO * np.abs(values).max()
    return Evidence.CONCLUSIVE if is_larger or is_smaller else Evidence.NONE


def _rate_common_factor(column: SplitColumn) -> Evidence:
    """Rate the evidence of integers that fit the thresholds only when divided by a factor such as 12."""
    values, thresholds = column.distinct_values, column.thresholds
    if min(len(values), len(thresholds)) < _MIN_THRESHOLDS or not column.has_integer_values:
        return Evidence.NONE
    factor = np.gcd.reduce(values.clip(-(2**53), 2**53).astype(np.int64))
    if factor < 2 * _SUSPECT_RATIO or np.median(np.diff(thresholds)) >= factor / 2:
        return Evidence.NONE
    divided = SplitColumn(column.name, column.values / factor, thresholds)
    is_conclusive = _score_fit(column, column) < _POOR_FIT and _score_fit(column, divided) > _GOOD_FIT
    return Evidence.CONCLUSIVE if is_conclusive else Evidence.NONE


def _find_shrunken_columns(columns: Sequence[SplitColumn]) -> list[SplitColumn]:
    """Return the ``columns`` that are much nearer to 0 than their thresholds, if nearly all are.

    For a subpopulation that holds only in a few columns, or in the lower tail of positive ones.
    """
    columns = [column for column in columns if len(column.distinct_values) > 2]
    shrunken = [
        column
        for column in columns
        if min(column.values[0], column.thresholds[0]) < 0
        and column.median_threshold > _SUSPECT_RATIO * column.high_magnitude
        and len(column.values) >= _MIN_ROWS
    ]
    return shrunken if len(shrunken) >= max(3, 0.75 * len(columns)) else []


def _find_reordering(columns: Sequence[SplitColumn]) -> list[tuple[SplitColumn, SplitColumn]]:
    """Return pairs in which the first column's thresholds fit only the second column's values."""
    mismatched_columns = [column for column in columns if _score_fit(column, column) < _POOR_FIT]
    mismatched_columns = mismatched_columns[:_MAX_REORDERED_COLUMNS]
    if len(mismatched_columns) < 2:
        return []
    scores = np.array([[_score_fit(source, target) for target in mismatched_columns] for source in mismatched_columns])
    pairs = zip(*linear_sum_assignment(scores, maximize=True), strict=True)
    moves = [(mismatched_columns[i], mismatched_columns[j]) for i, j in pairs if scores[i, j] > _GOOD_FIT]
    # One threshold fits many columns by chance.
    threshold_count = sum(min(len(source.thresholds), _MIN_THRESHOLDS - 1) for source, _ in moves)
    is_conclusive = threshold_count >= _MIN_THRESHOLDS and len(moves) >= 0.6 * len(mismatched_columns)
    return moves if is_conclusive else []


def _score_fit(source: SplitColumn, target: SplitColumn) -> float:
    """Return, from 0 to 1, how well the thresholds of ``source`` fit the values of ``target``."""
    start, stop = source.thresholds.searchsorted(target.values[[0, -1]], side="right")
    magnitude = max(source.max_threshold, target.has_integer_values)
    return float((stop - start) / len(source.thresholds) * min(magnitude / target.value_magnitude, 1))


def _describe_ranges(column: SplitColumn) -> str:
    return (
        f"{quote_text(column.name)} ranges from {column.values[0]:.4g} to {column.values[-1]:.4g}, but is split from "
        f"{column.thresholds[0]:.4g} to {column.thresholds[-1]:.4g}"
    )

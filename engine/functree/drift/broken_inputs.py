"""Detection of used inputs that became constant, missing or entirely unseen. These fail any rules."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from functree.analysis.analysis import Analysis
from functree.core.arrays import Floats, Ints
from functree.core.features import Feature
from functree.core.names import find_matching_names
from functree.diagnostics.entanglement import MIN_INFLUENCE
from functree.diagnostics.value_bins import Groups
from functree.drift.dependence import Dependence, Sample
from functree.drift.input_changes import find_out_of_domain
from functree.drift.significance import FALSE_ALARM_RATE
from functree.effects.feature_alignment import get_used_features

_MIN_BASELINE_ROWS = 30
_MIN_ROWS = 5
_MIN_DOMINANT_SHARE = 0.99
_MAX_REMAINING_SHARE = 0.05
"""A column counts as constant if its share of other values is at most this fraction of the baseline's."""
_MAX_PERIODS = 60
_PERIOD_DAYS = {
    **dict.fromkeys(("year", "yr"), 366),
    **dict.fromkeys(("quarter", "qtr", "season"), 92),
    **dict.fromkeys(("month", "mnth", "period"), 31),
    **dict.fromkeys(("week", "wk"), 7),
    **dict.fromkeys(("date", "day", "weekday", "dayofweek", "dow", "day_of_week"), 1),
    **dict.fromkeys(("day_of_month", "weekend", "workday", "workingday", "holiday"), 1),
}
_CALENDAR_NAME = re.compile(rf"(?<![a-z])(?<!per_)(?<!last_)({'|'.join(_PERIOD_DAYS)})(_(id|num|number|name))?$")


class InputReview(NamedTuple):
    """The input checks of one group.

    ``faults`` maps each broken input to its fault. ``expected`` names the inputs that differ from
    the baseline only because of the row selection.
    """

    faults: dict[str, str]
    expected: set[str]


def review_inputs(
    analysis: Analysis, new: Sample, old: Sample, groups: Groups, split_by: str | None, dependence: Dependence
) -> Iterator[InputReview]:
    """Yield an ``InputReview`` for each of the ``groups`` of ``new``, compared with ``old``."""
    features, used_names = analysis.features, get_used_features(analysis.model)
    importances, significance_level = analysis.get_importances(), FALSE_ALARM_RATE / len(features) / len(groups)
    nested_names = {
        feature.name
        for feature, values in zip(features, new.rows.x.T, strict=True)
        if (split_by and find_matching_names(split_by, [feature.name])) or _is_nested(values, groups)
    }
    new_keys, old_keys = new.get_column(split_by), old.get_column(split_by)
    for _, rows in groups:
        old_rows: Ints | slice = slice(None)
        if new_keys is not None and old_keys is not None:
            same_group = np.flatnonzero(np.isin(old_keys, np.unique(new_keys[rows])))
            old_rows = same_group if len(same_group) >= _MIN_BASELINE_ROWS else old_rows
        span_days = max(_estimate_span_days(feature, values[rows]) for feature, values in new.columns.items())
        review = InputReview({}, set(nested_names))
        entities = None if dependence.is_series else dependence.new
        entity_index = np.arange(len(rows)) if entities is None else entities[rows]
        for j, feature in enumerate(features):
            if feature.name in nested_names:
                continue
            values = new.rows.x[rows, j], old.rows.x[old_rows, j], analysis.reference.x[:, j]
            if _is_period(feature, *values, span_days):
                review.expected.add(feature.name)
            elif feature.name in used_names and len(rows) >= _MIN_ROWS:
                is_important = importances[feature.name] >= MIN_INFLUENCE
                if fault := _find_fault(feature, *values, entity_index, significance_level, is_important):
                    review.faults[feature.name] = fault
        yield review


def _is_constant(values: Floats) -> bool:
    """Return True if there is exactly one value besides missing ones."""
    return bool(np.fmin.reduce(values) == np.fmax.reduce(values))


def _is_nested(values: Floats, groups: Groups) -> bool:
    """Return True if the groups determine the values, as a store does its region."""
    return not _is_constant(values) and all(_is_constant(values[rows]) for _, rows in groups)


def _get_period_days(feature: Feature) -> int:
    """Return the length of the calendar period that the name stands for, or else 0."""
    match = _CALENDAR_NAME.search(re.sub(r"(?<=[a-z])(?=[A-Z])|\W+", "_", feature.name).lower())
    return _PERIOD_DAYS[match[1]] if match else 0


def _estimate_span_days(feature: Feature, values: Floats) -> float:
    """Return a lower bound on the number of days that ``values`` of a calendar field cover."""
    period_days = _get_period_days(feature)
    if not period_days or feature.type in ("date", "datetime"):
        return 0.0  # A date column may hold birth dates.
    distinct_count = len(np.unique(values))
    return (distinct_count - 2.0) * period_days if distinct_count <= _MAX_PERIODS else 0.0


def _is_period(feature: Feature, new: Floats, old: Floats, reference: Floats, span_days: float) -> bool:
    """Return True for a date, a counter, or a calendar field of rows within one period.

    Shuffled rows cannot reveal a calendar field, so the name of ``feature`` is used. A value before
    all dates in ``reference``, or a zero that it lacks, is a default value and not a period.
    """
    minimum = np.fmin.reduce(new)
    if feature.type in ("date", "datetime") or np.mean(old[1:] > old[:-1]) > _MIN_DOMINANT_SHARE:
        return bool(minimum >= np.fmin.reduce(reference) or minimum < np.fmax.reduce(new))
    period_days = _get_period_days(feature)
    if not period_days or span_days > period_days or len(np.unique(reference)) > _MAX_PERIODS:
        return False
    return _is_constant(new) and bool(feature.levels or minimum > 0 or minimum in reference)


def _find_fault(
    feature: Feature,
    new: Floats,
    old: Floats,
    reference: Floats,
    entity_index: Floats | Ints,
    significance_level: float,
    is_important: bool,
) -> str | None:
    """Return the fault of the values ``new``, or None.

    A fault counts only if its probability under ``old`` is below ``significance_level``.
    """

    def is_improbable(share: float) -> bool:
        return bool(max(share, 1 / (len(old) + 1)) ** len(np.unique(entity_index)) < significance_level)

    is_missing = np.isnan(new)
    if is_missing.mean() >= _MIN_DOMINANT_SHARE:
        baseline_missing_share = float(np.isnan(old).mean())
        has_dropped = 1 - is_missing.mean() <= _MAX_REMAINING_SHARE * (1 - baseline_missing_share)
        return "blank" if has_dropped and is_improbable(baseline_missing_share) else None
    new, old = new[~is_missing], old[~np.isnan(old)]
    if len(old) < 2:
        return None
    median = np.partition(new, len(new) // 2)[len(new) // 2]
    other_share = float(np.mean(new != median))
    if other_share <= min(1 - _MIN_DOMINANT_SHARE, _MAX_REMAINING_SHARE * float(np.mean(old != median))):
        shares = np.unique(old, return_counts=True)[1] / len(old)
        unit_count = len(np.unique(entity_index[~is_missing]))
        # In row order, a column that is constant within a period has long runs of one value.
        run_probability = np.mean(old[1:] == old[:-1]) ** (len(new) - 1)
        constant_probability = np.sum(shares**unit_count)
        if max(run_probability, constant_probability) < significance_level:
            return "constant"
    is_categorical = feature.type == "categorical"
    if (
        (is_categorical or is_important)
        and find_out_of_domain(feature, new, reference).mean() >= _MIN_DOMINANT_SHARE
        and (baseline_unseen_share := float(find_out_of_domain(feature, old, reference).mean())) < 0.5
        and is_improbable(baseline_unseen_share)
        and len(np.unique(entity_index)) >= _MIN_ROWS
    ):
        return "wholly unseen" if is_categorical else "wholly out of range"
    return None

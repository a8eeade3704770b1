"""Measurement and description of a feature's distribution change between two sets of rows."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, kolmogorov

from functree.analysis.new_rows import format_value_range
from functree.core.arrays import Bools, Floats
from functree.core.features import Feature, format_level
from functree.core.names import quote_text
from functree.preprocessing.reference import sample_rows
from functree.schemas.inputs import InputChange
from functree_common.privacy import MIN_LEVEL_ROWS

NOTABLE_CHANGE = 0.1
"""The minimum notable change in the share of missing, out-of-range or unseen values."""
_MAX_SAMPLE_ROWS = 30_000
_FALSE_ALARM_RATE = 0.01


class WeightedValues(NamedTuple):
    """One feature's codes, with the weights of their rows."""

    codes: Floats
    weights: Floats

    def compute_share(self, row_mask: Bools) -> float:
        """Return the fraction of the total weight that ``row_mask`` selects."""
        return float(self.weights[row_mask].sum() / self.weights.sum())

    def sample_non_missing(self) -> WeightedValues:
        """Return a sample of the non-missing values."""
        row_indices = np.flatnonzero(~np.isnan(self.codes))
        row_indices = row_indices[sample_rows(len(row_indices), _MAX_SAMPLE_ROWS)]
        return WeightedValues(self.codes[row_indices], self.weights[row_indices])

    @property
    def effective_size(self) -> float:
        """The effective sample size: the equivalent number of equally weighted rows."""
        return float(self.weights.sum() ** 2 / (self.weights @ self.weights))


def measure_input_change(
    feature: Feature,
    current: WeightedValues,
    baseline: WeightedValues,
    reference: Floats,
    test_count: int,
    is_benign: bool = False,
) -> InputChange:
    """Measure, test and describe the change of ``feature`` from ``baseline`` to ``current``.

    ``reference`` defines the domain of known values. The false alarm rate is divided by
    ``test_count``. ``is_benign`` selects neutral wording for a constant input that is not a fault,
    such as a calendar period.
    """
    missing_share, baseline_missing_share = (side.compute_share(np.isnan(side.codes)) for side in (current, baseline))
    out_of_domain_share, baseline_out_of_domain_share = (
        side.compute_share(find_out_of_domain(feature, side.codes, reference)) for side in (current, baseline)
    )
    samples = current.sample_non_missing(), baseline.sample_non_missing()
    value_distance, p_value = compute_distance(feature, *samples)
    sizes = [current.effective_size, baseline.effective_size]
    missing_distance = abs(missing_share - baseline_missing_share)
    pooled_share = np.average([missing_share, baseline_missing_share], weights=sizes)
    variance = pooled_share * (1 - pooled_share) * (1 / sizes[0] + 1 / sizes[1])
    p_value = min(p_value, chdtrc(1, missing_distance**2 / variance) if variance > 0 else 1.0)
    if missing_distance > min(value_distance, NOTABLE_CHANGE) or not all(len(side.codes) for side in samples):
        description = f"is now missing in {missing_share:.0%} of the rows, and was in {baseline_missing_share:.0%}"
    else:
        is_out_of_domain = out_of_domain_share - baseline_out_of_domain_share > min(value_distance / 2, NOTABLE_CHANGE)
        description = _describe_change(feature, *samples, is_out_of_domain, is_benign)
    is_categorical = feature.type == "categorical"
    return InputChange(
        feature=feature.name,
        distance=max(value_distance, missing_distance),
        moved=p_value < _FALSE_ALARM_RATE / test_count,
        missing=missing_share,
        baseline_missing=baseline_missing_share,
        out_of_range=out_of_domain_share * (not is_categorical),
        baseline_out_of_range=baseline_out_of_domain_share * (not is_categorical),
        unseen=out_of_domain_share * is_categorical,
        baseline_unseen=baseline_out_of_domain_share * is_categorical,
        text=f"{quote_text(feature.name)} {description}",
    )


def is_input_broken(change: InputChange) -> bool:
    """Return True if the share of missing, out-of-range or unseen values increased notably."""
    kinds = ("missing", "out_of_range", "unseen")
    increases = (getattr(change, kind) - getattr(change, f"baseline_{kind}") for kind in kinds)
    return change.moved and max(increases) > NOTABLE_CHANGE


def compute_distance(feature: Feature, current: WeightedValues, baseline: WeightedValues) -> tuple[float, float]:
    """Return the distance between two samples without missing values, and its p-value.

    Numbers use the Kolmogorov-Smirnov test. Categories use the total variation distance and a
    chi-squared test.
    """
    if not (len(current.codes) and len(baseline.codes)):
        return 0.0, 1.0
    _, current_shares, baseline_shares = _compute_value_shares(current, baseline)
    effective_size = 1 / (1 / current.effective_size + 1 / baseline.effective_size)
    if feature.type != "categorical":
        ks_statistic = min(float(np.abs((current_shares - baseline_shares).cumsum()).max()), 1.0)
        return ks_statistic, float(kolmogorov(ks_statistic * np.sqrt(effective_size)))
    sizes = [current.effective_size, baseline.effective_size]
    pooled_shares = np.average([current_shares, baseline_shares], axis=0, weights=sizes)
    # Pool the rare levels.
    cell_indices = np.where(pooled_shares * effective_size < 5, len(pooled_shares), np.arange(len(pooled_shares)))
    differences = np.bincount(cell_indices, current_shares - baseline_shares)
    pooled_shares = np.bincount(cell_indices, pooled_shares)
    statistic = effective_size * (differences[pooled_shares > 0] ** 2 / pooled_shares[pooled_shares > 0]).sum()
    p_value = chdtrc(max(np.count_nonzero(pooled_shares) - 1, 1), statistic)
    return min(float(np.abs(current_shares - baseline_shares).sum() / 2), 1.0), float(p_value)


def _compute_value_shares(current: WeightedValues, baseline: WeightedValues) -> tuple[Floats, Floats, Floats]:
    """Return the distinct values, and their shares in ``current`` and in ``baseline``."""
    values, value_indices = np.unique(np.append(current.codes, baseline.codes), return_inverse=True)
    current_indices, baseline_indices = np.split(value_indices, [len(current.codes)])
    current_shares = np.bincount(current_indices, current.weights, len(values)) / current.weights.sum()
    baseline_shares = np.bincount(baseline_indices, baseline.weights, len(values)) / baseline.weights.sum()
    return values, current_shares, baseline_shares


def find_out_of_domain(feature: Feature, codes: Floats, reference: Floats) -> Bools:
    """Return a mask of the ``codes`` that are unseen in ``reference`` or outside its range.

    Missing values are not flagged.
    """
    if feature.type == "categorical":
        return ~np.isin(codes, np.unique(reference)) & ~np.isnan(codes)
    is_outside: Bools = (codes < np.fmin.reduce(reference)) | (codes > np.fmax.reduce(reference))
    return is_outside


def _describe_change(
    feature: Feature, current: WeightedValues, baseline: WeightedValues, is_out_of_domain: bool, is_benign: bool
) -> str:
    """Describe the most prominent difference of ``current`` from ``baseline``."""
    values, current_shares, baseline_shares = _compute_value_shares(current, baseline)
    if feature.type != "categorical" and len(values) > 2:
        ranges = [(sample.codes.min(), sample.codes.max()) for sample in (current, baseline)]
        if is_out_of_domain or np.ptp(ranges[0]) < np.ptp(ranges[1]) / 2:
            current_range, baseline_range = (format_value_range(feature, *bounds) for bounds in ranges)
            verb = "now runs from" if np.ptp(ranges[0]) else "has only the value" if is_benign else "is now always"
            return f"{verb} {current_range}, and was {baseline_range}"
        current_quartiles, baseline_quartiles = (
            format_value_range(feature, *values[sample.cumsum().searchsorted([0.25, 0.75])])
            for sample in (current_shares, baseline_shares)
        )
        if current_quartiles != baseline_quartiles:
            return f"now has its middle half at {current_quartiles}, and had it at {baseline_quartiles}"
    changes = current_shares * (baseline_shares == 0) if is_out_of_domain else np.abs(current_shares - baseline_shares)
    value_index = changes.argmax()
    (level,) = feature.decode(values[value_index : value_index + 1])
    value_text = "a new level" if level is None else quote_text(format_level(level))
    value_mask = values == values[value_index]
    counts = [np.bincount(values.searchsorted(side.codes), None, len(values)) for side in (current, baseline)]
    is_rare = (np.maximum(*counts) < MIN_LEVEL_ROWS) & (values >= 0)
    if feature.type == "categorical" and is_rare[value_index]:
        value_text, value_mask = "a rare level", is_rare
    current_share, baseline_share = current_shares[value_mask].sum(), baseline_shares[value_mask].sum()
    return f"is now {value_text} in {current_share:.0%} of the rows, and was in {baseline_share:.0%}"

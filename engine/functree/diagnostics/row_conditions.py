"""Conditions on one feature: the best split of rows by their curves, and its description."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field

from functree.core.arrays import Bools, Floats, Ints
from functree.core.features import Feature, Level, format_level
from functree.schemas.base import ReplyModel
from functree.schemas.grids import Value
from functree_common.privacy import MIN_LEVEL_ROWS

_MAX_NAMED_LEVELS = 6
_MAX_ROUNDING_LOSS = 0.01
"""Rounding a threshold may lose this fraction of the variance that its split explains, or of the
residual variance if that is smaller. A sharp edge therefore does not move.
"""


class RowCondition(ReplyModel):
    """A range of a number or a date, or some levels of a category."""

    feature: str
    above: Value = Field(None, description="The value is greater than this.")
    at_most: Value = Field(None, description="The value is this or less.")
    levels: list[Value] | None = Field(None, description="The value is one of these.")
    missing: bool = Field(description="Rows that lack the value meet the condition too.")
    text: str = Field(description="The condition in words.")


@dataclass(frozen=True)
class Subset:
    """The codes in (``above``, ``at_most``], restricted to ``levels`` if that is not None."""

    above: float = -np.inf
    at_most: float = np.inf
    levels: frozenset[float] | None = None
    missing: bool = True

    def contains_codes(self, codes: Floats) -> Bools:
        """Return a mask of the ``codes`` that are in this subset."""
        is_inside = (codes > self.above) & (codes <= self.at_most)
        if self.levels is not None:
            is_inside &= np.isin(codes, list(self.levels))
        return np.where(np.isnan(codes), self.missing, is_inside)

    def intersect_with(self, other: Self) -> Self:
        """Return the intersection of this subset and ``other``."""
        level_sets = [levels for levels in (self.levels, other.levels) if levels is not None]
        return replace(
            self,
            above=max(self.above, other.above),
            at_most=min(self.at_most, other.at_most),
            levels=frozenset.intersection(*level_sets) if level_sets else None,
            missing=self.missing and other.missing,
        )


class Split(NamedTuple):
    """A partition of a feature's values into two subsets, and the sum of squares that it explains."""

    gain: float
    sides: tuple[Subset, Subset]


def find_best_split(
    feature: Feature, codes: Floats, curves: Floats, weights: Floats, min_weight: float
) -> Split | None:
    """Return the split of ``codes`` that minimizes the weighted variance of ``curves``.

    Each side must weigh at least ``min_weight``. Return None if no such split has a gain.
    """
    values, value_indices = np.unique(codes, return_inverse=True)
    if len(values) < 2:
        return None
    value_weights = np.asarray(np.bincount(value_indices, weights), float)
    centered = curves - weights @ curves / weights.sum()
    sums = np.array([np.bincount(value_indices, weights * column) for column in centered.T], float).T
    splits, total_squares = [], float(weights @ (centered**2).sum(axis=1))
    for order in _get_candidate_orders(feature, values, sums, value_weights):
        left_weights, left_sums = np.cumsum(value_weights[order])[:-1], np.cumsum(sums[order], axis=0)[:-1]
        right_weights = np.cumsum(value_weights[order][::-1])[-2::-1]
        gains = (left_sums**2).sum(axis=1) * (1 / left_weights + 1 / right_weights)
        gains[np.minimum(left_weights, right_weights) < min_weight] = 0.0
        if gains.any():
            best_index, threshold = _choose_rounded_threshold(feature, values[order], gains, total_squares)
            left_values, right_values = np.split(values[order], [best_index + 1])
            left_is_larger = left_weights[best_index] > right_weights[best_index]
            sides = _build_split_sides(feature, left_values, right_values, threshold, left_is_larger=left_is_larger)
            splits.append(Split(float(gains[best_index]), sides))
    return max(splits, key=lambda split: split.gain, default=None)


def describe_condition(feature: Feature, subset: Subset, region_codes: Floats, all_codes: Floats) -> RowCondition:
    """Return ``subset`` of ``feature`` as a ``RowCondition`` with descriptive text.

    Levels that are absent from ``region_codes`` are omitted. The text names no level with fewer
    than `MIN_LEVEL_ROWS` rows in ``all_codes``.
    """
    includes_missing, present_codes = subset.missing and feature.has_missing, region_codes[~np.isnan(region_codes)]
    condition = RowCondition(feature=feature.name, missing=includes_missing, text="")
    if feature.type == "categorical" or not len(present_codes):
        condition.levels = [*feature.decode(np.unique(present_codes[present_codes >= 0]))]
        codes, counts = np.unique(all_codes, return_counts=True)
        common_levels = set(feature.decode(codes[counts >= MIN_LEVEL_ROWS]))
        region_levels, text = set(condition.levels), _describe_levels(condition.levels, common_levels)
        other_levels: list[Level | None] = [level for level in feature.levels if level not in region_levels]
        if len(region_levels) > _MAX_NAMED_LEVELS >= len(other_levels) > 0 and common_levels.issuperset(other_levels):
            text = "missing, or " * includes_missing + f"any level but {format_levels(other_levels)}"
            includes_missing = False
    else:
        bounds = (code if np.isfinite(code) else np.nan for code in (subset.above, subset.at_most))
        condition.above, condition.at_most = feature.decode(bounds)
        text = format_range(feature, condition.above, condition.at_most)
        if feature.integer and text and not np.ptp(present_codes):
            text = format_level(feature.decode(present_codes[:1])[0])
    if includes_missing:
        text = f"{text} or missing" if text else "missing"
    condition.text = f"{feature.name} is {text or 'not missing'}"
    return condition


def _describe_levels(levels: list[Level | None], common_levels: set[Level | None]) -> str:
    """List the ``levels`` that are in ``common_levels``, and give only a count of the others."""
    named_levels = [level for level in levels if level in common_levels]
    rare_count = len(levels) - len(named_levels)
    rare_text = "a level" if rare_count == 1 else f"one of {rare_count:,} levels"
    return " or ".join(filter(None, [format_levels(named_levels), f"{rare_text} with few rows" * bool(rare_count)]))


def _get_candidate_orders(feature: Feature, values: Floats, sums: Floats, value_weights: Floats) -> list[Ints]:
    """Return the orderings of ``values`` along which to search for a split.

    Numbers keep their order, with missing at either end. Levels are sorted along the first
    principal direction of their mean curves.
    """
    if feature.type == "categorical":
        principal_direction = np.linalg.svd(sums / np.sqrt(value_weights)[:, None], full_matrices=False)[2][0]
        return [np.argsort(sums @ principal_direction / value_weights, kind="stable")]
    order = np.arange(len(values))
    return [order, np.roll(order, 1)] if np.isnan(values[-1]) else [order]


def _build_split_sides(
    feature: Feature, left_values: Floats, right_values: Floats, threshold: float, *, left_is_larger: bool
) -> tuple[Subset, Subset]:
    """Return the two subsets of a split.

    A value on neither side joins the larger one, unless ``threshold`` determines its side.
    """
    missing_left = bool(np.isnan(left_values).any() or (left_is_larger and not np.isnan(right_values).any()))
    left_values, right_values = left_values[~np.isnan(left_values)], right_values[~np.isnan(right_values)]
    if feature.type == "categorical":
        codes = frozenset(map(float, range(-1, len(feature.levels))))
        left_codes = codes - set(right_values.tolist()) if left_is_larger else frozenset(left_values.tolist())
        right_codes = codes - left_codes
        return Subset(levels=left_codes, missing=missing_left), Subset(levels=right_codes, missing=not missing_left)
    return Subset(at_most=threshold, missing=missing_left), Subset(above=threshold, missing=not missing_left)


def _choose_rounded_threshold(
    feature: Feature, values: Floats, gains: Floats, total_squares: float
) -> tuple[int, float]:
    """Return the index of the last of ``values`` on the left side, and a threshold with few digits.

    ``gains`` has one element for each pair of adjacent values.
    """
    best_index = int(gains.argmax())
    low, high = values[best_index : best_index + 2].tolist()
    if np.isnan(low) or np.isnan(high):
        return best_index, -np.inf if np.isnan(low) else np.inf
    if feature.type == "numeric":
        best_gain = gains[best_index]
        min_gain = best_gain - _MAX_ROUNDING_LOSS * np.clip(total_squares - best_gain, 0, best_gain)
        unrounded = [low] if feature.integer else [(low + high) / 2, low]
        rounded = [float(f"{x:.{digits}g}") for digits in range(1, 17) for x in unrounded]
        for threshold in rounded if feature.integer else [0.0, *rounded]:
            last_left_index = int(np.isnan(values[0]) + (values <= threshold).sum()) - 1
            is_within_range = np.nanmin(values) <= threshold < np.nanmax(values)
            if is_within_range and gains[last_left_index] >= min_gain:
                return last_left_index, threshold
    return best_index, low


def format_levels(levels: list[Level | None]) -> str:
    """Join ``levels`` as "a, b or c", abbreviating a long list."""
    labels = [format_level(level) or "empty" for level in levels]
    if len(labels) > _MAX_NAMED_LEVELS:
        return f"any of {len(labels)} levels ({', '.join(labels[: _MAX_NAMED_LEVELS - 1])}, …)"
    return " or ".join(filter(None, [", ".join(labels[:-1]), *labels[-1:]]))


def format_range(feature: Feature, above: Level | None, at_most: Level | None) -> str:
    """Describe the range (``above``, ``at_most``] of ``feature``. A bound of None is omitted."""
    templates = ("above {}", "at most {}") if feature.type == "numeric" else ("after {}", "up to {}")
    bounds = zip(templates, (above, at_most), strict=True)
    text = " and ".join(template.format(format_level(bound)) for template, bound in bounds if bound is not None)
    return re.sub(r"T00:00:00(?= |$)", "", text)

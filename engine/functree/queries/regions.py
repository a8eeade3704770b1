"""The regions query: the few simple conditions under which a feature's effect differs most.

ICE curves that are centered on their own means differ only through interactions. A small regression
tree on the other features groups rows with similar curves (Herbinger, Bischl and Casalicchio,
2022).
"""

from dataclasses import dataclass

import numpy as np
from pydantic import Field

from functree.analysis.analysis import Analysis
from functree.core.arrays import Bools, Floats, Ints
from functree.core.errors import InputError
from functree.diagnostics.row_conditions import RowCondition, Split, Subset, describe_condition, find_best_split
from functree.effects import Explainer
from functree.effects.ice import compute_ice_curves
from functree.preprocessing.reference import sample_rows
from functree.queries._curves import CurveRequest, Curves
from functree.queries.query import QueryContext
from functree.schemas.base import ReplyModel
from functree.schemas.grids import Vector

_SAMPLE_ROWS = 4000
_MAX_SPLIT_FEATURES = 40
"""Splits are searched only on this many features, those with the strongest interactions."""
_MIN_REGION_SHARE = 0.02
_MIN_SPLIT_STRENGTH = 0.02
"""A split must explain an interaction of this strength. A weaker one may be surrogate error."""
_MIN_EXPLAINED_SHARE = 0.05
"""A split must also explain this share of the total variance between the curves."""

Conditions = dict[int, Subset]


@dataclass(frozen=True, eq=False)
class _CurveSample:
    """Sampled reference rows and their curves. ``scaled`` weights each axis value by its support."""

    x: Floats
    weights: Floats
    centered: Floats
    scaled: Floats


class Region(ReplyModel):
    """The rows that meet all the `conditions`."""

    conditions: list[RowCondition]
    share: float = Field(description="Its share of the reference rows.")
    values: Vector = Field(description="The mean of its rows' curves, each centred on its mean.")
    support: Vector = Field(description="The share of its rows nearest to each value.")


class Regions(Curves):
    """Regions that divide the reference rows. A feature with no interaction has one."""

    regions: list[Region]
    explained: float = Field(
        description="The share of the variation between the rows' curves that the regions account "
        "for; 1 if all curves are equal."
    )


class RegionsRequest(CurveRequest):
    """The few simple conditions under which a feature's effect differs most."""

    max_regions: int = Field(4, ge=1, le=16, description="The maximum number of regions.")

    def execute(self, analysis: Analysis, context: QueryContext) -> Regions:
        if self.basis == "model" and not analysis.model.exact:
            raise InputError("Regions are computed from the function tree. Omit `basis`.", "invalid_request")
        explainer = analysis.get_explainer(self.basis)
        (column, codes, fields), function = self.build_axis(analysis), explainer.get_effects(self.output)
        axis_indices = explainer.get_marginal(column).assign_cells(codes)
        support = _compute_support(axis_indices, explainer.shares, len(codes))
        rows = sample_rows(len(axis_indices), _SAMPLE_ROWS)
        x = explainer.reference.x[rows]
        weights = explainer.shares[rows] / explainer.shares[rows].sum()
        centered = compute_ice_curves(function, x, column, codes, context.threads)
        centered -= (centered @ support / support.sum())[:, None]
        curves = _CurveSample(x, weights, centered, centered * np.sqrt(support))
        total_variance = float(weights @ ((curves.scaled - weights @ curves.scaled) ** 2).sum(axis=1))
        zero_variance = function.zero_tolerance**2
        min_gain = max((_MIN_SPLIT_STRENGTH * function.sd) ** 2, _MIN_EXPLAINED_SHARE * total_variance, zero_variance)
        statistics = analysis.report.get_output(fields["output"]).feature_statistics
        weak_features = sorted(statistics, key=lambda item: -item.interaction_strength)[_MAX_SPLIT_FEATURES:]
        excluded_columns = {column, *(explainer.get_column_index(item.feature) for item in weak_features)}
        split_columns = [j for j in function.features if j not in excluded_columns]
        region_conditions, gain = _grow_regions(explainer, curves, split_columns, min_gain, self.max_regions)
        regions = [_build_region(explainer, curves, conditions, axis_indices) for conditions in region_conditions]
        explained = min(gain / total_variance, 1.0) if total_variance > zero_variance else 1.0
        return Regions(**fields, regions=regions, explained=explained)

    def estimate_seconds(self) -> float:
        return 0.01 * self.points


def _grow_regions(
    explainer: Explainer, curves: _CurveSample, columns: list[int], min_gain: float, max_regions: int
) -> tuple[list[Conditions], float]:
    """Split greedily into at most ``max_regions`` regions, and return them with the explained variance."""

    def find_region_split(conditions: Conditions) -> tuple[Split, int] | None:
        row_mask = _match_conditions(conditions, curves.x)
        x, scaled, weights = curves.x[row_mask], curves.scaled[row_mask], curves.weights[row_mask]
        features = explainer.model.features
        splits = ((find_best_split(features[j], x[:, j], scaled, weights, _MIN_REGION_SHARE), j) for j in columns)
        valid_splits = [(split, j) for split, j in splits if split and split.gain > min_gain]
        return max(valid_splits, key=lambda pair: pair[0].gain, default=None)

    regions: list[Conditions] = [{}]
    splits, gain = [find_region_split({})], 0.0
    while len(regions) < max_regions and (candidates := {index: split for index, split in enumerate(splits) if split}):
        region_index, (split, column) = max(candidates.items(), key=lambda item: item[1][0].gain)
        current_subset = regions[region_index].get(column, Subset())
        halves = [regions[region_index] | {column: current_subset.intersect_with(side)} for side in split.sides]
        regions[region_index : region_index + 1] = halves
        splits[region_index : region_index + 1] = map(find_region_split, halves)
        gain += split.gain
    return regions, gain


def _build_region(explainer: Explainer, curves: _CurveSample, conditions: Conditions, axis_indices: Ints) -> Region:
    """Return the region that ``conditions`` define, with its share of the reference rows and its mean curve."""
    features, x = explainer.model.features, explainer.reference.x
    row_mask, sample_mask = _match_conditions(conditions, x), _match_conditions(conditions, curves.x)
    shares = explainer.shares[row_mask]
    return Region(
        conditions=[describe_condition(features[j], item, x[row_mask, j], x[:, j]) for j, item in conditions.items()],
        share=min(float(shares.sum()), 1.0),
        values=np.average(curves.centered[sample_mask], axis=0, weights=curves.weights[sample_mask]),
        support=_compute_support(axis_indices[row_mask], shares, curves.centered.shape[1]),
    )


def _match_conditions(conditions: Conditions, x: Floats) -> Bools:
    """Return a mask of the rows of ``x`` that meet all ``conditions``."""
    row_mask = np.ones(len(x), bool)
    for column, subset in conditions.items():
        row_mask &= subset.contains_codes(x[:, column])
    return row_mask


def _compute_support(axis_indices: Ints, shares: Floats, point_count: int) -> Floats:
    """Return the share of the weight that is nearest to each of ``point_count`` axis values."""
    support: Floats = np.bincount(axis_indices, shares, point_count + 1)[:point_count] / shares.sum()
    return support


QUERY = RegionsRequest

"""Text descriptions of the leading interactions: a feature's effect in each of its regions."""

import numpy as np
from markupsafe import Markup

from functree.analysis.analysis import Analysis
from functree.core.arrays import Floats
from functree.presentation import labels
from functree.presentation.cautions import ROUGH_PLOT, get_cautions
from functree.presentation.cube import Dimension
from functree.queries.query import run_query
from functree.queries.regions import Region, Regions, RegionsRequest
from functree.report.sentences import MIN_NOTABLE_STRENGTH, format_name
from functree.schemas.effects import Effect
from functree.schemas.reports import OutputReport

_FLAT_RANGE_FRACTION = 0.1
"""A curve whose range is below this fraction of the largest regional range is described as flat."""
_MAX_REVERSAL_FRACTION = 0.25
"""A curve counts as monotone if it never reverses by more than this fraction of its range."""
_TAIL_FRACTION = 0.01
_TREND_WORDS = {1: ("rises", "falls", "peak"), -1: ("falls", "rises", "lowest")}


def select_reliable_interactions(output: OutputReport) -> list[Effect]:
    """Return the interactions of ``output`` that are notable, stable and accurately plotted."""
    return [
        effect
        for effect in output.effects
        if effect.order > 1 and effect.strength >= MIN_NOTABLE_STRENGTH
        if not effect.unstable and ROUGH_PLOT not in get_cautions(effect)
    ]


def find_reliable_regions(analysis: Analysis, output: OutputReport, feature: str, threads: int = 1) -> Regions | None:
    """Return the regions of ``feature`` if there are several and each split corresponds to a
    reliable interaction, or else None.
    """
    interactions = [effect for effect in select_reliable_interactions(output) if feature in effect.features]
    interacting_features = {feature_name for effect in interactions for feature_name in effect.features}
    for max_regions in (4, 2):
        query = RegionsRequest(feature=feature, output=output.name, max_regions=max_regions)
        regions: Regions = run_query(analysis, query, threads=threads)
        if get_split_features(regions) <= interacting_features:
            _drop_rare_levels(analysis, regions)
            return regions if len(regions.regions) > 1 and regions.axis.values else None
    return None


def _drop_rare_levels(analysis: Analysis, regions: Regions) -> None:
    """Remove the rare levels from the axis and the curves of ``regions``, in place."""
    column = analysis.explainer.get_column_index(regions.axis.feature)
    rare_levels = analysis.explainer.get_marginal(column).rare_levels
    rare_values = set(analysis.features[column].decode(rare_levels))
    common_indices = [index for index, value in enumerate(regions.axis.values) if value not in rare_values]
    regions.axis.values = [regions.axis.values[index] for index in common_indices]
    for region in regions.regions:
        region.values, region.support = region.values[common_indices], region.support[common_indices]


def get_split_features(regions: Regions) -> set[str]:
    return {condition.feature for region in regions.regions for condition in region.conditions}


def describe_regions(regions: Regions) -> list[Markup]:
    """Return one sentence per region. In each, "it" refers to the explained quantity."""
    dimension = Dimension.from_axis(regions.axis)
    curves = [_get_supported_curve(dimension, region) for region in regions.regions]
    max_span = max((float(np.ptp(values)) for _, values in curves if values), default=0.0)
    return [
        Markup("Where {} ({} of the rows), {}.").format(
            Markup(" and ").join(format_name(condition.text) for condition in region.conditions),
            labels.format_percent(region.share),
            _describe_trend(dimension, *curve, max_span),
        )
        for region, curve in zip(regions.regions, curves, strict=True)
    ]


def _get_supported_curve(dimension: Dimension, region: Region) -> tuple[list[str], list[float]]:
    """Return the labels and values of the curve of ``region``, without sparse tails, rare levels and missing values."""
    is_supported = region.support >= _TAIL_FRACTION * region.support.max()
    if dimension.is_numeric:
        support = region.support[: len(dimension.codes)]
        left_mass, right_mass = np.cumsum(support), np.cumsum(support[::-1])[::-1]
        is_supported = (support > 0) & (np.minimum(left_mass, right_mass) >= _TAIL_FRACTION * support.sum())
    indices = np.flatnonzero(is_supported)
    return [dimension.labels[index] for index in indices], region.values[indices].tolist()


def _format_approximate(value: float) -> str:
    return labels.format_number(float(f"{value:.2g}"))


def _compute_max_decrease(curve: Floats) -> float:
    return float((np.maximum.accumulate(curve) - curve).max())


def _describe_trend(dimension: Dimension, value_labels: list[str], values: list[float], max_span: float) -> Markup:
    """Describe the curve ``values`` as flat, monotone, unimodal, or else by its extremes."""
    feature = format_name(dimension.name)
    if len(values) < 2:
        return Markup("{} hardly varies").format(feature)
    span = float(np.ptp(values))
    if span <= _FLAT_RANGE_FRACTION * max_span:
        template = "it changes little with {} (by {} at most)"
        return Markup(template).format(feature, _format_approximate(span))
    is_ordered = dimension.is_numeric or dimension.ordered
    for sign, (first_verb, second_verb, extremum_name) in _TREND_WORDS.items() if is_ordered else ():
        curve = sign * np.array(values)
        peak_index = int(curve.argmax())
        leading_part, reversed_trailing_part = curve[: peak_index + 1], curve[peak_index:][::-1]
        max_decrease = max(map(_compute_max_decrease, (leading_part, reversed_trailing_part)))
        if leading_part[-1] - leading_part[0] >= span / 2 and max_decrease <= _MAX_REVERSAL_FRACTION * span:
            start_index = int(leading_part.argmin())
            rise_text = _format_approximate(curve[peak_index] - curve[start_index])
            text = Markup("it {} by {} as {} goes from {} to {}").format(
                first_verb, rise_text, feature, value_labels[start_index], value_labels[peak_index]
            )
            if (reversal := curve[peak_index] - curve[-1]) > _FLAT_RANGE_FRACTION * span:
                text += Markup(", its {}, and then {} by {} up to {}").format(
                    extremum_name, second_verb, _format_approximate(reversal), value_labels[-1]
                )
            return text
    return Markup("it is highest at {0} = {1} and lowest at {3}, a gap of {2}").format(
        feature, value_labels[int(np.argmax(values))], _format_approximate(span), value_labels[int(np.argmin(values))]
    )

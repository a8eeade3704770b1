"""Decomposition of the mean prediction by feature and by effect.

A row's Shapley values sum to its prediction minus a constant, if all rows use the same reference.
The changes in their means between two tables therefore sum to the change in the mean prediction.
"""

from functools import cache
from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np

from functree.analysis.analysis import Analysis
from functree.analysis.outcome_units import convert_to_outcome_units, get_link
from functree.analysis.roles import count_leaves
from functree.core.arrays import Floats, Ints
from functree.core.links import apply_inverse_link
from functree.core.model import Reference
from functree.drift.dependence import Sample
from functree.drift.residuals import ResidualSampler
from functree.effects import FeatureSet
from functree.effects.pure_effects import expand_subsets
from functree_common.progress import enter_progress_span, iter_with_progress

MAX_LEADING_EFFECTS = 100
_MIN_SAMPLE_ROWS, _MAX_SAMPLE_ROWS = 1000, 30_000
_MAX_LEAF_ROW_PRODUCT, _MAX_STORED_VALUES = 400_000_000, 20_000_000
_MAX_MODEL_ROWS, _MAX_MODEL_SUBSETS = 250_000, 32
"""A called model scores about this many spliced rows for a table, of which effects take this many per sampled row."""


class Decomposition(NamedTuple):
    """A ``total`` at every row, and its components in ``values`` at the rows ``sample_indices``."""

    total: Floats
    weights: Floats
    sample_indices: Ints
    values: Floats

    def select_rows(self, rows: Ints, sample_slice: slice) -> Decomposition:
        """Return the decomposition of ``rows``, whose sampled rows are ``sample_slice`` of the sample."""
        sample_indices = rows.searchsorted(self.sample_indices[sample_slice])
        return Decomposition(self.total[rows], self.weights[rows], sample_indices, self.values[:, sample_slice])


class OutputDecompositions(NamedTuple):
    """The decompositions of one table's predictions, with an element for each output."""

    by_feature: list[Decomposition]
    by_effect: list[Decomposition]


def compute_sample_limit(analysis: Analysis) -> int:
    """Return the maximum number of rows of a table to decompose for ``analysis``."""
    values_per_row = len(analysis.model.trees) * (len(analysis.features) + MAX_LEADING_EFFECTS)
    max_rows = min(_MAX_LEAF_ROW_PRODUCT // (count_leaves(analysis.model) + 1), _MAX_STORED_VALUES // values_per_row)
    if analysis.model_function:
        max_rows = min(
            max_rows, _MAX_MODEL_ROWS // (len(analysis.features) + len(expand_subsets(select_model_sets(analysis))))
        )
    return int(np.clip(max_rows, _MIN_SAMPLE_ROWS, _MAX_SAMPLE_ROWS))


def get_leading_sets(analysis: Analysis, output: str) -> list[FeatureSet]:
    """Return the feature sets of the strongest reported effects of ``output``."""
    return list(analysis.get_reported_strengths(output))[:MAX_LEADING_EFFECTS]


def select_model_sets(analysis: Analysis) -> list[FeatureSet]:
    """Return the feature sets whose effects are sampled from a called model: the strongest within the budget."""
    ranked_sets = zip_longest(*(get_leading_sets(analysis, name) for name in analysis.model.trees))
    selected: list[FeatureSet] = []
    for feature_set in dict.fromkeys(filter(None, chain.from_iterable(ranked_sets))):
        if len(expand_subsets([*selected, feature_set])) <= _MAX_MODEL_SUBSETS:
            selected.append(feature_set)
    return selected


def decompose_predictions(
    analysis: Analysis, sample: Sample, sample_indices: Ints, in_outcome_units: bool, threads: int
) -> OutputDecompositions:
    """Return each output's decomposition by feature and by effect, at ``sample_indices`` of
    ``sample``.

    The first is in outcome units if ``in_outcome_units``. The second is always on the report's
    scale.
    """
    if sample.model_rows:
        return _decompose_model_predictions(analysis, sample, sample_indices, in_outcome_units, threads)
    rows = sample.rows
    explainer, x = analysis.explainer, np.asfortranarray(rows.x[sample_indices])
    with enter_progress_span(0.0, 0.2):
        margins = explainer.predict(rows.x, threads)
    totals = apply_inverse_link(margins, get_link(analysis)) if in_outcome_units else margins

    @cache
    def compute_shapley(name: str) -> tuple[float, Floats]:
        function = explainer.get_effects(name)
        return function.mean, function.compute_shapley_values(x, threads=threads)

    by_feature, by_effect = [], []
    with enter_progress_span(0.2, 1.0):
        for output_index, name in enumerate(iter_with_progress(analysis.model.trees)):
            with enter_progress_span(0.0, 0.6):
                if in_outcome_units:
                    _, values = convert_to_outcome_units(analysis, name, compute_shapley)
                else:
                    _, values = compute_shapley(name)
            with enter_progress_span(0.6, 1.0):
                feature_sets = get_leading_sets(analysis, name)
                effects = explainer.get_effects(name).compute_dividends(feature_sets, x, threads=threads)
            by_feature.append(Decomposition(totals[:, output_index], rows.weights, sample_indices, values.T))
            by_effect.append(Decomposition(margins[:, output_index], rows.weights, sample_indices, effects))
    return OutputDecompositions(by_feature, by_effect)


def _decompose_model_predictions(
    analysis: Analysis, sample: Sample, sample_indices: Ints, in_outcome_units: bool, threads: int
) -> OutputDecompositions:
    """Return the decompositions of a called model: those of its function tree, corrected by samples of the residual."""
    assert sample.model_rows is not None
    (function, x), tree_x = sample.model_rows, sample.rows.x[sample_indices]
    with enter_progress_span(0.0, 0.2):
        tree_sample = Sample(Reference(tree_x, sample.rows.weights[sample_indices]), {})
        tree_parts = decompose_predictions(analysis, tree_sample, np.arange(len(tree_x)), False, threads)
    with enter_progress_span(0.2, 0.3):
        margins = function.to_margins(outcomes := function.predict_outcomes(x))
        sampler = ResidualSampler(function, analysis.explainer, x[sample_indices], tree_x, margins[sample_indices])
    with enter_progress_span(0.3, 0.6):
        shapley_values = sampler.sample_shapley_values()
    with enter_progress_span(0.6, 1.0):
        dividends = dict(
            zip(model_sets := select_model_sets(analysis), sampler.sample_dividends(model_sets), strict=True)
        )
    result = OutputDecompositions([], [])
    for index, (name, by_feature, by_effect) in enumerate(zip(analysis.model.trees, *tree_parts, strict=True)):
        totals, values = margins[:, index], by_feature.values + shapley_values[..., index]
        for effect_values, feature_set in zip(by_effect.values, get_leading_sets(analysis, name), strict=True):
            if feature_set in dividends:
                effect_values += dividends[feature_set][:, index]
        result.by_effect.append(Decomposition(totals, sample.rows.weights, sample_indices, by_effect.values))
        if in_outcome_units and function.scale != "identity":
            base = analysis.explainer.get_effects(name).mean + sampler.mean[index]
            totals = outcomes[:, index]
            values = _scale_to_outcomes(analysis, name, base, values, totals[sample_indices])
        result.by_feature.append(Decomposition(totals, sample.rows.weights, sample_indices, values))
    return result


def _scale_to_outcomes(analysis: Analysis, output: str, base: float, values: Floats, outcomes: Floats) -> Floats:
    """Convert ``values`` by feature and row to outcome units, so that they and their ``base`` sum to ``outcomes``.

    A probability of 0 or 1 has a finite margin, and so needs more than the inverse link.
    """
    base, values = convert_to_outcome_units(analysis, output, lambda _: (base, values.T))
    weights = np.abs(values.T) + 1e-300
    return np.asarray(values.T + (outcomes - base - values.sum(axis=1)) * weights / weights.sum(axis=0))

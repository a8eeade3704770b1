"""The changes from one model version to the next, each version on its own reference rows.

Only features with the same name and type in both versions are compared, so any two versions are
comparable.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from math import sqrt
from typing import NamedTuple

import numpy as np

from functree.analysis.analysis import Analysis
from functree.core.arrays import Floats
from functree.drift.input_changes import WeightedValues, find_out_of_domain, measure_input_change
from functree.effects.feature_alignment import align_rows, find_shared_features
from functree.preprocessing.reference import sample_rows
from functree.schemas.inputs import InputChange

EffectKey = tuple[str, tuple[str, ...]]
"""An output name, which is empty for a single output, and the feature names of an effect."""

_MAX_SAMPLE_ROWS, _MIN_OVERLAP_ROWS, _MIN_OVERLAP_SHARE = 2000, 30, 0.2
_MAX_MAIN_EFFECTS, _MAX_INTERACTIONS = 40, 10
_MAX_DISCRETE_VALUES, _MIN_SHAPE_STRENGTH = 31, 0.15


class EffectChanges(NamedTuple):
    """The standard deviation of each effect's change.

    ``sizes`` are in units of each version's standard deviation, and ``shapes`` in units of the
    effect's. Only strong main effects have a shape.
    """

    sizes: dict[EffectKey, float]
    shapes: dict[EffectKey, float]


class Retrain:
    """Two consecutive versions of a model, with their reference rows aligned on the shared features."""

    def __init__(self, old: Analysis, new: Analysis):
        self.old, self.new = old, new
        self.features = find_shared_features(old.model, new.model)
        self._columns = {feature.name: j for j, feature in enumerate(self.features)}
        self._old_x, self._new_x = (align_rows(side.reference.x, side.features, self.features) for side in (old, new))

    def get_values(self, name: str) -> tuple[WeightedValues, WeightedValues]:
        """Return the new and the old values of the feature ``name``."""
        j = self._columns[name]
        new_values = WeightedValues(self._new_x[:, j], self.new.reference.weights)
        return new_values, WeightedValues(self._old_x[:, j], self.old.reference.weights)

    @cached_property
    def input_changes(self) -> dict[str, InputChange]:
        """The change in the distribution of each shared feature."""
        return {
            feature.name: measure_input_change(feature, *self.get_values(feature.name), old_values, len(self.features))
            for feature, old_values in zip(self.features, self._old_x.T, strict=True)
        }

    @cached_property
    def scale_factors(self) -> dict[str, float]:
        """The ratio of the new to the old 90th percentile of each numeric feature's magnitude.
        Zeros are excluded, because they are equal in any unit.
        """
        factors = {}
        for name in (feature.name for feature in self.features if feature.type == "numeric"):
            magnitudes = [np.abs(codes[np.abs(codes) > 0]) for codes, _ in self.get_values(name)]
            if min(len(np.unique(values)) for values in magnitudes) > _MAX_DISCRETE_VALUES:
                new_quantile, old_quantile = (np.quantile(values, 0.9, method="lower") for values in magnitudes)
                factors[name] = float(new_quantile / old_quantile)
        return factors

    @cached_property
    def importance_gains(self) -> dict[str, float]:
        """The increase in importance of each feature of the new version."""
        old_importances = self.old.get_importances()
        return {name: value - old_importances.get(name, 0.0) for name, value in self.new.get_importances().items()}

    @cached_property
    def output_names(self) -> dict[str, tuple[str, str]]:
        """The old and the new name of each output that both versions have on the same scale."""
        old_model, new_model = self.old.model, self.new.model
        if old_model.scale != new_model.scale:
            return {}
        if len(old_model.trees) == len(new_model.trees) == 1:
            return {"": (*old_model.trees, *new_model.trees)}  # type: ignore[dict-item]
        return {name: (name, name) for name in new_model.trees if name in old_model.trees}

    @cached_property
    def prediction_changes(self) -> dict[str, float]:
        """By output, the distance between the versions' (mean, standard deviation) pairs, divided
        by the smaller standard deviation.
        """
        changes = {}
        for output, (old_name, new_name) in self.output_names.items():
            old_effects = self.old.explainer.get_effects(old_name)
            new_effects = self.new.explainer.get_effects(new_name)
            distance = float(np.hypot(new_effects.mean - old_effects.mean, new_effects.sd - old_effects.sd))
            changes[output] = distance / (max(min(old_effects.sd, new_effects.sd), distance / 1000) or 1.0)
        return changes

    def iter_leading_effects(self) -> Iterator[EffectKey]:
        """Yield the strongest main effects and pairs of both versions."""
        for output, names in self.output_names.items():
            for side, name in zip((self.old, self.new), names, strict=True):
                feature_sets = [tuple(sorted(effect.features)) for effect in side.report.get_output(name).effects]
                for order, max_count in ((1, _MAX_MAIN_EFFECTS), (2, _MAX_INTERACTIONS)):
                    yield from islice(((output, item) for item in feature_sets if len(item) == order), max_count)

    def compute_effect_changes(self, effects: list[EffectKey], threads: int) -> EffectChanges:
        """Compute the change of ``effects`` on the old version's rows whose values also occur in
        the new version's rows.
        """
        rows, changes = sample_rows(len(self._old_x), _MAX_SAMPLE_ROWS), EffectChanges({}, {})
        x, weights = self._old_x[rows], self.old.reference.weights[rows]
        in_domain_masks = {
            feature.name: ~find_out_of_domain(feature, x[:, j], self._new_x[:, j])
            for j, feature in enumerate(self.features)
        }
        for output, (old_name, new_name) in self.output_names.items():
            feature_sets = [names for key, names in effects if key == output and in_domain_masks.keys() >= set(names)]
            old_values = self._evaluate_normalized_effects(self.old, old_name, feature_sets, x, threads)
            new_values = self._evaluate_normalized_effects(self.new, new_name, feature_sets, x, threads)
            for features, *paired_values in zip(feature_sets, old_values, new_values, strict=True):
                is_in_domain = np.all([in_domain_masks[name] for name in features], axis=0)
                if is_in_domain.sum() < max(_MIN_OVERLAP_SHARE * len(x), _MIN_OVERLAP_ROWS):
                    continue
                values = np.array(paired_values)[:, is_in_domain]
                (old_variance, covariance), (_, new_variance) = np.cov(values, aweights=weights[is_in_domain], ddof=0)
                change_variance = max(old_variance + new_variance - 2 * covariance, 0)
                changes.sizes[output, features] = sqrt(change_variance * is_in_domain.mean())
                if len(features) == 1 and min(old_variance, new_variance) > _MIN_SHAPE_STRENGTH**2:
                    correlation = covariance / sqrt(old_variance * new_variance)
                    changes.shapes[output, features] = sqrt(max(2 - 2 * correlation, 0))
        return changes

    def _evaluate_normalized_effects(
        self, analysis: Analysis, output: str, feature_sets: list[tuple[str, ...]], x: Floats, threads: int
    ) -> Floats:
        """Evaluate the effects of ``feature_sets`` at ``x``, divided by the standard deviation of ``output``."""
        function, get_column = analysis.explainer.get_effects(output), analysis.explainer.get_column_index
        column_sets = [tuple(sorted(map(get_column, names))) for names in feature_sets]
        rows = align_rows(x, self.features, analysis.features)
        return function.compute_dividends(column_sets, rows, threads=threads) / (function.sd or 1.0)

"""The evidence of an analysis whose effects were measured on its model."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import cast

import numpy as np

from functree.analysis.analysis import Analysis
from functree.analysis.evidence.error_bounds import (
    MARGIN_STANDARD_ERRORS,
    EffectSize,
    Evidence,
    Features,
    build_effect_size,
)
from functree.core.arrays import Floats
from functree.effects import Effects, FeatureSet
from functree.effects.feature_alignment import align_rows
from functree.probing.estimates import Contrasts, estimate_covariance, estimate_effect
from functree.probing.measured_effects import MeasuredEffects
from functree.probing.measurements import Measurements

_QUANTILES = np.linspace(0.05, 0.95, 19)
_MAX_PAIRED_DRIFT = 0.02
_MAX_EFFECT_SHARE = 0.5
"""The approximate maximum fraction of a feature's missed interactions that falls on one effect."""
_MAX_RELIABLE_ORDER = 2
"""Fits of the same model find the same pairs, but may miss higher-order effects entirely."""


class MeasuredEvidence(Evidence):
    """Evidence for a surrogate whose errors were measured on the model, at its own reference rows."""

    remedy = "have the model score more rows (a higher `probe_rows`, or further probes of it)"

    def __init__(self, analysis: Analysis, output: str, compared: Effects, joint: Features):
        super().__init__(analysis, output, compared, joint)
        output_index = list(analysis.model.trees).index(output)
        self.measured = MeasuredEffects(self.native, cast(Measurements, analysis.measurements), output_index)
        self._native_sets = self._map_to_joint_columns(self.measured.estimates)
        self._x = align_rows(self.native.reference.x, analysis.model.features, self.joint_features)
        self._drift = _compute_row_drift(self._x, self.compared.reference.x, self._joint_columns)
        self._total_error = float(np.sqrt(self.native.shares @ self.measured.residuals**2))

    @property
    def sd(self) -> float:
        return _transfer_deviation(self.measured.sd, self.native.sd, self.compared.sd) or self.compared.sd

    @property
    def mean_correction(self) -> tuple[float, float]:
        return float(self.native.shares @ self.measured.residuals), self._drift * self._total_error

    @property
    def additional_sets(self) -> Iterable[FeatureSet]:
        estimates = self.measured.estimates
        return [features for features, native_set in self._native_sets.items() if estimates[native_set].is_significant]

    def estimate_sizes(self, observed: Mapping[FeatureSet, float], difference: Effects) -> dict[FeatureSet, EffectSize]:
        feature_sets = [features for features in self._native_sets if features in observed]
        if not feature_sets:
            return {}
        norms = difference.compute_deviations(feature_sets)
        directions = difference.compute_pure_effects(feature_sets, self._x)
        native_sds = self.native.compute_deviations([self._native_sets[features] for features in feature_sets])
        return {
            features: self._estimate_size(features, native_sd, observed[features], direction / (norm or np.inf))
            for features, native_sd, norm, direction in zip(feature_sets, native_sds, norms, directions, strict=True)
        }

    def estimate_paired_differences(self, base: Evidence, difference: Effects) -> dict[FeatureSet, EffectSize]:
        """Return the differences from ``base`` on probes that both models scored, where sampling
        errors mostly cancel.
        """
        if not isinstance(base, MeasuredEvidence) or self._drift + base._drift > _MAX_PAIRED_DRIFT:
            return {}
        feature_sets = [feature_set for feature_set in self._native_sets if feature_set in base._native_sets]
        sd = self.measured.sd
        observed, sizes = difference.compute_pure_effects(feature_sets, self._x) if feature_sets else np.empty(0), {}
        for features, values in zip(feature_sets, observed, strict=True):
            parts = list(self._iter_contrast_differences(base, features))
            if parts and (estimate := estimate_effect(Contrasts.concatenate(parts), values, self.native.shares, sd)):
                bounds = (sd * bound for bound in (estimate.strength, *estimate.interval))
                size, low, high = (bound if bound > difference.zero_tolerance else 0.0 for bound in bounds)
                sizes[features] = EffectSize(size, low, high)
        return sizes

    def estimate_fallback_size(self, features: FeatureSet, observed: float, max_undetected: float) -> EffectSize:
        if self._has_absent_feature(features):
            return build_effect_size(observed, 0.0)
        missed_size = min(self._missed_interactions[column] for column in features)
        error = max(_MAX_EFFECT_SHARE * missed_size, min(max_undetected, self._largest_error))
        if len(features) > _MAX_RELIABLE_ORDER:  # Errors in larger sets can cancel one another.
            error = max(error, min(self._relative_errors.get(len(features), 1.0) * observed, 2 * missed_size))
        return build_effect_size(observed, error)

    def _iter_contrast_differences(self, base: MeasuredEvidence, features: FeatureSet) -> Iterator[Contrasts]:
        """Yield this side's contrasts minus those of ``base``, for the blocks with identical rows."""
        for candidate_round, base_round in zip(self.measured.rounds, base.measured.rounds, strict=False):
            new = candidate_round.contrasts.get(self._native_sets[features])
            old = base_round.contrasts.get(base._native_sets[features])
            if new is not None and old is not None:
                block_count = min(len(new.donors), len(old.donors))
                new, old = new.take_first(block_count), old.take_first(block_count)
                if np.array_equal(self._get_contrast_rows(new), base._get_contrast_rows(old), equal_nan=True):
                    model, residual = new.model - old.model, new.residual - old.residual
                    yield new._replace(model=model, residual=residual)

    def _get_contrast_rows(self, contrasts: Contrasts) -> Floats:
        return self._x[np.hstack([contrasts.donors, contrasts.bases])]

    def _estimate_size(
        self, features: FeatureSet, native_sd: float, observed_sd: float, direction: Floats
    ) -> EffectSize:
        """Return the measured size of the effect of ``features``, transferred to the comparison's rows."""
        native_set, sd = self._native_sets[features], self.measured.sd
        estimate = self.measured.estimates[native_set]
        error = sd * estimate.shape_error
        bounds = (estimate.strength, *estimate.interval)
        deviation, low, high = (_transfer_deviation(sd * bound, native_sd, observed_sd) for bound in bounds)
        correction, standard_error = estimate_covariance(self.measured.contrasts[native_set], direction)
        drift_margin = self._drift * error
        margin = MARGIN_STANDARD_ERRORS * standard_error + drift_margin
        max_undetected = error if len(features) <= _MAX_RELIABLE_ORDER else max(error, deviation)
        low, high = max(low - drift_margin, 0.0), high + drift_margin
        return EffectSize(deviation, low, high, correction, margin, max_undetected)

    @cached_property
    def _largest_error(self) -> float:
        """The largest error bound of a measured effect, which an unmeasured one is unlikely to exceed."""
        return self.measured.sd * max(estimate.shape_bound for estimate in self.measured.estimates.values())

    @cached_property
    def _relative_errors(self) -> dict[int, float]:
        """By order, the error of the weaker measured effects relative to their size in the surrogate."""
        estimates, surrogate_strengths = self.measured.estimates, self.native.compute_strengths()
        relative = {}
        for order in {len(features) for features in estimates}:
            feature_sets = [features for features in estimates if len(features) == order]
            feature_sets.sort(key=lambda features: estimates[features].strength)
            weaker_sets = feature_sets[: (len(feature_sets) + 1) // 2]
            error = self.measured.sd * _compute_rms(estimates[features].shape_error for features in weaker_sets)
            size = self.native.sd * _compute_rms(surrogate_strengths.get(features, 0.0) for features in weaker_sets)
            relative[order] = min(error / size, 1.0) if size else 1.0
        return relative

    @cached_property
    def _missed_interactions(self) -> dict[int | None, float]:
        """By comparison column, the size of the feature's interactions that the surrogate missed."""
        sizes = map(self.measured.estimate_residual_interactions, range(len(self._joint_columns)))
        sizes_by_column = zip(self._joint_columns, sizes, strict=True)
        return {column: self._total_error if size is None else size for column, size in sizes_by_column}


def _transfer_deviation(measured_sd: float, native_sd: float, compared_sd: float) -> float:
    """Return ``measured_sd`` on other rows, assuming that the surrogate misses the same variance there."""
    return float(np.sqrt(max(measured_sd**2 - native_sd**2 + compared_sd**2, 0.0)))


def _compute_row_drift(native_x: Floats, compared_x: Floats, columns: Iterable[int | None]) -> float:
    """Return twice the largest CDF difference over ``columns``: 0 for identical rows, at most 1."""
    distances = [0.0]
    for column in (j for j in columns if j is not None):
        native_values, compared_values = (np.sort(x[:, column]) for x in (native_x, compared_x))
        points = native_values[(_QUANTILES * len(native_values)).astype(np.intp)]
        cdfs = [values.searchsorted(points, "right") / len(values) for values in (native_values, compared_values)]
        distances.append(float(np.abs(cdfs[0] - cdfs[1]).max()))
    return min(2 * max(distances), 1.0)


def _compute_rms(values: Iterable[float]) -> float:
    return float(np.sqrt(np.mean(np.square(list(values)))))

"""The effects of one model output, estimated from stored measurements."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.tree import MAX_PATH_FEATURES
from functree.effects import Effects, FeatureSet
from functree.effects.pure_effects import iter_signed_subsets
from functree.probing.estimates import (
    Contrasts,
    Estimate,
    estimate_covariance,
    estimate_effect,
    sum_pairwise_covariances,
)
from functree.probing.layout import Layout, build_layout
from functree.probing.measurements import Measurements, Round

MAX_UNSCORED_SHARE = 0.02
"""An effect is measured only if at most this fraction of its cells lack a score."""
_MAX_HIGHER_ORDER_EFFECTS = 10


class ScoredRound:
    """One output at the probes of a design. ``raw_scores`` differs from ``scores`` if rounded.

    ``contrasts`` has the design's sets, except those with too many missing scores.
    """

    def __init__(self, measurement_round: Round, output_index: int, surrogate: Effects):
        self.design = measurement_round.design
        self.layout = build_layout(measurement_round.design, surrogate.reference.x)
        self.scores: Floats = measurement_round.scores[output_index].astype(float)
        rounded = measurement_round.rounded
        self.raw_scores = self.scores if rounded is None else rounded[output_index].astype(float)
        residuals = self.scores - predict_probes(surrogate, self.layout)
        set_contrasts = ((s, self._compute_contrasts(s, residuals)) for s in self.design.blocks)
        self.contrasts = {features: contrasts for features, contrasts in set_contrasts if contrasts is not None}

    def _compute_contrasts(self, features: FeatureSet, residuals: Floats) -> Contrasts | None:
        """Return the alternating sums for ``features`` of the scores and ``residuals``, or None if
        too many are missing.
        """
        design, layout, block_count = self.design, self.layout, self.design.blocks[features]
        model, residual = (self._compute_alternating_sum(features, v) for v in (self.scores, residuals))
        if np.isnan(model).mean() > MAX_UNSCORED_SHARE:
            return None
        is_informative = (layout.cells[features] >= layout.spans[features].start).any(axis=(1, 2))
        rows = design.donors[:block_count], design.bases[:block_count]
        return Contrasts(*rows, is_informative, _center_contrasts(model), _center_contrasts(residual))

    def _compute_alternating_sum(self, features: FeatureSet, values: Floats) -> Floats:
        block_count, cells = self.design.blocks[features], self.layout.cells
        terms = [sign * values[cells[subset][:block_count]] for sign, subset in iter_signed_subsets(features, 0)]
        total: Floats = np.sum(terms, axis=0)
        return total


class MeasuredEffects:
    """Effect estimates from ``measurements``, which refer to the reference rows of ``surrogate``."""

    def __init__(self, surrogate: Effects, measurements: Measurements, output_index: int):
        self.surrogate = surrogate
        self.reference_scores: Floats = measurements.reference_scores[output_index].astype(float)
        self.sd = _compute_weighted_sd(self.reference_scores, surrogate.shares)
        self.rounds = [ScoredRound(item, output_index, surrogate) for item in measurements.rounds]
        self.requested_sets = list(dict.fromkeys(s for item in self.rounds for s in item.design.blocks))
        self.contrasts = {
            s: Contrasts.concatenate(parts)
            for s in self.requested_sets
            if (parts := [item.contrasts[s] for item in self.rounds if s in item.contrasts])
        }

    @cached_property
    def estimates(self) -> dict[FeatureSet, Estimate]:
        """The estimate for every measured set."""
        sets, shares = list(self.contrasts), self.surrogate.shares
        surrogate_effects = self.surrogate.compute_pure_effects(sets) if sets else np.empty(0)
        set_estimates = (
            (s, estimate_effect(self.contrasts[s], value, shares, self.sd))
            for s, value in zip(sets, surrogate_effects, strict=True)
        )
        return {features: value for features, value in set_estimates if value is not None}

    @cached_property
    def residuals(self) -> Floats:
        """The model minus the surrogate, at the reference rows."""
        return self.reference_scores + self.surrogate.mean - self.surrogate.predict(self.surrogate.reference.x)

    @property
    def noise_sd(self) -> float:
        """The RMS difference between two scores of one real row; 0 for a deterministic model."""
        pairs = ((scored_round.scores, scored_round.layout.real_rows) for scored_round in self.rounds)
        differences = np.concatenate([scores[: len(rows)] - self.reference_scores[rows] for scores, rows in pairs])
        return float(np.sqrt(np.mean(np.nan_to_num(differences) ** 2)))

    def estimate_unexplained_strength(self, sets: Sequence[FeatureSet], max_order: int) -> float:
        """Return the strength of the model minus its effects on ``sets`` and the surrogate's other effects.

        The surrogate's effects above ``max_order`` are not subtracted.
        """
        higher_order_sets = [s for s in self.surrogate.compute_strengths(MAX_PATH_FEATURES) if len(s) > max_order]
        remainder = self.residuals + sum(
            self.surrogate.compute_pure_effects([s])[0] for s in higher_order_sets[:_MAX_HIGHER_ORDER_EFFECTS]
        )
        variance = _compute_weighted_sd(remainder, self.surrogate.shares) ** 2
        variance -= 2 * sum(estimate_covariance(self.contrasts[s], remainder)[0] for s in sets)
        return float(np.sqrt(max(variance + self._estimate_sum_variance(sets), 0.0))) / self.sd

    def estimate_residual_interactions(self, column: int) -> float | None:
        """Return the deviation of all residual interactions with ``column``, or None if unmeasured.

        It is estimated from the variance of the main effect's contrasts across bases.
        """
        if (column,) not in self.estimates:
            return None
        residual = self.contrasts[column,].residual
        donor_count = residual.shape[1]
        return float(np.sqrt(residual.var(axis=2, ddof=1).mean() * donor_count / (donor_count - 1) / 2))

    def get_ice_samples(self, column: int) -> tuple[Ints, Ints, Floats]:
        """Return base rows and, for each, the rows that supplied ``column`` and the model's scores."""
        parts = []
        for scored_round in (scored_round for scored_round in self.rounds if (column,) in scored_round.contrasts):
            bases, cells = scored_round.contrasts[column,].bases, scored_round.layout.cells
            probes = np.concatenate([cells[()][: len(bases), :1], cells[column,]], axis=1)
            probes = probes.transpose(0, 2, 1).reshape(bases.size, -1)
            parts.append((bases.ravel(), scored_round.layout.donors[probes], scored_round.raw_scores[probes]))
        rows, sources, scores = map(np.concatenate, zip(*parts, strict=True))
        return rows, sources, scores

    def _estimate_sum_variance(self, sets: Sequence[FeatureSet]) -> float:
        """Return the variance of the summed residual effects on ``sets``.

        Two effects with no block in common are treated as uncorrelated.
        """
        sums, counts = np.zeros((2, len(sets), len(sets)))
        for scored_round in self.rounds:
            if indexes := [n for n, features in enumerate(sets) if features in scored_round.contrasts]:
                residuals = [scored_round.contrasts[sets[n]].residual for n in indexes]
                block_counts = list(map(len, residuals))
                sums[np.ix_(indexes, indexes)] += sum_pairwise_covariances(residuals)
                counts[np.ix_(indexes, indexes)] += np.minimum.outer(block_counts, block_counts)
        return float(np.sum(sums / np.maximum(counts, 1)))


def predict_probes(surrogate: Effects, layout: Layout) -> Floats:
    """Evaluate ``surrogate`` at the probes, as PD on all features, which is faster than ``predict``."""
    probes = layout.iter_probes(surrogate.reference.x)
    return np.concatenate([surrogate.compute_dependence([surrogate.features], x)[0] for x in probes])


def _center_contrasts(contrasts: Floats) -> Floats:
    """Center ``contrasts`` over the donors, treating NaN as 0."""
    filled = np.nan_to_num(contrasts)
    centered: Floats = filled - filled.mean(axis=1, keepdims=True)
    return centered


def _compute_weighted_sd(values: Floats, shares: Floats) -> float:
    return float(np.sqrt(shares @ (values - shares @ values) ** 2))

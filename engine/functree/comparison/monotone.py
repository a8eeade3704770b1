"""The `monotone` rule: in every row, the candidate must move in the specified direction as a
feature increases.

An exact model decides this, as do a model's predictions for rows that differ only in that feature:
new ones if it can be called, and otherwise those that were measured. A decrease in the curve of a
function tree is a violation only if that tree is the model, and the decrease exceeds its error.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from functree.analysis.evidence.error_bounds import Evidence, ExactEvidence, describe_remedy, estimate_pointwise_error
from functree.analysis.evidence.measured import MeasuredEvidence
from functree.comparison.alignment import AlignedModels, CalledRows
from functree.comparison.curve_decreases import Decreases, find_largest_decreases, select_evaluation_values
from functree.comparison.model_curves import find_model_decrease
from functree.comparison.rules import RuleFinding, mark_surrogate_only
from functree.core.arrays import Bools, Floats, Ints
from functree.core.features import Feature
from functree.core.links import apply_inverse_link
from functree.core.names import quote_text
from functree.effects.feature_alignment import align_rows
from functree.effects.ice import iter_ice_curves
from functree.probing.measured_effects import MeasuredEffects
from functree.schemas.comparisons import Direction, Reversal, ReversalCurve, Violation
from functree.schemas.grids import Axis

_RELATIVE_TOLERANCE = 1e-6
_SCORE_RELATIVE_TOLERANCE = 1e-4
"""Decreases below these fractions of the model's standard deviation are rounding errors."""
_MIN_STANDARD_ERRORS = 3.0
_MIN_NOISE_MULTIPLE = 6.0
"""The multiple of its error that a decrease must exceed: on a surrogate, and among thousands of noisy predictions."""
_MAX_OUTLIER_SHARE = 0.01
"""The share of rows in which a surrogate may have a large error."""
_MIN_EXPECTED_DECREASES = 3
"""Predictions with no decrease refute a surrogate that implies at least this many decreases among them."""
_MIN_REPORTED_DECREASE = 0.05
"""Smaller decreases of a surrogate, in standard deviations, are not reported."""


class _Counterexample(NamedTuple):
    """The share of violating rows, and the worst row with two feature values and their predictions.

    ``is_scored`` means that these are a black box's own. ``features`` decode ``row``, if they are not
    those of the analysis.
    """

    share: float
    row: Floats
    codes: Floats
    predictions: Floats
    is_scored: bool = False
    features: tuple[Feature, ...] = ()
    curve: ReversalCurve | None = None


def check_monotone_rules(
    rules: Mapping[str, Direction], output: str, candidate: Evidence, aligned: AlignedModels
) -> Iterator[RuleFinding]:
    """Yield a finding for each of ``rules`` that ``candidate`` violates. A feature that it lacks violates no rule."""
    for column, feature in enumerate(candidate.analysis.model.features):
        if feature.name in rules:
            check = _MonotonicityCheck(candidate, column, rules[feature.name], aligned.candidate_rows)
            if decision := check.find_counterexample(aligned.origin == "dataset"):
                counterexample, is_certain = decision
                finding = RuleFinding(check.build_violation(output, counterexample, is_certain), is_certain)
                is_scored = counterexample.is_scored or not candidate.analysis.is_imitation
                yield from mark_surrogate_only([finding], not is_scored)


class _MonotonicityCheck:
    """The check of one feature in one output. ``x`` holds the comparison's rows in the candidate's encoding."""

    def __init__(self, evidence: Evidence, column: int, direction: Direction, called_rows: CalledRows | None):
        self.evidence, self.column, self.shares = evidence, column, evidence.compared.shares
        self.x = align_rows(evidence.compared.reference.x, evidence.joint_features, evidence.analysis.model.features)
        self.called_rows, self.x = called_rows, called_rows.x if called_rows else self.x
        self.analysis, self.effects = evidence.analysis, evidence.native
        self.feature = self.analysis.model.features[column]
        self.direction, self.sign = direction, 1 if direction == "increasing" else -1

    def find_counterexample(self, on_dataset: bool) -> tuple[_Counterexample, bool] | None:
        """Return a counterexample to the rule and whether it is certain, or None if the rule holds."""
        decreases, codes = self._compute_decreases()
        if self.called_rows:
            counterexample = self._scan_model(self.called_rows, decreases, codes)
            return counterexample and (counterexample, True)
        tolerance = _RELATIVE_TOLERANCE * self.effects.sd
        if isinstance(self.evidence, ExactEvidence):
            counterexample = self._build_counterexample(decreases, codes, decreases.size > tolerance)
            return counterexample and (counterexample, True)
        standard_errors = self._compute_standard_errors(decreases, codes)
        is_significant = decreases.size > _MIN_STANDARD_ERRORS * standard_errors + tolerance
        significant_example = self._build_counterexample(decreases, codes, is_significant)
        if isinstance(self.evidence, MeasuredEvidence) and (self.column,) in self.evidence.measured.estimates:
            return self._verify_with_scores(self.evidence.measured, significant_example, on_dataset)
        if significant_example and significant_example.share > _MAX_OUTLIER_SHARE:
            return significant_example, self.feature.name not in self.evidence.entangled
        is_reportable = is_significant | (decreases.size > _MIN_REPORTED_DECREASE * self.effects.sd)
        uncertain_example = self._build_counterexample(decreases, codes, is_reportable)
        if uncertain_example and (significant_example or uncertain_example.share > _MAX_OUTLIER_SHARE):
            return uncertain_example, False
        return None

    def build_violation(self, output: str, counterexample: _Counterexample, is_certain: bool) -> Violation:
        """Return the `monotone` violation for ``counterexample``, with a caveat unless ``is_certain``."""
        features, name = counterexample.features or self.analysis.features, quote_text(self.feature.name)
        (low, high) = self.feature.decode(counterexample.codes)
        (start_prediction, end_prediction) = counterexample.predictions.tolist()
        cells = {item.name: item.decode([code])[0] for item, code in zip(features, counterexample.row, strict=True)}
        del cells[self.feature.name]
        share_text = f"{counterexample.share:.1%}" if counterexample.share >= 0.001 else "under 0.1%"
        message = (
            f"The prediction must be {self.direction} in {name}, but it "
            f"{'falls' if self.sign > 0 else 'rises'} in {share_text} of the rows. In the worst, "
            f"as {name} goes from {_format_value(low)} to {_format_value(high)}, it goes from "
            f"{start_prediction:.6g} to {end_prediction:.6g}."
        )
        if not is_certain:
            message += f" That may be the surrogate's error. {describe_remedy([self.evidence])}"
        return Violation(
            rule="monotone",
            output=output,
            features=[self.feature.name],
            value=counterexample.share,
            limit=0.0,
            example=Reversal(
                row=cells,
                values=(low, high),
                predictions=(start_prediction, end_prediction),
                curve=counterexample.curve,
            ),
            message=message,
        )

    def _scan_model(self, rows: CalledRows, tree_decreases: Decreases, tree_codes: Floats) -> _Counterexample | None:
        """Find a counterexample on the model's own curves, over the feature's values in ``rows``."""
        codes = np.unique(self.x[:, self.column])
        ranks = _to_ordinal_values(self.feature, codes)
        order = np.argsort(ranks)[: np.count_nonzero(~np.isnan(ranks))]
        if len(order) < 2:
            return None
        indices = ranks[order].searchsorted(_to_ordinal_values(self.feature, tree_codes)).clip(max=len(order) - 1)
        suggested = Decreases(tree_decreases.size, indices[tree_decreases.start], indices[tree_decreases.end])
        output_index = list(self.analysis.model.trees).index(self.evidence.output)
        decrease = find_model_decrease(rows, output_index, self.column, self.sign, codes[order], suggested)
        if decrease is None:
            return None
        share, row, codes, predictions, endpoints = decrease
        is_stored, features = np.append(True, np.diff(codes) != 0), rows.function.features
        if self.feature.type == "categorical":  # Pages name no rare level.
            is_stored &= np.isin(
                codes, self.analysis.explainer.get_marginal(self.column).get_common_levels(len(self.x))
            )
            is_stored[endpoints] = True
        axis = Axis.from_feature(self.feature, codes[is_stored])
        curve = ReversalCurve(axis=axis, predictions=predictions[is_stored].tolist())
        return _Counterexample(
            share, row[: len(features)], codes[endpoints], predictions[endpoints], True, features, curve
        )

    def _compute_decreases(self) -> tuple[Decreases, Floats]:
        """Return the largest decrease of every row, and the feature codes to which its indices refer."""
        observed = self.x[:, self.column]
        observed = observed[~np.isnan(_to_ordinal_values(self.feature, observed))]
        if self.column not in self.effects.features or not len(observed):
            return find_largest_decreases(np.zeros((len(self.x), 1))), np.zeros(1)
        codes = select_evaluation_values(self.effects, self.column, observed)
        if self.feature.type == "categorical":
            codes = np.unique(observed)
        order = np.argsort(_to_ordinal_values(self.feature, codes))
        curves = map(self._calibrate_scores, iter_ice_curves(self.effects, self.x, self.column, codes))
        block_decreases = [find_largest_decreases(self.sign * block[:, order]) for block in curves]
        return Decreases(*map(np.concatenate, zip(*block_decreases, strict=True))), codes[order]

    def _calibrate_scores(self, scores: Floats) -> Floats:
        """Apply the model's calibrator, if any, to ``scores``. A decrease within a flat segment is no violation."""
        return apply_inverse_link(scores, self.analysis.model.calibration or "identity")

    def _compute_standard_errors(self, decreases: Decreases, codes: Floats) -> Floats:
        """Return the standard error of each decrease, from the fit error and the variation over refits."""
        errors = np.full(len(self.x), estimate_pointwise_error(self.analysis, self.evidence.output))
        refits = self.analysis.refits.get(self.evidence.output)
        rows = np.flatnonzero(decreases.size > _MIN_STANDARD_ERRORS * errors)
        if refits is not None and len(rows):
            start_rows = self._set_feature(self.x[rows], codes[decreases.start[rows]])
            end_rows = self._set_feature(self.x[rows], codes[decreases.end[rows]])
            refit_sd = np.std([tree.predict(end_rows) - tree.predict(start_rows) for tree in refits.members], 0)
            errors[rows] = np.hypot(errors[rows], refits.inflation * refit_sd)
        return errors

    def _build_counterexample(self, decreases: Decreases, codes: Floats, is_violating: Bools) -> _Counterexample | None:
        """Build the counterexample from the worst row for which ``is_violating`` is true, or return None."""
        if not is_violating.any():
            return None
        worst_row = np.where(is_violating, decreases.size, 0).argmax()
        values = codes[[decreases.start[worst_row], decreases.end[worst_row]]]
        predictions = self._calibrate_scores(self.effects.predict(self._set_feature(self.x[[worst_row] * 2], values)))
        return _Counterexample(float(self.shares[is_violating].sum()), self.x[worst_row], values, predictions)

    def _verify_with_scores(
        self, measured: MeasuredEffects, significant_example: _Counterexample | None, on_dataset: bool
    ) -> tuple[_Counterexample, bool] | None:
        """Confirm or refute the surrogate's ``significant_example`` with the model's measured
        predictions.

        Those predictions are for the candidate's reference rows, so alone they prove nothing about
        another dataset.
        """
        base_rows, source_rows, scores = measured.get_ice_samples(self.column)
        scored_example = self._find_scored_counterexample(measured, base_rows, source_rows, scores)
        if scored_example is None:
            max_share = _MIN_EXPECTED_DECREASES / len(base_rows)
            if significant_example and _MAX_OUTLIER_SHARE < significant_example.share < max_share:
                return significant_example, False
            return None
        if significant_example and (on_dataset or significant_example.share > scored_example.share / 2):
            # Report the share over all rows, not over the sample.
            return scored_example._replace(share=significant_example.share), True
        return scored_example, not on_dataset

    def _find_scored_counterexample(
        self, measured: MeasuredEffects, base_rows: Ints, source_rows: Ints, scores: Floats
    ) -> _Counterexample | None:
        """Find a counterexample in the model's ``scores``, which hold a few points for each of ``base_rows``."""
        x = self.analysis.reference.x
        codes = x[source_rows, self.column]
        ranks = _to_ordinal_values(self.feature, codes)
        order = np.argsort(ranks, axis=1)
        scores = np.take_along_axis(np.where(np.isnan(ranks), np.nan, scores), order, axis=1)
        decreases = find_largest_decreases(self.sign * scores)
        tolerance = _MIN_NOISE_MULTIPLE * measured.noise_sd + _SCORE_RELATIVE_TOLERANCE * measured.sd
        is_violating = decreases.size > tolerance
        if not is_violating.any():
            return None
        worst_row = decreases.size.argmax()
        endpoints = [decreases.start[worst_row], decreases.end[worst_row]]
        values = codes[worst_row, order[worst_row, endpoints]]
        predictions = scores[worst_row, endpoints] + self.effects.mean
        return _Counterexample(float(is_violating.mean()), x[base_rows[worst_row]], values, predictions, True)

    def _set_feature(self, rows: Floats, codes: Floats) -> Floats:
        """Set the feature to ``codes`` in ``rows``, in place, and return ``rows``."""
        rows[:, self.column] = codes
        return rows


def _to_ordinal_values(feature: Feature, codes: Floats) -> Floats:
    """Map ``codes`` to numbers in the order of ``feature``. A missing value or an unseen level maps to NaN."""
    if feature.type != "categorical":
        return codes
    ranks = np.arange(len(feature.levels)) if feature.ordered else np.array(feature.levels, float)
    return np.append(ranks, np.nan)[np.nan_to_num(codes, nan=-1).astype(np.intp)]


def _format_value(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return quote_text(value) if isinstance(value, str) else str(value)

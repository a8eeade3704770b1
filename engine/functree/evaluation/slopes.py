"""Tests of a model's effects against outcomes.

Outcomes are regressed jointly on the leading pure effects and their remainder. A real effect has a
slope near 1, and one fitted to noise a slope near 0. Interactions are tested with spline controls
for single features, for which they could otherwise act as proxies. Dropping one effect at a time
and comparing losses is not valid: with correlated features, false effects cancel one another.
"""

from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field
from scipy.sparse.csgraph import connected_components

from functree.analysis.analysis import Analysis
from functree.core.arrays import Floats
from functree.effects import FeatureSet
from functree.evaluation.controls import Controls
from functree.evaluation.outcomes import ScoredOutput
from functree.evaluation.regression import Estimate, Regression
from functree.preprocessing.reference import sample_rows
from functree.schemas.base import ReplyModel

MAX_TESTED_EFFECTS, MAX_TESTED_ROWS = 60, 30_000
CONFIRMATION_LEVEL = 0.00135
"""The probability of confirming a null effect: the one-sided tail at three standard errors."""
_RETEST_LEVEL, _BATCH_Z_RATIO = 0.0004, 1.5
_OVERSTATED_THRESHOLD = 0.75
_MAX_PAIRS = 150
_ROWS_PER_EFFECT, _ROWS_PER_EVENT = 20, 6
_COLLINEAR_CORRELATION = -0.8
"""Two effects count as collinear if the correlation of their estimates is below this."""
_MIN_SKILL_SHARE = 0.2
"""The minimum deviance reduction of a model, relative to the further reduction by an additive fit.
Models of shuffled labels are below it.
"""
ORDER_NAMES = ("main effects", "pairs", "the rest")


class Slope(ReplyModel):
    """The slope of the outcomes on an effect. Null if the effect is constant in these rows."""

    slope: float | None = Field(None, description="1 if the effect is correct, and 0 if it is noise.")
    interval: tuple[float, float] | None = Field(None, description="A 95% interval for `slope`.")
    confirmed: bool = Field(False, description="The slope is significantly above 0, and is not due to other effects.")
    overstated: bool = Field(False, description="The interval lies below 0.75. Both may hold.")


class JudgedEffect(Slope):
    """One of the model's leading effects."""

    features: list[str]
    strength: float
    collinear: bool = Field(False, description="Its estimate is strongly correlated with another effect's.")
    stands_in: bool = Field(
        False, description="It may only compensate for errors in other effects, so it is not confirmed."
    )


class JudgedOrder(Slope):
    """All the effects of one order together."""

    order: int = Field(description="1, 2, or 3 for the rest.")
    name: str


class JointEffect(Slope):
    """Collinear effects, tested together."""

    effects: list[list[str]]


class SlopeTests(NamedTuple):
    """The slope tests of one output.

    ``remainder`` is the slope of the residual after the leading effects, or else of the last
    leading effect.
    """

    effects: list[JudgedEffect]
    orders: list[JudgedOrder]
    joint: list[JointEffect]
    remainder: Estimate | None
    has_skill: bool

    @property
    def slopes(self) -> list[Slope]:
        return [*self.effects, *self.orders, *self.joint]


def estimate_effect_slopes(
    analysis: Analysis, output: str, x: Floats, scored: ScoredOutput, threads: int
) -> SlopeTests:
    """Test the leading effects of ``output`` against the outcomes in ``scored``, on a sample of ``x``."""
    row_indices, features = sample_rows(len(x), MAX_TESTED_ROWS), analysis.features
    x, sample = x[row_indices], scored.select_rows(row_indices)
    function, strengths = analysis.explainer.get_effects(output), analysis.get_reported_strengths(output)
    leading_sets = list(strengths)[: compute_effect_limit(sample)]
    pairs = [feature_set for feature_set in strengths if len(feature_set) == 2][:_MAX_PAIRS]
    main_effects = [feature_set for feature_set in strengths if len(feature_set) == 1]
    feature_sets = list(dict.fromkeys([*leading_sets, *main_effects, *pairs]))
    values = function.compute_pure_effects(feature_sets, x, threads=threads)
    values *= scored.effect_factor
    columns = np.vstack([values[: len(leading_sets)], sample.margins - values[: len(leading_sets)].sum(axis=0)])
    set_orders = np.array([len(feature_set) for feature_set in feature_sets])
    order_sums = [(set_orders == order).astype(float) @ values for order in (1, 2)]
    del values
    controls = Controls(features, x, list(chain.from_iterable(leading_sets)), _compute_effective_rows(sample))
    has_skill = _has_skill(sample, controls.curves)
    names = [[features[j].name for j in feature_set] for feature_set in leading_sets]
    unadjusted, correlations = estimate_slopes(sample, columns)
    adjusted = estimate_slopes(sample, columns, controls.curves)[0]
    estimates = [(unadjusted if len(item) == 1 else adjusted)[index] for index, item in enumerate([*leading_sets, ()])]
    proxy_indices = _find_proxy_effects(sample, columns, leading_sets, estimates, controls)
    order_columns = np.array([*order_sums, sample.margins - sum(order_sums)])
    control_sets = (None, controls.curves, controls.stack_regressors(()))
    orders = [estimate_slopes(sample, order_columns, item)[0][index] for index, item in enumerate(control_sets)]
    collinear_groups = _find_collinear_groups(correlations[:-1, :-1])
    joint_estimates = _estimate_joint_slopes(sample, columns, leading_sets, collinear_groups, controls)
    return SlopeTests(
        [
            JudgedEffect(
                features=names[index],
                strength=strengths[feature_set],
                collinear=any(index in members for members in collinear_groups),
                stands_in=index in proxy_indices,
                **_build_slope_fields(estimates[index], has_skill and index not in proxy_indices),
            )
            for index, feature_set in enumerate(leading_sets)
        ],
        [
            JudgedOrder(order=index + 1, name=ORDER_NAMES[index], **_build_slope_fields(estimate, has_skill))
            for index, estimate in enumerate(orders)
        ],
        [
            JointEffect(effects=[names[index] for index in members], **_build_slope_fields(estimate, has_skill))
            for members, estimate in zip(collinear_groups, joint_estimates, strict=True)
        ],
        next(filter(None, reversed(estimates)), None),
        has_skill,
    )


def compute_effect_limit(scored: ScoredOutput) -> int:
    """Return how many effects the rows of ``scored`` can test jointly."""
    return int(np.clip(_compute_effective_rows(scored) // _ROWS_PER_EFFECT, 3, MAX_TESTED_EFFECTS))


def estimate_slopes(
    scored: ScoredOutput, columns: Floats, controls: Floats | None = None, offset: Floats | float = 0.0
) -> tuple[list[Estimate | None], Floats]:
    """Return the slope of each of ``columns``, None for a constant one, and their correlations."""
    varying_indices = np.flatnonzero(columns.std(axis=1) > 1e-9 * scored.margins.std() + 1e-300)
    estimates: list[Estimate | None] = [None] * len(columns)
    correlations = np.eye(len(columns))
    if len(varying_indices) and np.ptp(scored.y):
        regression_result = Regression(scored, columns[varying_indices], controls, offset).compute_estimates()
        correlations[np.ix_(varying_indices, varying_indices)] = regression_result[1]
        for index, estimate in zip(varying_indices, regression_result[0], strict=True):
            estimates[index] = estimate
    return estimates, correlations


def _has_skill(scored: ScoredOutput, curves: Floats) -> bool:
    """Return True if the model explains a substantial part of the deviance that ``curves`` can
    explain.

    Noise can correlate with the true function by chance, and more rows only make that correlation
    significant.
    """
    (overall_slope,), _ = estimate_slopes(scored, scored.margins[None])
    if not (_is_confirmed(overall_slope) or _has_significant_auc(scored)):
        return False
    null_fit, model_fit, fit_with_curves = (
        Regression(scored, scored.margins[None][:column_count], controls)
        for column_count, controls in ((0, None), (1, None), (1, curves))
    )
    curve_gain = model_fit.deviance - fit_with_curves.deviance - len(curves) * fit_with_curves.dispersion
    return null_fit.deviance - model_fit.deviance > _MIN_SKILL_SHARE * curve_gain


def _has_significant_auc(scored: ScoredOutput) -> bool:
    """Test whether the AUC is above 0.5 by regressing the ranks of the predictions on the class.

    The Wald test of a logistic slope loses power as the classes approach separation. The variance
    here is cluster-robust, and at least that of ranks permuted between whole groups.
    """
    y, weights = scored.y, scored.weights
    if not (scored.is_binary and np.ptp(y)):
        return False
    _, codes, counts = np.unique(scored.predicted, return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - counts / 2)[codes]
    class_means = np.bincount(y.astype(int), weights * ranks) / np.bincount(y.astype(int), weights)
    contrast = weights * (y - np.average(y, weights=weights))
    groups = np.arange(len(y)) if scored.groups is None else scored.groups
    observed = np.bincount(groups, contrast * (ranks - class_means[y.astype(int)]))
    permuted = np.bincount(groups, contrast) * ranks.std()
    value, error = float(contrast @ ranks), float(max(map(np.linalg.norm, (observed, permuted))))
    return error > 0 and _is_confirmed(Estimate(value, error, len(observed) - 1))


def _find_proxy_effects(
    scored: ScoredOutput,
    columns: Floats,
    feature_sets: list[FeatureSet],
    estimates: list[Estimate | None],
    controls: Controls,
) -> set[int]:
    """Return the indices of interactions that only compensate for errors or noise in other effects.

    In order of descending z-score, each is retested with only the main effects, the interactions
    that have already passed, and the spline surfaces of those.
    """
    passed, failed = [index for index, feature_set in enumerate(feature_sets) if len(feature_set) == 1], set()
    z_scores = {
        index: estimate.value / estimate.error
        for index, estimate in enumerate(estimates[: len(feature_sets)])
        if estimate and index not in passed and _is_confirmed(estimate)
    }
    pending = sorted(z_scores, key=lambda index: -z_scores[index])
    while batch := [index for index in pending if _BATCH_Z_RATIO * z_scores[index] > z_scores[pending[0]]]:
        batch_estimates = estimate_slopes(scored, columns[batch + passed], controls.stack_regressors(()))[0]
        for index, estimate in zip(batch, batch_estimates, strict=False):
            if _is_confirmed(estimate, _RETEST_LEVEL):
                passed.append(index)
                controls.add_surface(feature_sets[index])
            else:
                failed.add(index)
        pending = pending[len(batch) :]
    return failed


def _find_collinear_groups(correlations: Floats) -> list[list[int]]:
    """Return the groups of indices that are connected by strongly negative ``correlations``."""
    labels = connected_components(correlations < _COLLINEAR_CORRELATION)[1] if len(correlations) else []
    groups = (np.flatnonzero(labels == label).tolist() for label in np.unique(labels))
    return [members for members in groups if len(members) > 1]


def _estimate_joint_slopes(
    scored: ScoredOutput, columns: Floats, feature_sets: list[FeatureSet], groups: list[list[int]], controls: Controls
) -> list[Estimate | None]:
    """Return one slope for the sum of the ``columns`` in each of ``groups``."""
    if not groups:
        return []
    members = [index for group in groups for index in group]
    merged = np.vstack([*(columns[group].sum(axis=0) for group in groups), np.delete(columns, members, 0)])
    unadjusted = estimate_slopes(scored, merged)[0]
    adjusted = estimate_slopes(scored, merged, controls.stack_regressors([feature_sets[index] for index in members]))[0]
    main_effect_flags = (any(len(feature_sets[index]) == 1 for index in group) for group in groups)
    return [unadjusted[index] if has_main else adjusted[index] for index, has_main in enumerate(main_effect_flags)]


def _is_confirmed(estimate: Estimate | None, significance_level: float = CONFIRMATION_LEVEL) -> bool:
    return estimate is not None and estimate.value > estimate.compute_margin(significance_level)


def _build_slope_fields(estimate: Estimate | None, may_confirm: bool) -> dict[str, Any]:
    """Convert ``estimate`` to the fields of ``Slope``."""
    if estimate is None:
        return {}
    return {
        "slope": estimate.value,
        "interval": estimate.interval,
        "confirmed": may_confirm and _is_confirmed(estimate),
        "overstated": estimate.interval[1] < _OVERSTATED_THRESHOLD,
    }


def _compute_effective_rows(scored: ScoredOutput) -> int:
    """Return the row count of ``scored``, reduced if most outcomes have the same value."""
    event_count = min(int(np.count_nonzero(scored.y != constant)) for constant in (0, scored.y.max()))
    return min(len(scored.y), _ROWS_PER_EVENT * event_count)

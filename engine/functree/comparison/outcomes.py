"""Whether the candidate predicts outcomes better than the base, and which of its changes reduce the
loss.

Outcomes are regressed on the leading changes, with the base's scores as the offset. A slope of 1
means that a change is correct and 0 that it is noise, so a change with a slope above 0.5 reduces
the loss.
"""

from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from functree.analysis.analysis import Analysis
from functree.analysis.evidence.error_bounds import estimate_pointwise_error
from functree.analysis.outcome_units import get_link
from functree.analysis.roles import resolve_roles
from functree.comparison.alignment import merge_encoded_rows
from functree.core.arrays import Floats
from functree.core.errors import InputError, Notice
from functree.effects import Explainer
from functree.evaluation import metrics
from functree.evaluation.dependence import group_dependent_rows
from functree.evaluation.outcomes import (
    NON_CENTRAL_OBJECTIVES,
    Outcomes,
    ScoredOutput,
    build_model_notices,
    has_objective,
    read_outcomes,
    score_outputs,
)
from functree.evaluation.slopes import MAX_TESTED_ROWS, compute_effect_limit, estimate_effect_slopes, estimate_slopes
from functree.evaluation.training_rows import REMEDY, TrainingRowCheck
from functree.fitting.losses import compute_deviances
from functree.preprocessing.reference import sample_rows
from functree.schemas.comparisons import EffectChange, LossChange, OutputChange, SideMetrics
from functree.schemas.outcomes import OutcomeOptions, Verdict
from functree.tables import Table

_MAX_TESTED_EFFECTS, _SIGNIFICANCE_LEVEL = 20, 0.005
_LOSS_TOLERANCE = 1e-6
"""A relative change in the loss that float32 arithmetic alone can cause."""


class LabeledAnalysis(NamedTuple):
    """An analysis with the outcomes as read for it."""

    analysis: Analysis
    outcomes: Outcomes


LabeledPair = tuple[LabeledAnalysis, LabeledAnalysis]


def read_labeled_pair(base: Analysis, candidate: Analysis, table: Table, choices: OutcomeOptions) -> LabeledPair:
    """Read the outcomes in ``table`` for both models. A role defaults to the base's column, or else
    to the candidate's.
    """
    _check_losses_comparable(base, candidate)
    roles = resolve_roles(table, choices, base.report, candidate.report)
    labeled_base = LabeledAnalysis(base, read_outcomes(base, table, choices, roles))
    labels = dict(zip(base.report.classes or (), choices.classes or (), strict=False))
    if labels and labels.keys() == set(classes := candidate.report.classes or ()):
        # `classes` follows the base's order, and the candidate's may differ.
        choices = choices.model_copy(update={"classes": [labels[name] for name in classes]})
    return labeled_base, LabeledAnalysis(candidate, read_outcomes(candidate, table, choices, roles))


def _check_losses_comparable(base: Analysis, candidate: Analysis) -> None:
    """Raise ``InputError`` unless the losses of ``base`` and ``candidate`` measure the same quantity."""
    if bool(base.report.exposure) != bool(candidate.report.exposure):
        raise InputError("target: Only one of the two sides was explained with `exposure`.")
    if (get_link(base) == "log1p") != (get_link(candidate) == "log1p"):
        raise InputError("target: Only one side predicts log(1 + target), so the losses differ.")
    if any(has_objective(side.report, NON_CENTRAL_OBJECTIVES) for side in (base, candidate)):
        raise InputError(
            "target: The loss is that of a mean, which cannot evaluate a quantile, expectile or "
            "ranking objective. Omit `target`, and give `rules` or `history`."
        )


def evaluate_changes(
    sides: LabeledPair,
    difference: Explainer,
    outputs: list[OutputChange],
    effects: list[EffectChange],
    held_out: bool,
    threads: int,
) -> tuple[SideMetrics, LossChange, list[Notice]]:
    """Return both models' metrics, the loss change and notices. Also set the metrics of ``outputs``
    and the verdicts of ``effects`` in place.
    """
    (base, base_outcomes), (candidate, candidate_outcomes) = sides
    base_scores, candidate_scores = (score_outputs(*side, None, threads) for side in sides)
    candidate_outputs = list(candidate.model.trees)
    indices = [candidate_outputs.index(name) for name in base.model.trees] if len(base_scores) > 1 else [0]
    error_allowance = _estimate_surrogate_loss_error(base, base_scores)
    error_allowance += _estimate_surrogate_loss_error(candidate, candidate_scores)
    is_calibrated = base.report.before_calibration or candidate.report.before_calibration
    candidate_scores = [replace(candidate_scores[index], loss=base_scores[j].loss) for j, index in enumerate(indices)]
    are_classes = metrics.are_exclusive_classes(base_scores)
    losses = [metrics.compute_joint_losses(side, are_classes) for side in (base_scores, candidate_scores)]
    base_scores, notices = group_dependent_rows(base_outcomes, base.features, base_scores, losses[1] - losses[0])
    candidate_scores = [replace(scored, groups=base_scores[0].groups) for scored in candidate_scores]
    rows, features = sample_rows(len(base_outcomes.x), MAX_TESTED_ROWS), difference.model.features
    x = merge_encoded_rows(base, base_outcomes.x[rows], candidate, candidate_outcomes.x[rows], features)
    for output, base_output, candidate_output in zip(outputs, base_scores, candidate_scores, strict=True):
        output.metrics = _compute_side_metrics([base_output], [candidate_output])
        base_output, candidate_output = base_output.select_rows(rows), candidate_output.select_rows(rows)
        output_effects = [change for change in effects if change.output == output.name]
        tested_effects = output_effects[: min(compute_effect_limit(base_output), _MAX_TESTED_EFFECTS)]
        feature_sets = [tuple(sorted(map(difference.get_column_index, change.features))) for change in tested_effects]
        values = difference.get_effects(output.name).compute_pure_effects(feature_sets, x, threads=threads)
        columns = np.vstack([values, candidate_output.margins - base_output.margins - values.sum(axis=0)])
        # A change in an uncalibrated score does not determine the change in the loss.
        slopes = [] if is_calibrated else estimate_slopes(candidate_output, columns, offset=base_output.margins)[0]
        for effect, slope in zip_longest(output_effects, slopes[:-1]):
            effect.verdict = "undecided"
            if slope is not None:
                effect.verdict = _classify_change(0.5 - slope.value, slope.compute_margin(_SIGNIFICANCE_LEVEL))
    loss = _compute_loss_change(losses, base_scores[0], error_allowance)
    notices += base_outcomes.notices
    scores = base_scores, [candidate_scores[index] for index in np.argsort(indices)]
    for role, side, scored in zip(("base", "candidate"), sides, scores, strict=True):
        side_notices = build_model_notices(side.analysis, False)
        if not held_out:
            is_favored = (loss.verdict == "worse") == (role == "base")
            side_notices += _check_training_rows(role, side, scored, is_favored, threads)
        notices += [replace(notice, message=f"In the {role}: {notice.message}") for notice in side_notices]
    return _compute_side_metrics(base_scores, candidate_scores), loss, notices


def _compute_side_metrics(base: list[ScoredOutput], candidate: list[ScoredOutput]) -> SideMetrics:
    return SideMetrics(base=metrics.compute_joint_metrics(base), candidate=metrics.compute_joint_metrics(candidate))


def _check_training_rows(
    role: str, side: LabeledAnalysis, scored: list[ScoredOutput], is_favored: bool, threads: int
) -> list[Notice]:
    """Reject the known training rows of ``side`` if the verdict favors it; otherwise warn about any overlap."""
    analysis, x = side.analysis, side.outcomes.x
    training_rows = TrainingRowCheck.from_rows(analysis, x)
    if training_rows.overlap is None:
        return []
    effect_tests = (
        estimate_effect_slopes(analysis, name, x, output, threads)
        for name, output in zip(analysis.model.trees, scored, strict=True)
    )
    if is_favored and training_rows.is_training_data(effect_tests):
        raise InputError(
            f"data: At least {training_rows.overlap:.0%} of these rows appear to be training rows "
            f"of the {role}, so they understate its loss. {REMEDY}"
        )
    return [Notice("training_rows", f"{training_rows.describe_evidence([])} {REMEDY}")]


def _compute_loss_change(losses: list[Floats], scored: ScoredOutput, error_allowance: float) -> LossChange:
    """Compute the relative loss increase. ``losses`` holds the base's and the candidate's loss for
    each row of ``scored``.

    The interval is computed for the log of the ratio, so that it excludes 0 when the ratio is
    large.
    """
    (base_losses, candidate_losses), groups = (scored.weights * side for side in losses), scored.groups
    floor = max(1e-12 * (base_losses.sum() + candidate_losses.sum()), 1e-100)
    base_total, candidate_total = max(base_losses.sum(), floor), max(candidate_losses.sum(), floor)
    errors = candidate_losses / candidate_total - base_losses / base_total
    errors = errors if groups is None else np.bincount(groups, errors)
    group_count, ratio = len(errors), float(candidate_total / base_total)
    interval_factor = float(np.exp(stdtrit(group_count - 1, 0.975) * np.sqrt(group_count * errors.var(ddof=1))))
    error_allowance += _LOSS_TOLERANCE
    low = max(ratio / interval_factor - 1 - error_allowance, -1.0)
    high = ratio * interval_factor - 1 + error_allowance
    return LossChange(
        rows=len(base_losses),
        increase=ratio - 1 if abs(ratio - 1) > _LOSS_TOLERANCE else 0.0,
        interval=(low, high),
        verdict=_classify_change((low + high) / 2, (high - low) / 2),
    )


def _estimate_surrogate_loss_error(analysis: Analysis, scored: list[ScoredOutput]) -> float:
    """Estimate the fraction of the loss that may be due to the function tree's approximation of the model."""
    if not analysis.is_imitation:
        return 0.0
    shares = []
    for name, output in zip(analysis.model.trees, scored, strict=True):
        error = estimate_pointwise_error(analysis, name)
        scores = output.margins + np.log(output.exposure)
        deviances = (compute_deviances(output.loss, output.y, scores + offset) for offset in (-error, 0, error))
        low, exact, high = (float(output.weights @ values) for values in deviances)
        shares.append((low + high) / 2 / max(exact, 1e-100) - 1)
    return float(np.mean(shares))


def _classify_change(degradation: float, margin: float) -> Verdict:
    """Return "worse" or "better" if ``degradation`` exceeds ``margin`` in size, and otherwise
    "undecided".
    """
    return "worse" if degradation > margin else "better" if degradation < -margin else "undecided"

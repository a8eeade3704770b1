"""Computation of an evaluation: score the rows, test the effects, and summarize the errors."""

from typing import Any

import numpy as np

from functree.analysis.analysis import Analysis
from functree.analysis.roles import resolve_roles
from functree.core.arrays import Floats
from functree.core.errors import InputError, Notice
from functree.core.features import Feature
from functree.core.names import format_list
from functree.diagnostics.value_bins import Bins, Groups, group_rows
from functree.evaluation import metrics
from functree.evaluation.dependence import group_dependent_rows
from functree.evaluation.metrics import compute_observed_means
from functree.evaluation.outcomes import (
    NON_MEAN_OBJECTIVES,
    Outcomes,
    ScoredOutput,
    build_model_notices,
    has_objective,
    read_outcomes,
    read_predictions,
    score_outputs,
)
from functree.evaluation.results import EvaluationOptions, EvaluationResult, FeatureBin, GroupMetrics, OutputEvaluation
from functree.evaluation.segments import find_segments
from functree.evaluation.slopes import SlopeTests, estimate_effect_slopes
from functree.evaluation.training_rows import REMEDY, TrainingRowCheck
from functree.schemas.reports import OutputReport
from functree.tables import Table
from functree_common.progress import enter_progress_span, iter_with_progress

_BIN_COUNT, _MAX_LEVELS, _MAX_CURVES = 10, 40, 2000
_PREDICTION_FEATURE = Feature("prediction", "numeric")


def read_evaluation_inputs(
    analysis: Analysis, options: EvaluationOptions, table: Table
) -> tuple[Outcomes, Floats | None, Groups]:
    """Return the outcomes, the supplied predictions if any, and the `split_by` groups."""
    if (names := options.prediction_column) and options.basis:
        raise InputError("Give `basis` or `prediction_column`, not both.", "invalid_request")
    outcomes = read_outcomes(analysis, table, options, resolve_roles(table, options, analysis.report))
    predictions = read_predictions(analysis.report, table, names, outcomes.rows) if names else None
    return (outcomes, predictions, group_rows(table, options.split_by, outcomes.rows) if options.split_by else [])


def evaluate_model(analysis: Analysis, options: EvaluationOptions, table: Table, threads: int) -> EvaluationResult:
    """Evaluate the model of ``analysis`` against the outcomes in ``table``."""
    report = analysis.report
    with enter_progress_span(0.0, 0.2, "evaluating"):
        outcomes, predictions, groups = read_evaluation_inputs(analysis, options, table)
        scored_outputs = score_outputs(analysis, outcomes, predictions, threads)
        scored_outputs, dependence_notices = group_dependent_rows(outcomes, analysis.features, scored_outputs)
    outputs, slope_tests = [], []
    with enter_progress_span(0.2, 1.0):
        for output, scored in iter_with_progress(list(zip(report.outputs, scored_outputs, strict=True))):
            with enter_progress_span(0.0, 0.8):
                slope_tests.append(estimate_effect_slopes(analysis, output.name, outcomes.x, scored, threads))
            outputs.append(_build_output_evaluation(analysis, output, outcomes.x, scored, slope_tests[-1], groups))
    notices = [] if options.held_out else _check_training_rows(analysis, outcomes.x, slope_tests)
    if has_objective(report, NON_MEAN_OBJECTIVES):
        for slope in (slope for tests in slope_tests for slope in tests.slopes):
            slope.overstated = False
    outputs_without_skill = [outputs[index].name for index, tests in enumerate(slope_tests) if not tests.has_skill]
    if outputs_without_skill:
        classes = f" for {format_list(outputs_without_skill)}" if len(outputs) > 1 else ""
        message = (
            f"These rows do not show that the predictions{classes} follow the outcomes any "
            "better than noise might, so no effect is confirmed."
        )
        notices.append(Notice("no_skill", message))
    notices += build_model_notices(analysis, predictions is not None)
    return EvaluationResult(
        name=report.name,
        target=outcomes.target,
        roles={role: column.name for role, column in outcomes.roles.items()},
        split_by=options.split_by,
        basis=analysis.basis if predictions is None else "predictions",
        rows=len(outcomes.x),
        dropped_rows=table.frame.height - len(outcomes.x),
        metrics=metrics.compute_joint_metrics(scored_outputs),
        outputs=outputs,
        warnings=[*notices, *dependence_notices, *outcomes.notices],
    )


def _check_training_rows(analysis: Analysis, x: Floats, slope_tests: list[SlopeTests]) -> list[Notice]:
    """If ``x`` is likely training data, clear every confirmation in ``slope_tests`` and return a notice."""
    training_rows = TrainingRowCheck.from_rows(analysis, x)
    if not training_rows.is_likely_training_data(slope_tests):
        return []
    for slope in (slope for tests in slope_tests for slope in tests.slopes):
        slope.confirmed = False
    consequence = "Training rows would confirm false effects too, so none is confirmed."
    return [Notice("training_rows", f"{training_rows.describe_evidence(slope_tests)} {consequence} {REMEDY}")]


def _build_output_evaluation(
    analysis: Analysis, output: OutputReport, x: Floats, scored: ScoredOutput, slope_tests: SlopeTests, groups: Groups
) -> OutputEvaluation:
    """Return the evaluation of ``output``: its metrics, overall and for ``groups``, its slopes and its curves."""
    output_count, features = len(analysis.report.outputs), analysis.features
    names = [entry.feature for entry in output.feature_statistics] + [feature.name for feature in features]
    curve_columns = map(analysis.explainer.get_column_index, list(dict.fromkeys(names))[: _MAX_CURVES // output_count])
    group_metrics = [
        GroupMetrics(group=label, **_summarize_predictions(scored.select_rows(rows))) for label, rows in groups
    ]
    return OutputEvaluation(
        **_summarize_predictions(scored),
        name=output.name,
        positive_class=output.positive_class,
        loss_name=metrics.LOSS_NAMES[scored.loss],
        effects=slope_tests.effects,
        orders=slope_tests.orders,
        joint_effects=slope_tests.joint,
        segments=find_segments(features, x, scored, output_count),
        groups=group_metrics,
        along={features[j].name: _compute_feature_bins(features[j], x[:, j], scored) for j in curve_columns},
        explained=output.explained,
    )


def _summarize_predictions(scored: ScoredOutput) -> dict[str, Any]:
    """Return the observed means, metrics and calibration of ``scored`` as reply fields."""
    deciles = Bins.from_values(_PREDICTION_FEATURE, scored.predicted, _BIN_COUNT)
    return dict(compute_observed_means(scored, np.zeros(len(scored.y), np.intp))[0]) | {
        "metrics": metrics.compute_metrics(scored),
        "calibration": list(compute_observed_means(scored, deciles.get_bin_indices(scored.predicted)).values()),
    }


def _compute_feature_bins(feature: Feature, values: Floats, scored: ScoredOutput) -> list[FeatureBin]:
    """Return the observed and predicted means in each bin of the ``values`` of ``feature``."""
    is_discrete = len(np.unique(values[: 100 * _MAX_LEVELS])) <= _MAX_LEVELS or feature.type == "categorical"
    bins = Bins.from_values(feature, values, _MAX_LEVELS if is_discrete else _BIN_COUNT)
    bin_indices = bins.get_bin_indices(values)
    return [
        FeatureBin(**dict(means), label=bins.format_label(bin_index, values[bin_indices == bin_index]))
        for bin_index, means in compute_observed_means(scored, bin_indices).items()
    ]

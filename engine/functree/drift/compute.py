"""Computation of a drift: read both tables, decompose their predictions, and test the changes."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import batched, product
from typing import NamedTuple

import numpy as np

from functree.analysis.analysis import Analysis
from functree.analysis.outcome_units import build_calibration_notices, get_link
from functree.analysis.roles import encode_weighted_rows, find_optional_weights, resolve_role
from functree.core.arrays import Bools, Ints
from functree.core.errors import InputError, Notice
from functree.core.model import Reference
from functree.diagnostics.entanglement import MIN_INFLUENCE
from functree.diagnostics.value_bins import Groups, group_rows
from functree.drift.broken_inputs import review_inputs
from functree.drift.decomposition import (
    Decomposition,
    compute_sample_limit,
    decompose_predictions,
    get_leading_sets,
    select_model_sets,
)
from functree.drift.dependence import Dependence, Sample, find_dependence
from functree.drift.input_tests import InputTests
from functree.drift.results import (
    DriftOptions,
    DriftResult,
    DriftViolation,
    EffectDrift,
    FeatureDrift,
    GroupDrift,
    OutputDrift,
)
from functree.drift.rules import iter_violations
from functree.drift.significance import Statistics, compute_statistics, find_significant, get_false_alarm_rate
from functree.preprocessing.reference import sample_rows
from functree.schemas.outcomes import RoleOptions
from functree.tables import Table
from functree_common.fields import Json
from functree_common.progress import enter_progress_span, iter_with_progress

_MIN_GROUP_SAMPLE_ROWS = 500
_SURROGATE_MESSAGE = (
    "The predictions are those of the function tree, which only approximates the model and is flat outside its "
    "training range."
)
_UNDECIDED_CAVEAT = " That is the change in the function tree, and the model's may differ."


class _ChangeTest(NamedTuple):
    """The test of one output of one group against the baseline, by feature or by effect."""

    new: Decomposition
    old: Decomposition
    statistics: Statistics
    significant: Bools


def read_drift_inputs(
    analysis: Analysis, options: DriftOptions, tables: Mapping[str, Table]
) -> tuple[Sample, Sample, Groups, list[Notice]]:
    """Return the new sample, the baseline sample, the groups of new rows, and notices.

    All input errors are raised here.
    """
    if options.units == "outcome":
        get_link(analysis)
    new, row_indices, notices = _read_sample(analysis, options, tables["data"])
    old = Sample.from_reference(analysis, analysis.reference)
    if "baseline" in tables:
        try:
            old, _, baseline_notices = _read_sample(analysis, options, tables["baseline"])
        except InputError as error:
            raise InputError(f"baseline: {error}", error.code) from None
        notices += [replace(notice, message=f"In the baseline: {notice.message}") for notice in baseline_notices]
    if analysis.is_imitation:
        notices.append(Notice("surrogate_drift", _SURROGATE_MESSAGE))
    notices += build_calibration_notices(analysis.model, options.units)
    if options.split_by:
        return new, old, group_rows(tables["data"], options.split_by, row_indices), notices
    return new, old, [(None, np.arange(len(row_indices)))], notices


def compute_drift(analysis: Analysis, options: DriftOptions, tables: Mapping[str, Table], threads: int) -> DriftResult:
    """Attribute the change in the mean prediction from the baseline to ``tables["data"]``, and check the rules."""
    new_sample, old_sample, groups, notices = read_drift_inputs(analysis, options, tables)
    new_rows, baseline_rows = new_sample.rows, old_sample.rows
    dependence = find_dependence(analysis, new_sample, old_sample, groups)
    if dependence.description:
        message = f"The rows are not independent: {dependence.description}. The intervals and tests allow for that."
        notices.append(Notice("dependent_rows", message))
    max_rows = compute_sample_limit(analysis)
    max_group_rows = max_rows if len(new_rows.x) <= max_rows else max(max_rows // len(groups), _MIN_GROUP_SAMPLE_ROWS)
    samples = [rows[sample_rows(len(rows), max_group_rows)] for _, rows in groups]
    sides = (new_sample, np.concatenate(samples)), (old_sample, sample_rows(len(baseline_rows.x), max_rows))
    with enter_progress_span(0.0, 0.8, "attributing"):
        in_outcome_units = options.units == "outcome"
        new, old = (
            decompose_predictions(analysis, *side, in_outcome_units, threads) for side in iter_with_progress(sides)
        )
    with enter_progress_span(0.8, 1.0, "testing"):
        pairs = iter_with_progress([(new.by_feature, old.by_feature), (new.by_effect, old.by_effect)])
        feature_tests, effect_tests = (_run_change_tests(*pair, groups, samples, dependence) for pair in pairs)
    importances, results = analysis.get_importances(), []
    violations: list[DriftViolation] = []
    undecided: list[DriftViolation] = []
    important = [name for name, importance in importances.items() if importance >= MIN_INFLUENCE]
    scale_sds = [_compute_total_sd(decomposition) for decomposition in old.by_effect]
    reviews = review_inputs(analysis, new_sample, old_sample, groups, options.split_by, dependence)
    for index, ((label, rows), review) in enumerate(zip(groups, reviews, strict=True)):
        group = new_rows if len(groups) == 1 else Reference(new_rows.x[rows], new_rows.weights[rows])
        group_dependence = dependence.select_rows(rows)
        input_tests = InputTests(analysis, group, baseline_rows, group_dependence, len(groups), review.faults)
        output_tests = zip(analysis.model.trees, feature_tests[index], effect_tests[index], strict=True)
        outputs = [_build_output_drift(analysis, *output_test, input_tests) for output_test in output_tests]
        inputs = input_tests.describe_inputs(outputs, threads)
        inputs.sort(key=lambda change: -change.distance * importances[change.feature])
        row_counts = {"rows": len(rows), "sampled_rows": len(samples[index])}
        result = GroupDrift(group=label, **row_counts, inputs=inputs, outputs=outputs)
        results.append(result)
        for violation in iter_violations(options, result, set(important) - review.expected, review.faults, scale_sds):
            if _rests_on_surrogate(analysis, violation):
                violation.message += _UNDECIDED_CAVEAT
                undecided.append(violation)
            else:
                violations.append(violation)
    has_rules = bool(options.rules.model_dump(exclude_none=True))
    return DriftResult(
        name=analysis.report.name,
        scale=analysis.model.scale,
        units=options.units,
        has_calibrator=analysis.report.before_calibration,
        basis=analysis.basis,
        split_by=options.split_by,
        baseline_rows=len(baseline_rows.x),
        rules=options.rules,
        passed=not violations if violations or (has_rules and not undecided) else None,
        violations=violations,
        undecided=undecided,
        important=important,
        groups=results,
        warnings=notices,
    )


def _rests_on_surrogate(analysis: Analysis, violation: DriftViolation) -> bool:
    """Return True if ``violation`` is a change in a function tree that only approximates the model."""
    if violation.rule != "max_change":
        return False
    if analysis.basis == "model" and len(violation.features) > 1:
        return tuple(sorted(map(analysis.explainer.get_column_index, violation.features))) not in select_model_sets(
            analysis
        )
    return analysis.is_imitation


def _read_sample(analysis: Analysis, options: DriftOptions, table: Table) -> tuple[Sample, Ints, list[Notice]]:
    """Return the sample of ``table``, the indices of its rows with nonzero weight, and notices.

    Absent weights are an error unless `unweighted` is set, because comparing weighted with
    unweighted rows would show a false change.
    """
    if options.unweighted and not options.weights:
        weights, weight_notices = find_optional_weights(table, analysis.report)
    else:
        weights = resolve_role("weights", table, RoleOptions(weights=options.weights), analysis.report)
        weight_notices = []
    rows, row_indices, notices = encode_weighted_rows(analysis, table, weights)
    sample = Sample.from_reference(analysis, rows).add_columns(table, row_indices, analysis.report, options.split_by)
    if analysis.model_function:
        function, x = analysis.model_function.encode_table(table)
        sample = sample._replace(model_rows=(function, x[row_indices]))
    return sample, row_indices, [*table.notices, *notices, *weight_notices]


def _run_change_tests(
    new: list[Decomposition], old: list[Decomposition], groups: Groups, samples: list[Ints], dependence: Dependence
) -> list[tuple[_ChangeTest, ...]]:
    """Test all groups and outputs jointly, and return the tests by group and then by output.

    ``new`` and ``old`` have a decomposition for each output, and ``samples`` the sampled rows of each group.
    """
    offsets, pairs, statistics = np.cumsum([0, *map(len, samples)]), [], []
    for group_index, output_index in iter_with_progress(list(product(range(len(groups)), range(len(new))))):
        rows, sample_slice = groups[group_index][1], slice(offsets[group_index], offsets[group_index + 1])
        pairs.append((new[output_index].select_rows(rows, sample_slice), old[output_index]))
        statistics.append(compute_statistics(*pairs[-1], dependence.select_rows(rows), group_index))
    masks = find_significant(statistics, get_false_alarm_rate(dependence))
    tests = (_ChangeTest(*pair, item, mask) for pair, item, mask in zip(pairs, statistics, masks, strict=True))
    return list(batched(tests, len(new), strict=True))


def _build_output_drift(
    analysis: Analysis, name: str, by_feature: _ChangeTest, by_effect: _ChangeTest, tests: InputTests
) -> OutputDrift:
    """Assemble the drift of output ``name`` from its tests ``by_feature`` and ``by_effect``."""
    total_change, *feature_changes = _build_change_fields(by_feature)
    scale_change, *effect_changes = _build_change_fields(by_effect)
    named_changes = zip(analysis.features, feature_changes, strict=True)
    features = [FeatureDrift(feature=feature.name, **change) for feature, change in named_changes]
    feature_sets = get_leading_sets(analysis, name)
    tree_sets = set(feature_sets).difference(select_model_sets(analysis)) if analysis.basis == "model" else set()
    scores = dict(zip(feature_sets, by_effect.statistics.scores[1:].tolist(), strict=True))
    effects = [
        EffectDrift(
            features=analysis.explainer.get_feature_names(columns),
            basis="surrogate" if columns in tree_sets else analysis.basis,
            dependence=change["significant"]
            and len(columns) > 1
            and all(tests.is_unchanged(j, scores.get((j,), 0.0)) for j in columns),
            **change,
        )
        for columns, change in zip(feature_sets, effect_changes, strict=True)
    ]
    return OutputDrift(
        **total_change,
        name=name,
        baseline_mean=np.average(by_feature.old.total, weights=by_feature.old.weights),
        mean=np.average(by_feature.new.total, weights=by_feature.new.weights),
        baseline_sd=_compute_total_sd(by_feature.old),
        features=sorted(features, key=lambda drift: -abs(drift.change)),
        effects=sorted(effects, key=lambda drift: -abs(drift.change)),
        remainder=scale_change["change"] - sum(drift.change for drift in effects),
    )


def _build_change_fields(test: _ChangeTest) -> list[Json]:
    """Return the ``Change`` fields of the total, followed by those of each component.

    Among many 95% intervals, some exclude 0 by chance. These are extended to 0, so that no interval
    contradicts its test or the verdict.
    """
    changes, margins, significance_mask = test.statistics.changes, test.statistics.margins, test.significant
    low, high = changes - margins, changes + margins
    low, high = np.where(significance_mask, low, low.clip(max=0)), np.where(significance_mask, high, high.clip(min=0))
    return [
        {"change": change, "interval": tuple(interval), "significant": bool(is_significant)}
        for change, *interval, is_significant in np.column_stack([changes, low, high, significance_mask]).tolist()
    ]


def _compute_total_sd(decomposition: Decomposition) -> float:
    return float(np.sqrt(np.cov(decomposition.total, aweights=decomposition.weights, ddof=0)))

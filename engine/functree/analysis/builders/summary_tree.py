"""The rows on which a tree ensemble is explained, and the function tree that summarizes it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from functree.analysis.analysis import Analysis, LazySummary
from functree.analysis.builders.surrogate import fit_surrogate
from functree.core.errors import InputError, Notice
from functree.core.model import Model
from functree.model_io.binding import MatchedModel
from functree.preprocessing.columns import stack_columns
from functree.preprocessing.constraints import resolve_constraints
from functree.preprocessing.feature_groups import validate_feature_groups
from functree.preprocessing.outcomes import Output
from functree.preprocessing.predictions import DEFAULT_OUTCOME_NAME
from functree.preprocessing.roles import ROLES, get_role_columns
from functree.preprocessing.training_data import MIN_ROWS, TrainingData, validate_weights
from functree.probing.splicing import plan_probes
from functree.schemas.read_options import ReadOptions
from functree.schemas.requests import ExplainRequest
from functree_common.progress import get_progress_callback


def prepare_model_rows(matched: MatchedModel, request: ExplainRequest) -> TrainingData:
    """Return the rows of ``matched`` that have nonzero weight, as ``TrainingData``.

    An exact model needs no outcome, so the outputs hold no values.
    """
    table = matched.table
    x, weights, notices = matched.x, None, [*matched.notices, *table.notices]
    roles, features = get_role_columns(table, request), matched.model.features
    if "weights" in roles:
        weights = validate_weights(roles["weights"])
        if zero_weight_count := np.count_nonzero(weights == 0):
            message = f"{zero_weight_count:,} of {len(x):,} rows have a weight of zero, and are left out."
            notices.append(Notice("zero_weights", message))
        x, weights = x[weights > 0], weights[weights > 0] / weights[weights > 0].mean()
    if len(x) < MIN_ROWS:
        raise InputError(f"Too few rows: effects need {MIN_ROWS}, and there are {len(x)}.")
    excluded_columns = tuple(name for name in table.frame.columns if name not in matched.columns)
    resolve_constraints(request.options, features, excluded_columns)
    return TrainingData(
        features,
        x,
        DEFAULT_OUTCOME_NAME,
        _build_empty_outputs(matched.positive_classes),
        matched.model.scale,
        "model",
        len(x),
        weights=weights,
        excluded_columns=excluded_columns,
        roles={role: column.name for role, column in roles.items()},
        feature_groups=validate_feature_groups(request.feature_groups or {}, features, excluded_columns),
        dropped_row_count=len(matched.x) - len(x),
        notices=tuple(notices),
    )


def attach_lazy_summary(exact: Analysis, threads: int = 1) -> Analysis:
    """Return ``exact`` with a summary tree that is fitted on first use, from stored data only.

    An exact function tree is its own summary.
    """
    if not exact.model.is_ensemble:
        return exact
    return replace(exact, summary=LazySummary(partial(fit_summary_from_analysis, exact, threads)))


def fit_summary_from_analysis(exact: Analysis, threads: int) -> Analysis:
    """Fit the summary tree of ``exact`` on its reference rows."""
    report, (x, weights) = exact.report, (exact.reference.x, exact.reference.weights)
    training = TrainingData(
        exact.features,
        x,
        DEFAULT_OUTCOME_NAME,
        _build_empty_outputs({output.name: output.positive_class for output in report.outputs}),
        report.scale,
        "model",
        len(x),
        weights=weights / weights.mean() if report.weights else None,
        excluded_columns=tuple(exact.findings.left_out),
        roles=report.model_dump(include=set(ROLES), exclude_none=True),
        feature_groups=validate_feature_groups(report.feature_groups, exact.features, ()),
        dropped_row_count=report.dropped_rows,
    )
    request = ExplainRequest(options=report.options, probe_rows=exact.findings.probe_rows, name=report.name)
    return fit_summary(exact.model, training, request, exact.read_options, threads)


def _build_empty_outputs(positive_classes: Mapping[str, str | None]) -> dict[str, Output]:
    return {name: Output(name, np.empty(0), positive_class=positive_classes[name]) for name in positive_classes}


def fit_summary(
    model: Model, training: TrainingData, request: ExplainRequest, read_options: ReadOptions, threads: int
) -> Analysis:
    """Fit a function tree to the margins of ``model`` on the real and spliced rows of ``training``."""
    get_progress_callback("fitting")(0.0)
    plan = plan_probes(list(training.x.T), request.probe_rows, request.options.seed)
    x = stack_columns([column[plan.get_source_rows(j)] for j, column in enumerate(training.x.T)])
    probes = replace(
        training,
        x=x,
        outputs={name: replace(output, y=model.trees[name].predict(x)) for name, output in training.outputs.items()},
        source="probes",
        real_row_count=plan.splices.real_rows,
        weights=None if training.weights is None else plan.compute_weights(training.weights),
        groups=plan.splices.groups,
        notices=(),
    )
    return fit_surrogate(probes, request, read_options, threads)

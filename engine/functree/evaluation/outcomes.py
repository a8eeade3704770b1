"""The rows that have an outcome, paired with the model's predictions."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit, logsumexp

from functree.analysis.analysis import Analysis
from functree.analysis.outcome_units import get_link
from functree.core.arrays import Floats, Ints
from functree.core.errors import InputError, Notice
from functree.core.links import JOINT_LINKS, IsotonicLink, Link, apply_inverse_link, apply_link
from functree.core.names import format_list, quote_text
from functree.evaluation.labels import UNNAMED_CLASSES, encode_labels, encode_outputs
from functree.fitting.losses import VARIANCE_POWERS
from functree.fitting.problem import Loss
from functree.preprocessing.columns import Column, to_columns
from functree.preprocessing.roles import get_role_columns, match_columns
from functree.preprocessing.row_groups import assign_row_groups
from functree.preprocessing.training_data import select_usable_rows, validate_weights
from functree.schemas.outcomes import OutcomeOptions
from functree.schemas.reports import Report
from functree.schemas.requests import ExplainRequest
from functree.tables import Table
from functree_common.fields import Json, Names, to_name_list

MIN_ROWS = 30
_PROBABILITY_EPSILON = 1e-12
_ROUNDING_ERROR = 1e-6
"""A sum of float32 probabilities can exceed 1 by this much."""
NON_CENTRAL_OBJECTIVES = ("quantile", "expectile", "rank")
NON_MEAN_OBJECTIVES = (*NON_CENTRAL_OBJECTIVES, "absolute", "l1", "mape", "logerror")
"""Substrings of the names of objectives that do not predict a central value, or the mean."""


@dataclass(frozen=True, eq=False)
class ScoredOutput:
    """One output's outcomes, with predictions per unit of ``exposure`` and on the report's scale.

    Under a softmax, ``other_class_margins`` is the joint score of the other classes. Rows with
    equal ``groups`` may have correlated noise. ``is_classifier`` means that the model predicts a
    class probability, and ``is_binary`` that the outcomes are 0 and 1. The model's effects times
    ``effect_factor`` are on the scale of ``margins``.
    """

    loss: Loss
    y: Floats
    margins: Floats
    predicted: Floats
    weights: Floats
    exposure: Floats
    is_binary: bool
    other_class_margins: Floats | None = None
    groups: Ints | None = None
    is_classifier: bool = False
    effect_factor: float = 1.0

    @property
    def expected(self) -> Floats:
        return self.predicted * self.exposure

    def select_rows(self, rows: Ints) -> Self:
        """Return a copy restricted to ``rows``, with the groups renumbered."""
        arrays: Json = {name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        if self.groups is not None:
            arrays["groups"] = np.unique(arrays["groups"], return_inverse=True)[1]
        return replace(self, **arrays)


class Outcomes(NamedTuple):
    """The usable ``rows`` of ``table``, encoded as ``x``, with ``outcome_values`` for each output."""

    table: Table
    rows: Ints
    x: Floats
    target: list[str]
    roles: dict[str, Column]
    groups: Ints | None
    outcome_values: list[Floats]
    notices: list[Notice]


def read_outcomes(analysis: Analysis, table: Table, choices: OutcomeOptions, role_names: Json) -> Outcomes:
    """Validate and encode the rows of ``table``. ``role_names`` is the result of ``resolve_roles``."""
    report, link = analysis.report, get_link(analysis)
    if report.model and report.model.objective.startswith("survival"):
        raise InputError("A survival model cannot be evaluated, since its outcomes are censored.")
    target_names = to_name_list(choices.target) or [report.outcome] * (report.source == "target")
    if len(target_names) not in (1, len(report.outputs)):
        multi_output_hint = f", or one for each of the {len(report.outputs)} outputs" * bool(target_names)
        raise InputError(f"target: Name the column of outcomes{multi_output_hint}.", "invalid_request")
    names = match_columns(table, target_names, "target")
    roles = get_role_columns(table, ExplainRequest(**role_names))
    targets = to_columns(table, names)
    if "exposure" in roles and link != "log":
        raise InputError(f"`exposure` requires the log scale, and this model has the {link} link.")
    if "weights" in roles:
        roles["weights"] = replace(roles["weights"], values=validate_weights(roles["weights"]))
    has_outcome = np.all([np.isfinite(column.values) for column in targets], axis=0)
    is_usable, notices = select_usable_rows(has_outcome, names[0], roles)
    if len(rows := np.flatnonzero(is_usable)) < MIN_ROWS:
        cause = f"Too few rows: an evaluation needs {MIN_ROWS} with an outcome, and has {len(rows)}."
        raise InputError(" ".join([cause, *(notice.message for notice in notices)]))
    x, encoding_notices = analysis.row_encoder.encode_for_scoring(table)
    outcome_values = _encode_outcomes(report, [column.take(rows) for column in targets], choices)
    if link in ("log", "log1p") and min(y.min() for y in outcome_values) < 0:
        raise InputError(f"The model predicts positive amounts, and {format_list(names)} has values below 0.")
    if link == "log1p":
        message = "The model was fitted to log(1 + target), so it is evaluated on that scale."
        outcome_values = list(np.log1p(outcome_values))
        encoding_notices = [*encoding_notices, Notice("log1p_target", message)]
    columns = {role: column.take(rows) for role, column in roles.items()}
    groups = assign_row_groups(columns.get("group_by"), columns.get("time_order"))
    x = x if is_usable.all() else x[rows]
    return Outcomes(table, rows, x, names, columns, groups, outcome_values, notices + encoding_notices)


def score_outputs(
    analysis: Analysis, outcomes: Outcomes, predictions: Floats | None, threads: int
) -> list[ScoredOutput]:
    """Pair each output's ``outcomes`` with ``predictions``, or if None with those of the basis of ``analysis``."""
    link, ones, columns = get_link(analysis), np.ones(len(outcomes.x)), outcomes.roles
    exposure = columns["exposure"].values if "exposure" in columns else ones
    if link == "log1p":
        link, predictions = "identity", None if predictions is None else np.log1p(predictions)
    effect_factor = 1.0
    if isinstance(link, IsotonicLink):
        margins = analysis.explainer.predict(outcomes.x, threads)
        predicted = apply_inverse_link(margins, link) if predictions is None else predictions
        effect_factor, margins = _fit_log_odds(margins, predicted)
    elif predictions is None and analysis.model_function:
        function, x = analysis.model_function.encode_table(outcomes.table)
        predicted = function.predict_outcomes(x[outcomes.rows])
        margins = function.to_margins(predicted)
    elif predictions is None:
        margins = analysis.explainer.predict(outcomes.x, threads)
        predicted = apply_inverse_link(margins, link)
    else:
        margins = predicted = predictions / exposure[:, None]
        if link != "identity":
            clipped = predicted.clip(_PROBABILITY_EPSILON, 1 - _PROBABILITY_EPSILON if link == "logit" else None)
            margins = apply_link(clipped, "logit" if link == "logit" else "log")
    weights = columns["weights"].values if "weights" in columns else ones
    return [
        ScoredOutput(
            _select_loss(analysis.report, y),
            y,
            margins[:, output_index],
            predicted[:, output_index],
            weights / weights.mean(),
            exposure,
            link != "log" and bool(np.isin(y, (0, 1)).all()),
            _compute_other_class_margins(margins, link, output_index),
            outcomes.groups,
            _is_classifier(analysis.report),
            effect_factor,
        )
        for output_index, y in enumerate(outcomes.outcome_values)
    ]


def _compute_other_class_margins(margins: Floats, link: Link | IsotonicLink, output_index: int) -> Floats | None:
    """Return the margin of class ``output_index`` minus its log-odds, or None if those are equal."""
    if link not in JOINT_LINKS:
        return None
    scores = margins if link == "softmax" else log_expit(margins)
    other_scores = logsumexp(np.delete(scores, output_index, axis=1), axis=1)
    return np.asarray(other_scores + (margins - scores)[:, output_index])


def _fit_log_odds(scores: Floats, probabilities: Floats) -> tuple[float, Floats]:
    """Return the slope and the log-odds of a logistic regression of calibrated ``probabilities`` on ``scores``.

    Effects are tested on this scale, so that one that the calibrator corrects has a slope of 1.
    """
    deviation = float(scores.std()) or 1.0
    design = np.hstack([(scores - scores.mean()) / deviation, np.ones_like(scores)])

    def compute_loss_and_gradient(coefficients: Floats) -> tuple[float, Floats]:
        log_odds = design @ coefficients
        loss = np.mean(np.logaddexp(0, log_odds) - probabilities[:, 0] * log_odds)
        return float(loss), (expit(log_odds) - probabilities[:, 0]) @ design / len(design)

    coefficients = minimize(compute_loss_and_gradient, np.zeros(2), jac=True).x
    return float(coefficients[0]) / deviation, design @ coefficients[:, None]


def read_predictions(report: Report, table: Table, names: Names, rows: Ints) -> Floats:
    """Read the model's predictions from the columns ``names``, in outcome units, one per output."""
    columns = to_columns(table, match_columns(table, to_name_list(names) or [], "prediction_column"))
    if len(columns) == 2 and len(report.outputs) == 1:
        del columns[0]  # Drop the first of two class probabilities.
    values = np.column_stack([column.values[rows] for column in columns])
    scale = _get_loss_scale(report)
    low, high = {"logit": (0, 1), "log": (0, np.inf)}.get(scale, (-np.inf, np.inf))
    are_numbers = {column.type for column in columns} == {"numeric"} and np.isfinite(values).all()
    are_in_range = are_numbers and np.abs(values - values.clip(low, high)).max() <= _ROUNDING_ERROR
    if len(columns) != len(report.outputs) or not are_in_range:
        kind = {"logit": "probabilities", "log": "positive amounts"}.get(scale, "numbers")
        raise InputError(
            f"prediction_column: Give {len(report.outputs)} column(s) of the model's {kind}, with "
            "a value in every row that has an outcome."
        )
    return values.clip(low, high)


def has_objective(report: Report, keywords: tuple[str, ...]) -> bool:
    """Return True if the name of the model's objective contains one of ``keywords``, ignoring case."""
    objective = report.model.objective.lower() if report.model else ""
    return any(keyword in objective for keyword in keywords)


def build_model_notices(analysis: Analysis, has_predictions: bool) -> list[Notice]:
    """Return notices if a surrogate is evaluated instead of the model, or the model predicts no mean."""
    report, notices = analysis.report, []
    if analysis.is_imitation and not has_predictions:
        r2_values = [output.fidelity.r2 for output in report.outputs if output.fidelity.r2 is not None]
        fidelity = f", with an R² of {min(r2_values):.2f}" if r2_values else ""
        message = (
            f"The metrics are those of the function tree that approximates the model{fidelity}, and "
            "not the model's own. Give the model to `functree.load`, or its predictions to `evaluate`."
        )
        notices.append(Notice("surrogate_judged", message))
    if report.model and has_objective(report, NON_MEAN_OBJECTIVES):
        message = (
            f"The objective {quote_text(report.model.objective)} does not predict the mean, "
            "against which the model is evaluated here. A slope need not be 1, so none is marked "
            "`overstated`."
        )
        notices.append(Notice("not_a_mean", message))
    return notices


def _get_loss_scale(report: Report) -> str:
    """Return the scale of the evaluation: that of ``report``, or "logit" for any calibrated model."""
    return "logit" if report.before_calibration else report.scale


def _is_classifier(report: Report) -> bool:
    return _get_loss_scale(report) == "logit" or report.outputs[0].positive_class is not None


def _encode_outcomes(report: Report, targets: list[Column], choices: OutcomeOptions) -> list[Floats]:
    """Return the numeric outcomes of each output, encoding class labels as 0/1 indicators."""
    classes, output_count = choices.classes, len(report.outputs)
    if len(targets) > 1:
        return [
            encode_labels(column, UNNAMED_CLASSES, classes)[1]
            if _has_class_labels(column, report.scale == "logit" or bool(classes))
            else _check_numbers(column)
            for column in targets
        ]
    if _has_class_labels(targets[0], _is_classifier(report) or bool(classes)):
        return encode_outputs(report, targets[0], classes)
    if output_count > 1 and _is_classifier(report):
        raise InputError(f"target: Give class labels, or a column for each of {output_count} outputs.")
    return [_check_numbers(targets[0])] * output_count


def _has_class_labels(column: Column, expects_labels: bool) -> bool:
    """Return True if ``column`` holds class labels. Fractions in [0, 1] are proportions, even for a classifier."""
    values, is_numeric = column.values, column.type == "numeric"
    are_proportions = is_numeric and 0 <= values.min() < values.max() <= 1 and (values % 1).any()
    return (expects_labels or set(column.levels) == {False, True}) and not are_proportions


def _check_numbers(column: Column) -> Floats:
    """Return the values of ``column``, or raise ``InputError`` if they are constant or not numeric."""
    if column.type != "numeric":
        raise InputError(f"The model predicts numbers, and {quote_text(column.name)} holds none.")
    if not np.ptp(column.values):
        raise InputError(f"{quote_text(column.name)} has the same value in every row. It must vary.")
    return column.values


def _select_loss(report: Report, y: Floats) -> Loss:
    """Return the evaluation loss. On the log scale, it is the training loss, or else one that suits ``y``."""
    if report.scale != "log" or (report.model and report.model.link == "log1p"):
        return "logistic" if _get_loss_scale(report) == "logit" else "squared"
    objective = report.model.objective if report.model else report.options.loss
    default_loss: Loss = "poisson" if not (y % 1).any() else "gamma"
    loss = next((loss_name for loss_name in VARIANCE_POWERS if loss_name in objective), default_loss)
    return "tweedie" if loss == "gamma" and y.min() == 0 else loss

"""Readers for scikit-learn's meta-estimators: as a sum of trees if possible, else as a ``Scoring``."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from functree.core.arrays import Floats, Ints
from functree.core.errors import Notice
from functree.core.links import CalibratorInput, IsotonicLink, Link, compute_float32_logistic
from functree.ensembles.conditions import Conditions
from functree.ensembles.ensemble import Ensemble
from functree.model_io.pickles.records import (
    QualifiedName,
    build_class_registry,
    get_class_keys,
    get_class_name,
    get_sklearn_version,
)
from functree.model_io.polynomial import combine_polynomials
from functree.model_io.sklearn.tree_readers import read_class_labels, read_model_inputs
from functree.model_io.source_model import (
    ModelInput,
    NotExactError,
    Scoring,
    SourceModel,
    make_damaged_error,
    require_valid,
)
from functree.model_io.tree_assembly import are_bounded, build_scored_outputs, check_node_count, check_output_count

_LINKS_BY_INVERSE: dict[str, tuple[Link, float]] = {
    "exp": ("log", 1),
    "expm1": ("log1p", 1),
    "exp2": ("log", np.log(2)),
}
"""The link and its factor, by the name of the target's inverse transform."""
_LOG1P_MESSAGE = (
    "The model was fitted to log(1 + target), so its effects and predictions are on that scale. "
    "In outcome units they are those of the target."
)
_NEGLIGIBLE_ERROR = 1e-6
"""In log-odds."""
_MAX_CLIPPING_ERROR = 1e-3
"""In probability, for new rows whose margins exceed those of the table and of its spliced rows."""


class MetaEstimatorReader(NamedTuple):
    """``members`` lists the inner estimators. ``combine`` merges them, over one shared matrix."""

    combine: Callable[[Any, list[SourceModel]], SourceModel]
    members: Callable[[Any], list[Any]] = lambda model: list(model.estimators_)


def remap_inputs(source: SourceModel, input_indices: Ints, inputs: tuple[ModelInput, ...]) -> SourceModel:
    """Return ``source`` as a model over ``inputs``, with its inputs at ``input_indices``."""

    def remap_conditions(index: int, conditions: Conditions) -> Conditions:
        return conditions.with_feature(input_indices[index])

    outputs = tuple(output.map_conditions(remap_conditions) for output in source.outputs)
    scoring = source.scoring and source.scoring.compose_input(lambda x: x[:, input_indices], len(input_indices))
    required_inputs = frozenset(int(input_indices[index]) for index in source.required_inputs)
    remapped = replace(source, inputs=inputs, outputs=outputs, scoring=scoring, required_inputs=required_inputs)
    if polynomial := source.polynomial:
        return remapped.apply_polynomial(polynomial.substitute([{(index,): 1.0} for index in input_indices.tolist()]))
    return remapped


def _sum_ensembles(ensembles: Sequence[Ensemble], weights: Any, shift: float = 0.0) -> Ensemble:
    """Return the sum of ``ensembles``, weighted by ``weights``, plus ``shift``."""
    check_node_count(sum(len(ensemble.nodes) for ensemble in ensembles))
    offsets = np.cumsum([0, *(len(ensemble.conditions) for ensemble in ensembles)])
    nodes = [np.where(item.nodes < 0, -1, item.nodes + offsets[index]) for index, item in enumerate(ensembles)]
    values = np.concatenate([ensemble.values * weights[index] for index, ensemble in enumerate(ensembles)])
    intercept = float(np.dot(weights, [ensemble.intercept for ensemble in ensembles]) + shift)
    require_valid(are_bounded([intercept, values.sum()]), "a weight is not finite")
    conditions = Conditions.concatenate([ensemble.conditions for ensemble in ensembles])
    return Ensemble(intercept, np.concatenate(nodes).astype(np.int32), values, conditions)


def _build_combined_model(model: Any, members: list[SourceModel], **changes: Any) -> SourceModel:
    """Return the first of ``members`` with the metadata of ``model`` and with ``changes`` applied."""
    if any(item.objective == "binary:logitraw" or (item.link == "unknown" and not item.scoring) for item in members):
        raise NotExactError(f"The {get_class_name(model)} holds a model whose link is not known.")
    if any(map(_has_only_decision_function, members)):
        raise NotExactError(f"The {get_class_name(model)} holds a classifier that has no probabilities.")
    common_fields: dict[str, Any] = {
        "kind": get_class_name(model),
        "classes": None if "MultiOutput" in get_class_name(model) else read_class_labels(model),
        "unknown_fields": tuple(dict.fromkeys(name for member in members for name in member.unknown_fields)),
        "writer": max(members, key=lambda member: len(member.unknown_fields)).writer,
        "newer_release": next(filter(None, (member.newer_release for member in members)), None),
        "base_scores": (),
        "decision_factor": None,
    }
    return replace(members[0], **common_fields | changes)


def _build_linear_model(
    model: Any, members: list[SourceModel], matrices: Sequence[Floats], shifts: Any = 0.0, **changes: Any
) -> SourceModel:
    """Return a model whose margins are those of the linear ``members`` times ``matrices``, plus ``shifts``."""
    polynomial = combine_polynomials([item.polynomial for item in members if item.polynomial], matrices, shifts)
    require_valid(are_bounded(list(polynomial.terms.values())), "a weight is not finite")
    outputs = build_scored_outputs(matrices[0].shape[1], [])
    return _build_combined_model(model, members, outputs=outputs, **changes).apply_polynomial(polynomial)


def _are_linear(members: list[SourceModel], link: Link | IsotonicLink) -> bool:
    return all(member.polynomial and member.link == link for member in members)


def _build_scored_model(
    model: Any, members: list[SourceModel], output_count: int, description: str, predict: Callable[[Floats], Floats]
) -> SourceModel:
    """Return a model that is scored by ``predict``. ``description`` says why it is not additive."""
    scoring = Scoring(f"The {get_class_name(model)} {description}, which is not a sum of trees.", predict)
    required_inputs = frozenset(index for member in members for index in member.used_inputs)
    outputs = build_scored_outputs(output_count, [member.concatenate_conditions() for member in members])
    combined_model = _build_combined_model(model, members, outputs=outputs, link="unknown")
    return replace(combined_model, scoring=scoring, required_inputs=required_inputs)


def _has_only_decision_function(member: SourceModel) -> bool:
    """Return whether ``member`` is a linear classifier without probabilities, such as a `LinearSVC`."""
    return member.link == "unknown" and member.scoring is not None and member.decision_factor == 1


def _is_additive(member: SourceModel) -> bool:
    """Return whether the predictions of ``member`` equal the sum of its trees."""
    return member.link == "identity" and not member.scoring


def _average_members(model: Any, members: list[SourceModel], weights: Any = None) -> SourceModel:
    """Return the mean of the predictions of ``members``, weighted by ``weights``."""
    normalized_weights = np.ones(len(members)) if weights is None else np.array(weights, float)
    normalized_weights = normalized_weights.reshape(len(members)) / normalized_weights.sum()
    if len(output_counts := {len(item.outputs) for item in members}) > 1:
        raise NotExactError(f"Some members of the {get_class_name(model)} lack some classes.")
    if _are_linear(members, "identity"):
        identity = np.eye(len(members[0].outputs))
        return _build_linear_model(model, members, [weight * identity for weight in normalized_weights])
    if all(map(_is_additive, members)):
        by_output = zip(*(item.outputs for item in members), strict=True)
        outputs = tuple(_sum_ensembles(ensembles, normalized_weights) for ensembles in by_output)
        return _build_combined_model(model, members, outputs=outputs)

    def predict_mean(x: Floats) -> Floats:
        pairs = zip(normalized_weights, members, strict=True)
        return np.asarray(sum(weight * member.predict_responses(x) for weight, member in pairs))

    return _build_scored_model(model, members, output_counts.pop(), "averages after a link", predict_mean)


def _combine_voting(model: Any, members: list[SourceModel]) -> SourceModel:
    """Return the soft vote of ``members``, with the weights of ``model``."""
    if getattr(model, "voting", "soft") != "soft":
        raise NotExactError("A hard vote has no probabilities.")
    weights = [1] * len(model.estimators) if model.weights is None else model.weights
    pairs = zip(model.estimators, weights, strict=True)
    active_weights = [weight for (_, estimator), weight in pairs if not isinstance(estimator, str)]
    return _average_members(model, members, active_weights)


def _combine_bagging(model: Any, members: list[SourceModel]) -> SourceModel:
    """Return the mean of ``members``, each of which reads a sample of the columns."""
    inputs, remapped_members = read_model_inputs(model), []
    for member, feature_indices in zip(members, model.estimators_features_, strict=True):
        if len(feature_indices) != len(member.inputs) or member.inputs != (ModelInput(),) * len(feature_indices):
            raise NotExactError("The members of the bagging ensemble have preprocessing steps or categorical inputs.")
        input_indices = np.arange(len(inputs))[feature_indices].reshape(len(feature_indices))
        remapped_members.append(remap_inputs(member, input_indices, inputs))
    mean_model = _average_members(model, remapped_members)
    return replace(mean_model, decision_factor=members[0].decision_factor and np.nan)


def _combine_multi_output(model: Any, members: list[SourceModel]) -> SourceModel:
    """Return a model with one output for each of ``members``."""
    if any(len(member.outputs) > 1 for member in members):
        raise NotExactError("A target of the model has more than two classes.")
    check_output_count(len(members))
    if _are_linear(members, members[0].link) and not members[0].calibration:
        return _build_linear_model(model, members, list(np.eye(len(members))[:, None]))
    if len({member.link for member in members}) == 1 and not any(member.scoring for member in members):
        return _build_combined_model(model, members, outputs=tuple(member.outputs[0] for member in members))

    def predict_targets(x: Floats) -> Floats:
        return np.hstack([member.predict_responses(x) for member in members])

    return _build_scored_model(
        model, members, len(members), "has members with different links or non-additive outputs", predict_targets
    )


def _combine_one_vs_rest(model: Any, members: list[SourceModel]) -> SourceModel:
    """Return the model of a `OneVsRestClassifier`, whose probabilities are normalized unless it is multi-label."""
    if len(members) == 1 or model.label_binarizer_.y_type_.startswith("multilabel"):
        combined_model = _combine_multi_output(model, members)
        classes, factor = combined_model.classes if len(members) == 1 else None, members[0].decision_factor
        return replace(combined_model, classes=classes, decision_factor=factor and np.nan)
    if all(member.link == "logit" for member in members):
        combined_model = _combine_multi_output(model, members)
        if combined_model.link == "logit":
            return replace(combined_model, link="one_vs_rest", decision_factor=members[0].decision_factor)

    def predict_normalized(x: Floats) -> Floats:
        probabilities = np.hstack([member.predict_responses(x) for member in members])
        return np.asarray(probabilities / np.where(totals := probabilities.sum(axis=1, keepdims=True), totals, 1))

    scored_model = _build_scored_model(model, members, len(members), "normalizes probabilities", predict_normalized)
    return replace(scored_model, decision_factor=members[0].decision_factor and np.nan)


def _get_regressors(model: Any) -> list[Any]:
    return [model.regressor_]


def _combine_transformed_target(model: Any, members: list[SourceModel]) -> SourceModel:
    """Return the model of a `TransformedTargetRegressor` with a scaled or log-transformed target."""
    (member,), transformer, factor, shift = members, model.transformer_, 1.0, 0.0
    link: Link = "identity"
    class_key, inverse = get_class_keys(transformer)[0], getattr(transformer, "inverse_func", None)
    is_numpy = isinstance(inverse, np.ufunc) or getattr(inverse, "key", " ")[0] == "numpy"
    name = inverse.name if isinstance(inverse, QualifiedName) else getattr(inverse, "__name__", None)
    if class_key == ("sklearn", "FunctionTransformer") and is_numpy and name in _LINKS_BY_INVERSE:
        link, factor = _LINKS_BY_INVERSE[name]
    elif class_key == ("sklearn", "StandardScaler"):
        factor = transformer.scale_ if transformer.with_std else 1
        shift = transformer.mean_ if transformer.with_mean else 0
    elif class_key == ("sklearn", "MinMaxScaler"):
        factor, shift = 1 / transformer.scale_, -transformer.min_ / transformer.scale_
    elif class_key != ("sklearn", "FunctionTransformer") or inverse is not None:
        raise NotExactError(f"Its target transformer, a {class_key[1]}, is neither a logarithm nor a linear scaling.")
    factors, shifts = (np.broadcast_to(value, len(member.outputs)) for value in (factor, shift))
    notices = (Notice("log1p_target", _LOG1P_MESSAGE),) * (link == "log1p")
    if _are_linear(members, "identity"):
        return _build_linear_model(model, members, [np.diag(factors)], shifts, link=link, notices=notices)
    if _is_additive(member):
        parts = zip(member.outputs, factors, shifts, strict=True)
        outputs = tuple(_sum_ensembles([output], [weight], offset) for output, weight, offset in parts)
        return _build_combined_model(model, members, outputs=outputs, link=link, notices=notices)
    scored_model = _build_scored_model(
        model, members, len(factors), "has two links", lambda x: member.predict_responses(x) * factors + shifts
    )
    return scored_model if link == "identity" else replace(scored_model, link=link)


def _get_calibrated_members(model: Any) -> list[Any]:
    """Return the estimator of each fold of ``model``. Its attribute was renamed in release 1.2."""
    folds = model.calibrated_classifiers_
    return [fold.estimator if hasattr(fold, "estimator") else fold.base_estimator for fold in folds]


def _combine_calibrated(model: Any, members: list[SourceModel]) -> SourceModel:
    """Return the model of a `CalibratedClassifierCV`.

    A calibrator receives a member's decision function if it has one, and otherwise its probability.
    From release 1.10 on it receives the probability if there is one, as log-odds for a sigmoid.
    """
    folds, first_member = [fold.calibrators for fold in model.calibrated_classifiers_], members[0]
    output_count, factor = len(first_member.outputs), first_member.decision_factor
    takes_logits = False
    if _has_only_decision_function(first_member):
        members = [replace(member, link="identity") for member in members]
        first_member = members[0]
    elif get_sklearn_version(model) >= [1, 10]:
        takes_logits = model.method == "sigmoid"
        factor = 1.0 if takes_logits and first_member.link == "logit" else None
    pairs = zip(members, folds, strict=True)
    has_all_outputs = all(len(member.outputs) == len(fold) == output_count for member, fold in pairs)
    if model.method not in ("sigmoid", "isotonic") or not has_all_outputs or factor != factor:
        raise NotExactError(f"Its calibration by {model.method!r:.20} cannot be read for this model.")
    is_linear = first_member.polynomial and not takes_logits
    if model.method == "sigmoid" and len(members) == output_count == 1 and factor and is_linear:
        slopes = np.array([[-float(folds[0][0].a_) * factor]])
        return _build_linear_model(model, members, [slopes], -float(folds[0][0].b_), link="logit")
    is_sum = not first_member.scoring if factor else _is_additive(first_member) and not takes_logits
    if model.method == "sigmoid" and len(members) == output_count == 1 and is_sum:
        slope, shift = float(folds[0][0].a_), float(folds[0][0].b_)
        outputs = (_sum_ensembles(first_member.outputs, [-slope * (factor or 1)], -shift),)
        scoring = _score_clipped_sigmoid(first_member, slope, shift) if takes_logits else None
        return _build_combined_model(model, members, outputs=outputs, link="logit", scoring=scoring)
    is_single_sum = len(members) == output_count == 1 and (is_linear or not first_member.scoring)
    if model.method == "isotonic" and is_single_sum and first_member.link in ("identity", "logit"):
        return _build_combined_model(model, members, link=_read_isotonic_link(folds[0][0], first_member, factor))
    curves = [list(map(_build_calibration_curve, fold)) for fold in folds]

    def predict_calibrated(x: Floats) -> Floats:
        total = np.zeros((len(x), output_count))
        for member, fold_curves in zip(members, curves, strict=True):
            if takes_logits:
                scores = _compute_log_odds(member, x)
            else:
                scores = factor * member.predict_margins(x) if factor else _predict_probabilities(member, x)
            class_curves = zip(fold_curves, scores.T, strict=True)
            probabilities = np.column_stack([curve(class_scores) for curve, class_scores in class_curves])
            probabilities[(probabilities.sum(axis=1) == 0) & (output_count > 1)] = 1
            total += probabilities / (probabilities.sum(axis=1, keepdims=True) if output_count > 1 else 1)
        return total / len(members)

    description = f"applies {len(members) * output_count} {model.method} calibration(s) to its members' predictions"
    return _build_scored_model(model, members, output_count, description, predict_calibrated)


def _read_isotonic_link(calibrator: Any, member: SourceModel, decision_factor: float | None) -> IsotonicLink:
    """Return ``calibrator`` as a link over the margins of ``member``.

    It receives the margins times ``decision_factor``, or the probabilities if that is None.
    """
    calibrator_input: CalibratorInput = "score"
    if member.link == "logit" and not decision_factor:
        calibrator_input = "float32 probability" if member.kind == "XGBoost" else "probability"
    thresholds, probabilities = _read_isotonic_knots(calibrator)
    knots = tuple((thresholds / (decision_factor or 1)).tolist()), tuple(probabilities.clip(0, 1).tolist())
    try:
        return IsotonicLink("logit" if member.link == "logit" else "identity", calibrator_input, *knots)
    except ValueError as error:
        raise make_damaged_error(str(error)) from None


def _read_isotonic_knots(calibrator: Any) -> Floats:
    """Return the thresholds and the probabilities of ``calibrator``, as two rows."""
    knots = np.array([calibrator.X_thresholds_, calibrator.y_thresholds_], float).reshape(2, -1)
    require_valid(knots.size and np.isfinite(knots).all(), "a calibration has no points")
    return knots


def _get_epsilon(member: SourceModel) -> float:
    """Return the machine epsilon of the probabilities of ``member``: float32 for XGBoost."""
    return float(np.finfo("f4" if member.kind == "XGBoost" else "f8").eps)


def _predict_probabilities(member: SourceModel, x: Floats) -> Floats:
    """Return the probabilities of ``member`` for ``x``.

    XGBoost applies its link in float32, and a calibration can magnify that rounding.
    """
    if member.kind != "XGBoost" or member.link not in ("logit", "softmax"):
        return member.predict_responses(x)
    margins = member.predict_margins(x)
    if member.link == "logit":
        return compute_float32_logistic(margins)
    terms = np.exp(margins - margins.max(axis=1, keepdims=True)).astype(np.float32)
    return np.asarray(terms / terms.sum(axis=1, keepdims=True, dtype=float).astype("f4"), float)


def _compute_log_odds(member: SourceModel, x: Floats) -> Floats:
    """Return the log-odds of the clipped probabilities of ``member`` for ``x``.

    A forest's sum is rounded to 12 decimals, to remove the rounding error where all trees agree.
    """
    epsilon, probabilities = _get_epsilon(member), _predict_probabilities(member, x)
    probabilities = probabilities.round(12) if _is_additive(member) else probabilities
    return np.asarray(logit(probabilities.clip(epsilon, 1 - epsilon)))


def _score_clipped_sigmoid(member: SourceModel, slope: float, shift: float) -> Scoring | None:
    """Return a ``Scoring`` of the calibrated log-odds, or None if no margin is large enough to round."""
    epsilon, (output,) = _get_epsilon(member), member.outputs
    limit = -np.log(epsilon)
    # A tree ends where the leaves outnumber the splits by one more than before.
    balance = np.cumsum(np.where(output.nodes < 0, 1, -1))[output.nodes < 0]
    starts = np.maximum.accumulate(balance).searchsorted(np.arange(output.tree_count)) + 1
    starts[:1] = 0
    extremes = (extreme.reduceat(output.values, starts) for extreme in (np.minimum, np.maximum))
    bounds = output.intercept + np.array([values.sum() for values in extremes])
    if -limit <= bounds[0] and bounds[1] <= limit + np.log(_NEGLIGIBLE_ERROR):
        return None

    def bound_error(sums: Floats) -> Floats:
        margins = -(sums + shift) / (slope or 1)
        return np.where(np.abs(margins) < limit, np.exp(margins.clip(max=limit) - limit), np.inf)

    unclipped, clipped = expit(slope * np.array([bounds, bounds.clip(-limit, limit)]) + shift)
    is_clipping_small = np.abs(unclipped - clipped).max() <= _MAX_CLIPPING_ERROR
    return Scoring(
        f"The calibration rounds its model's log-odds and clips them at ±{limit:.0f}, which is not a sum of trees.",
        lambda x: -(slope * _compute_log_odds(member, x) + shift),
        (lambda sums: max(abs(slope), 1) * bound_error(sums)) if is_clipping_small else None,
    )


def _build_calibration_curve(calibrator: Any) -> Callable[[Floats], Floats]:
    """Return the function that the sigmoid or isotonic ``calibrator`` applies to scores."""
    if hasattr(calibrator, "a_"):
        slope, shift = float(calibrator.a_), float(calibrator.b_)
        return lambda scores: expit(-(slope * scores + shift))
    knots = _read_isotonic_knots(calibrator)
    return lambda scores: np.interp(scores, knots[0], knots[1])


META_ESTIMATORS = build_class_registry(
    {
        "sklearn BaggingRegressor BaggingClassifier": MetaEstimatorReader(_combine_bagging),
        "sklearn VotingRegressor VotingClassifier": MetaEstimatorReader(_combine_voting),
        "sklearn MultiOutputRegressor MultiOutputClassifier": MetaEstimatorReader(_combine_multi_output),
        "sklearn OneVsRestClassifier": MetaEstimatorReader(_combine_one_vs_rest),
        "sklearn CalibratedClassifierCV": MetaEstimatorReader(_combine_calibrated, _get_calibrated_members),
        "sklearn TransformedTargetRegressor": MetaEstimatorReader(_combine_transformed_target, _get_regressors),
    }
)

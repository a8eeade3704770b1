"""Readers for scikit-learn's linear models and generalized linear models."""

from typing import Any

import numpy as np

from functree.core.arrays import Floats
from functree.core.links import Link
from functree.model_io.pickles.records import Record, get_class_keys, get_class_name
from functree.model_io.polynomial import Polynomial
from functree.model_io.sklearn.tree_readers import read_class_labels, read_model_inputs
from functree.model_io.source_model import NotExactError, Scoring, SourceModel, require_valid
from functree.model_io.tree_assembly import are_bounded, build_scored_outputs, check_output_count

_CLASSES_BY_OBJECTIVE = {
    "squared_error": """LinearRegression Ridge RidgeCV Lasso LassoCV ElasticNet ElasticNetCV Lars LarsCV LassoLars
        LassoLarsCV LassoLarsIC MultiTaskLasso MultiTaskLassoCV MultiTaskElasticNet MultiTaskElasticNetCV
        OrthogonalMatchingPursuit OrthogonalMatchingPursuitCV BayesianRidge ARDRegression SGDRegressor
        RidgeClassifier RidgeClassifierCV""",
    "huber": "HuberRegressor",
    "quantile": "QuantileRegressor",
    "theil_sen": "TheilSenRegressor",
    "epsilon_insensitive": "LinearSVR SVR NuSVR PassiveAggressiveRegressor",
    "poisson": "PoissonRegressor",
    "gamma": "GammaRegressor",
    "tweedie": "TweedieRegressor",
    "log_loss": "LogisticRegression LogisticRegressionCV",
    "discriminant": "LinearDiscriminantAnalysis",
    "hinge": "LinearSVC SVC NuSVC SGDClassifier Perceptron PassiveAggressiveClassifier",
}
"""The classes by default objective. An attribute `loss` overrides it."""
_OBJECTIVES = {name: objective for objective, names in _CLASSES_BY_OBJECTIVE.items() for name in names.split()}


def find_linear_class(model: Any) -> str | None:
    """Return the name of the linear class of ``model`` or of its nearest such base, or None.

    A support vector machine needs a linear kernel. As a classifier it also needs two classes, and
    no probabilities, which libsvm computes by an iteration that stops early.
    """
    if hasattr(model, "kernel"):
        has_probabilities = getattr(model, "probability", False) is True
        if model.kernel != "linear" or has_probabilities or len(getattr(model, "classes_", ())) > 2:
            return None
    return next((name for library, name in get_class_keys(model) if library == "sklearn" and name in _OBJECTIVES), None)


def read_linear_model(model: Any) -> SourceModel:
    """Read ``model``, which has a linear class, as a polynomial of degree 1 in its inputs."""
    if (class_name := find_linear_class(model)) is None:
        raise NotExactError(f"A {get_class_name(model)} is not a linear model.")
    inputs, classes = read_model_inputs(model), read_class_labels(model)
    loss = getattr(model, "loss", None)
    objective = loss[:60] if isinstance(loss, str) else _OBJECTIVES[class_name]
    coefficients = _read_coefficients(model).reshape(-1, len(inputs))
    check_output_count(output_count := len(coefficients))
    if classes and output_count != (1 if len(classes) == 2 else len(classes)):
        raise NotExactError("The classifier has several targets.")
    intercepts = np.broadcast_to(np.ravel(model.intercept_).astype(float), output_count)
    require_valid(are_bounded(coefficients) and are_bounded(intercepts), "a coefficient is not finite")
    # With two classes, the option gives the softmax of the margin and its negative.
    factor = 2.0 if output_count == 1 and getattr(model, "multi_class", None) == "multinomial" else 1.0
    polynomial = Polynomial.from_coefficients(factor * coefficients, factor * intercepts)
    return SourceModel(
        get_class_name(model),
        objective,
        _infer_link(model, objective, output_count),
        inputs,
        build_scored_outputs(output_count, []),
        classes,
        scoring=Scoring.from_polynomial(polynomial),
        required_inputs=polynomial.columns,
        decision_factor=1 / factor if classes else None,
    )


def _read_coefficients(model: Any) -> Floats:
    """Return the coefficients of ``model``. A support vector machine stores only its dual form."""
    if hasattr(model, "kernel"):
        return _to_dense(model.dual_coef_) @ _to_dense(model.support_vectors_)
    return _to_dense(model.coef_)


def _to_dense(matrix: Any) -> Floats:
    if isinstance(matrix, Record):
        raise NotExactError("The model's coefficients are a sparse matrix, which is not read from a file.")
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)


def _infer_link(model: Any, objective: str, output_count: int) -> Link:
    """Return the link of ``model``, or "unknown" for a classifier that has no probabilities."""
    if not hasattr(model, "classes_"):
        is_log = objective == "tweedie" and (model.power > 0 if model.link == "auto" else model.link == "log")
        return "log" if is_log or objective in ("poisson", "gamma") else "identity"
    if objective == "modified_huber":
        raise NotExactError("The loss `modified_huber` clips its probabilities, so it has no link.")
    if objective not in ("log_loss", "log", "discriminant"):
        return "unknown"
    if output_count == 1:
        return "logit"
    multi_class = getattr(model, "multi_class", "auto")  # The option was removed in release 1.8.
    is_liblinear = getattr(model, "solver", None) == "liblinear" and multi_class != "multinomial"
    return "one_vs_rest" if hasattr(model, "loss") or multi_class == "ovr" or is_liblinear else "softmax"

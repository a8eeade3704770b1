"""The column masks of scikit-learn's feature selectors, computed from their records."""

from collections.abc import Callable
from typing import Any

import numpy as np

from functree.core.arrays import Bools, Floats
from functree.model_io.pickles.records import cache_per_record, make_unknown_class_error


def _get_scores(step: Any) -> Floats:
    """Return the `scores_` of ``step``, with NaN replaced by the lowest float."""
    scores = np.asarray(step.scores_, float).ravel()
    return np.where(np.isnan(scores), np.finfo(float).min, scores)


def _select_k_best(step: Any) -> Bools:
    """Return the mask of a `SelectKBest`. Among equal scores the later column is selected."""
    ranks = np.argsort(np.argsort(scores := _get_scores(step), kind="stable"))
    return ranks >= (0 if step.k == "all" else len(scores) - int(step.k))


def _select_percentile(step: Any) -> Bools:
    """Return the mask of a `SelectPercentile`."""
    scores, percentile = _get_scores(step), float(step.percentile)
    threshold = np.percentile(scores, 100 - percentile)
    mask, ties = scores > threshold, np.flatnonzero(scores == threshold)
    mask[ties[: int(len(scores) * percentile / 100) - mask.sum()]] = True
    return np.asarray(mask)


@cache_per_record
def _select_from_model(step: Any) -> Bools:
    """Return the mask of a `SelectFromModel`."""
    model = step.estimator_ if hasattr(step, "estimator_") else step.estimator
    if step.importance_getter != "auto":
        raise make_unknown_class_error(f"{step.origin} with an importance_getter")
    scores, threshold = _compute_importances(model, step.norm_order), step.threshold
    if threshold is None:
        is_lasso = "Lasso" in model.origin.name or getattr(model, "penalty", None) == "l1"
        is_lasso |= getattr(model, "l1_ratio_", getattr(model, "l1_ratio", None)) == 1
        threshold = 1e-5 if is_lasso else "mean"
    if isinstance(threshold, str):
        factor, _, average = threshold.rpartition("*")
        threshold = float(factor or 1) * (np.median(scores) if "median" in average else scores.mean())
    max_features = getattr(step, "max_features_", step.max_features)
    ranks = np.argsort(np.argsort(-scores, kind="stable"))
    return np.asarray((scores >= float(threshold)) & (ranks < (len(scores) if max_features is None else max_features)))


def _compute_importances(model: Any, norm_order: Any) -> Floats:
    """Return the feature importances of ``model``: a linear model, a tree or a forest."""
    if hasattr(model, "coef_"):
        return np.asarray(np.linalg.norm(np.atleast_2d(model.coef_), norm_order, axis=0))
    if not model.origin.module.startswith(("sklearn.tree.", "sklearn.ensemble._forest")):
        raise make_unknown_class_error(f"SelectFromModel of {model.origin}")
    total = np.zeros(min(model.n_features_in_, 10**6))
    for tree in getattr(model, "estimators_", [model]):
        nodes = tree.tree_.nodes
        losses = nodes["weighted_n_node_samples"] * nodes["impurity"]
        gains = losses - losses[nodes["left_child"]] - losses[nodes["right_child"]]
        is_split = nodes["left_child"] >= 0
        np.add.at(total, nodes["feature"][is_split], gains[is_split] / (gains[is_split].sum() or 1))
    return np.asarray(total / total.sum())


SELECTORS: dict[str, Callable[[Any], Bools]] = {
    "VarianceThreshold": lambda step: step.variances_ > float(step.threshold),
    "SelectKBest": _select_k_best,
    "SelectPercentile": _select_percentile,
    "SelectFromModel": _select_from_model,
    **dict.fromkeys(("RFE", "RFECV", "SequentialFeatureSelector"), lambda step: step.support_),
}

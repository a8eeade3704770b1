"""Readers for scikit-learn's trees, forests, gradient and histogram boosting, from release 1.0."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logit

from functree.core.arrays import Floats
from functree.core.links import Link
from functree.model_io.fields import replace_surrogates
from functree.model_io.format_versions import UnknownValueError
from functree.model_io.level_matching import to_builtin_level
from functree.model_io.pickles.records import get_class_name, get_state
from functree.model_io.source_model import MAX_INPUTS, Levels, ModelInput, NotExactError, SourceModel, require_valid
from functree.model_io.tree_assembly import (
    SourceTree,
    assemble_ensembles,
    build_level_edges,
    check_node_count,
    compute_float32_le_edges,
    decode_bitset,
)

_LINKS: dict[str, Link] = {
    "IdentityLink": "identity",
    "LogLink": "log",
    "LogitLink": "logit",
    "HalfLogitLink": "logit",
    "MultinomialLogit": "softmax",
}
_NODE_FIELDS = {
    *("left_child", "right_child", "feature", "threshold", "missing_go_to_left", "split_kind"),
    *("left_cat_bitset", "impurity", "n_node_samples", "weighted_n_node_samples"),
}
_BITSET_SPLIT, _HASH_SPLIT, _MAX_LEVELS = 1, 2, 2**16
_PROBABILITY_EPSILON = float(np.finfo(np.float32).eps)


def read_forest(model: Any) -> SourceModel:
    """Read a forest or a single tree. A classifier is additive on the probability scale."""
    members, classes = getattr(model, "estimators_", [model]), read_class_labels(model)
    trees, node_count, is_categorical = [], 0, getattr(model, "is_categorical_", None)
    for state in (get_state(member.tree_) for member in members):
        values = state["values"]
        if classes is None:
            values = values[:, :, 0]
        else:
            values = values[:, 0] / values[:, 0].sum(axis=1, keepdims=True).clip(1e-300)
            values = values[:, 1:] if len(classes) == 2 else values
        check_node_count(node_count := node_count + values.size)
        tree = _read_tree(state["nodes"], values / len(members))
        trees.append(tree if is_categorical is None else _add_categorical_splits(tree, state["nodes"], model))
    intercepts = np.zeros(trees[0].values.shape[1])
    return _build_source_model(model, model.criterion, "identity", trees, intercepts)


def read_boosting(model: Any) -> SourceModel:
    """Read a gradient boosting ``model``. The exponential loss uses half of the log-odds."""
    factor, trees = 2.0 if model.loss == "exponential" else 1.0, []
    for members in model.estimators_:
        for output, state in enumerate(get_state(member.tree_) for member in members):
            values = factor * float(model.learning_rate) * state["values"][:, :, 0]
            trees.append(_read_tree(state["nodes"], values, output))
    link = _infer_link(model, output_count := len(model.estimators_[0]))
    source = _build_source_model(model, model.loss, link, trees, _compute_initial_margins(model, output_count))
    return replace(source, decision_factor=1 / factor)


def read_histogram_boosting(model: Any) -> SourceModel:
    """Read a histogram boosting ``model``, whose trees take the output of any `_preprocessor`."""
    trees = [
        _read_histogram_tree(predictor, model._bin_mapper.bin_thresholds_, output)
        for predictors in model._predictors
        for output, predictor in enumerate(predictors)
    ]
    intercepts = np.ravel(model._baseline_prediction).astype(float)
    source = _build_source_model(model, model.loss, _infer_link(model, len(intercepts)), trees, intercepts)
    return replace(source, decision_factor=1.0)


def read_class_labels(model: Any) -> Levels | None:
    """Return the class labels of ``model``, or None. LightGBM stores them as `_classes`."""
    classes = getattr(model, "classes_", getattr(model, "_classes", None))
    if isinstance(classes, list):
        raise NotExactError("The classifier has several targets.")
    return None if classes is None else tuple(map(to_builtin_level, classes.tolist()))


def read_model_inputs(model: Any) -> tuple[ModelInput, ...]:
    """Return one ``ModelInput`` per feature of ``model``, named if it has `feature_names_in_`."""
    require_valid(0 < model.n_features_in_ <= MAX_INPUTS, "its number of features is out of range")
    inputs = tuple(ModelInput(_format_name(name, 10**6)) for name in getattr(model, "feature_names_in_", ()))
    require_valid(len(inputs) in (0, model.n_features_in_), "its feature names do not match its feature count")
    return inputs or (ModelInput(),) * model.n_features_in_


def _format_name(value: Any, max_length: int = 60) -> str:
    """Return the string ``value``, or else its class name, truncated to ``max_length``."""
    text = value if isinstance(value, str) else get_class_name(value)
    return replace_surrogates(text[:max_length])


def _infer_link(model: Any, output_count: int) -> Link:
    """Return the link of ``model``. Earlier releases store no link object."""
    if link := getattr(getattr(model, "_loss", None), "link", None):
        return _LINKS.get(get_class_name(link), "unknown")
    if read_class_labels(model):
        return "logit" if output_count == 1 else "softmax"
    return "log" if model.loss == "poisson" else "identity"


def _compute_initial_margins(model: Any, output_count: int) -> Floats:
    """Return the margins before the first tree. Since release 1.4, multiclass margins are centered."""
    initial_estimator, name = model.init_, get_class_name(model.init_)
    if initial_estimator == "zero":
        return np.zeros(output_count)
    if name == "DummyRegressor":
        return np.ravel(initial_estimator.constant_).astype(float)
    if name != "DummyClassifier" or initial_estimator.strategy != "prior":
        raise NotExactError(f"The boosting model's `init` is a {name}, not a constant.")
    priors = np.ravel(initial_estimator.class_prior_).clip(_PROBABILITY_EPSILON, 1 - _PROBABILITY_EPSILON)
    is_centered = hasattr(getattr(model, "_loss", None), "link")
    log_priors = np.log(priors) - is_centered * np.log(priors).mean()
    return np.asarray(logit(priors[1:]) if output_count == 1 else log_priors)


def _build_source_model(model: Any, loss: Any, link: Link, trees: list[SourceTree], intercepts: Floats) -> SourceModel:
    inputs = read_model_inputs(model)
    ensembles = assemble_ensembles(trees, intercepts, len(inputs))
    return SourceModel(get_class_name(model), _format_name(loss), link, inputs, ensembles, read_class_labels(model))


def _read_tree(nodes: Any, values: Floats, output: int = 0) -> SourceTree:
    """Convert ``nodes`` to a tree in which a float32 value goes left if at most the threshold.

    Releases before 1.3 accept no missing values. Those go to the child with more samples, as in
    later releases.
    """
    if unknown_fields := set(nodes.dtype.names) - _NODE_FIELDS:
        raise UnknownValueError("node field", min(unknown_fields))
    left, right, features = (_to_index_array(nodes[name]) for name in ("left_child", "right_child", "feature"))
    if "missing_go_to_left" in nodes.dtype.names:
        missing_left = nodes["missing_go_to_left"] != 0
    else:
        missing_left = nodes["n_node_samples"][left] > nodes["n_node_samples"][right]
    edges = compute_float32_le_edges(nodes["threshold"].astype(float))
    return SourceTree(left, right, features, edges, missing_left, {}, _to_value_matrix(values), output)


def _add_categorical_splits(tree: SourceTree, nodes: Any, model: Any) -> SourceTree:
    """Return ``tree`` over the output of the model's `_preprocessor`, which puts categories first."""
    edges, split_kinds = {}, nodes["split_kind"]
    for node in np.flatnonzero(split_kinds > 0).tolist():
        words = np.frombuffer(nodes["left_cat_bitset"][node].tobytes(), "<u4")
        level_count = model._categorical_counts[tree.features[node]]
        if split_kinds[node] not in (_BITSET_SPLIT, _HASH_SPLIT):
            raise UnknownValueError("split_kind", split_kinds[node])
        require_valid(level_count <= _MAX_LEVELS, f"a feature has more than {_MAX_LEVELS:,} levels")
        if split_kinds[node] == _BITSET_SPLIT:
            codes = decode_bitset(words)
        else:
            codes = np.flatnonzero(_hash_lowbias32(np.arange(level_count, dtype=np.uint32) ^ words[0]) & 1)
        edges[node] = build_level_edges(codes, left=True)
    input_indices = np.argsort(np.argsort(~model.is_categorical_, kind="stable"))
    return tree._replace(features=input_indices[tree.features.clip(0)], edges=edges)


def _hash_lowbias32(numbers: Any) -> Any:
    """Return the hash of ``numbers`` by which extra trees route levels left or right."""
    for shift, factor in ((16, 0x7FEB352D), (15, 0x846CA68B), (16, 1)):
        numbers = (numbers ^ numbers >> shift) * np.uint32(factor)
    return numbers


def _read_histogram_tree(predictor: Any, known_categories: Any, output: int) -> SourceTree:
    """Convert ``predictor`` to a tree. A level not in ``known_categories`` is routed as missing."""
    nodes, edges = predictor.nodes, {}
    features, missing_left = _to_index_array(nodes["feature_idx"]), nodes["missing_go_to_left"] != 0
    for node in np.flatnonzero((nodes["is_categorical"] != 0) & (nodes["is_leaf"] == 0)).tolist():
        codes = decode_bitset(predictor.raw_left_cat_bitsets[nodes["bitset_idx"][node]][:8])
        codes = np.setdiff1d(known_categories[features[node]][:256], codes) if missing_left[node] else codes
        edges[node] = build_level_edges(codes, left=not missing_left[node])
    left, right = np.where(nodes["is_leaf"], -1, _to_index_array(nodes["left"])), _to_index_array(nodes["right"])
    thresholds, values = nodes["num_threshold"].astype(float), _to_value_matrix(nodes["value"][:, None])
    return SourceTree(left, right, features, thresholds, missing_left, edges, values, output)


def _to_index_array(numbers: Any) -> Any:
    require_valid(numbers.ndim == 1, "a tree's node array is not 1-dimensional")
    return numbers.astype(np.intp, copy=False)


def _to_value_matrix(values: Any) -> Floats:
    require_valid(values.ndim == 2, "a tree's value array is not 2-dimensional")
    return np.asarray(values, float)

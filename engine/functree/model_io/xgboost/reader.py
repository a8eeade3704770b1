"""Reader for XGBoost models in the JSON layout of releases 1.0 to 3.x."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.errors import InputError
from functree.core.links import Link, apply_link
from functree.ensembles.ensemble import Ensemble
from functree.model_io.boosting_rounds import resolve_round_count
from functree.model_io.fields import Fields
from functree.model_io.format_versions import UnknownValueError, read_versioned_model
from functree.model_io.source_model import (
    Levels,
    ModelInput,
    NotExactError,
    Scoring,
    SourceModel,
    predict_ensembles,
    require_valid,
)
from functree.model_io.tree_assembly import (
    SourceTree,
    apply_missing_sentinel,
    assemble_ensembles,
    build_level_edges,
    check_input_count,
    check_output_count,
    compute_float32_lt_edges,
)
from functree.preprocessing.columns import Column

_IDENTITY_OBJECTIVES = ("linear", "squarederror", "squaredlogerror", "pseudohubererror", "absoluteerror")
_LINKS: dict[str, Link] = {
    **{f"reg:{name}": "identity" for name in (*_IDENTITY_OBJECTIVES, "quantileerror", "expectileerror")},
    "reg:normal": "identity",  # Two outputs: the mean and the logarithm of the variance.
    **{f"rank:{name}": "identity" for name in ("pairwise", "ndcg", "map")},
    "reg:logistic": "logit",
    "binary:logistic": "logit",
    "binary:logitraw": "logit",
    "binary:hinge": "unknown",
    "count:poisson": "log",
    "reg:gamma": "log",
    "reg:tweedie": "log",
    "survival:cox": "log",
    "survival:aft": "log",
    "multi:softmax": "softmax",
    "multi:softprob": "softmax",
}
_KNOWN_FIELDS = {
    "the model": "learner version",
    "learner": """attributes feature_names feature_types gradient_booster learner_model_param
        objective""",
    "learner_model_param": "base_score boost_from_average num_class num_feature num_target",
    "objective": """name aft_loss_param expectile_loss_param lambda_rank_param lambdarank_param
        poisson_regression_param pseduo_huber_param pseudo_huber_param quantile_loss_param
        reg_loss_param softmax_multiclass_param ti+ tj- tweedie_regression_param""",
    "gradient_booster": "name model gbtree weight_drop",
    "gbtree": "name model",
    "model": "cats gbtree_model_param iteration_indptr tree_info trees weight_drop",
    "gbtree_model_param": "num_parallel_tree num_trees size_leaf_vector",
    "cats": "enc feature_segments sorted_idx",
    "enc": "offsets type utf8_bytes values",
    "trees": """base_weights categories categories_nodes categories_segments categories_sizes
        default_left id leaf_child_counts leaf_weights left_children loss_changes parents
        right_children split_conditions split_indices split_type sum_hessian tree_param""",
    "tree_param": "num_deleted num_feature num_nodes size_leaf_vector",
}
"""The fields that releases up to ``_LATEST_TESTED_VERSION`` write, by section."""
_LATEST_TESTED_VERSION = [3, 5]
_SORTED_QUANTILES_VERSION = [3, 4]
_MIN_EXPECTILE_SPACING = 1e-6
"""The minimum difference between consecutive expectiles."""
_UNSIGNED_BITS = {12: 16, 14: 32}
"""Levels of these types are stored as signed numbers of the same width."""
_RAW_BASE_SCORE_VERSION = [1, 3, 1]
"""From this release on, the base score of `binary:logitraw` is a margin and not a probability."""
_PARALLEL_TREES_HINT = (
    " A file of this release may not record `num_parallel_tree`, which is then assumed to be 1. If it was more, "
    "multiply `model_rounds` by it."
)


def read_xgboost(record: Any, rounds: int | None = None, *, use_best_iteration: bool = True) -> SourceModel:
    """Read the first ``rounds`` rounds of the XGBoost model in ``record``.

    Without ``rounds``, read up to `best_iteration` if ``use_best_iteration``, and otherwise all
    rounds.
    """
    root = Fields(record, "the model")
    version = root.get_integers("version", [1]).tolist()
    writer, is_newer = f"XGBoost {'.'.join(map(str, version[:3]))}", version[:2] > _LATEST_TESTED_VERSION
    read = partial(_read_learner, root, version, rounds, use_best_iteration=use_best_iteration)
    return read_versioned_model(read, writer, is_newer, root.find_unknown_fields(_KNOWN_FIELDS))


def _read_learner(root: Fields, version: list[int], rounds: int | None, *, use_best_iteration: bool) -> SourceModel:
    """Build a ``SourceModel`` from the `learner` section of ``root``, a file of release ``version``."""
    learner = root.get_object("learner")
    model_parameters = learner.get_object("learner_model_param")
    objective = learner.get_object("objective").get_string("name")
    if objective not in _LINKS:
        raise UnknownValueError("objective", objective)
    output_count = max(model_parameters.get_count("num_class", 0), model_parameters.get_count("num_target", 1), 1)
    check_output_count(output_count)
    booster, attributes = learner.get_object("gradient_booster"), learner.get_object("attributes", {})
    if (booster_name := booster.get_string("name")) not in ("gbtree", "dart"):
        raise NotExactError(f"The XGBoost booster {booster_name!r:.60} is not a tree booster.")
    model = (booster.get_object("gbtree") if "gbtree" in booster else booster).get_object("model")
    trees = _read_trees(booster, model)
    round_boundaries = _find_round_boundaries(trees, model, attributes, output_count)
    has_best_iteration = use_best_iteration and "best_iteration" in attributes
    best_rounds = attributes.get_count("best_iteration") + 1 if has_best_iteration else None
    rounds, notices = resolve_round_count(len(round_boundaries) - 1, best_rounds, rounds)
    trees = trees[: round_boundaries[rounds]]
    if notices and output_count == 1 and "iteration_indptr" not in model and "best_ntree_limit" not in attributes:
        notices = [replace(notice, message=notice.message + _PARALLEL_TREES_HINT) for notice in notices]
    inputs = _read_inputs(learner, model_parameters.get_count("num_feature"), trees)
    level_names = _read_level_names(model)
    require_valid(len(level_names) in (0, len(inputs)), "its categories do not match its features")
    intercepts = _compute_intercepts(model_parameters, objective, output_count, version)
    # Releases before 2.0 store the scikit-learn wrapper's settings and class labels.
    sklearn_settings = attributes.get_json_object("scikit_learn")
    ensembles = assemble_ensembles(trees, intercepts, len(inputs))
    if "missing" in sklearn_settings:
        sentinel = sklearn_settings.get_float("missing")
        ensembles = tuple(apply_missing_sentinel(ensemble, sentinel) for ensemble in ensembles)
    return SourceModel(
        "XGBoost",
        objective,
        _LINKS[objective],
        inputs,
        ensembles,
        _read_classes(sklearn_settings),
        tuple(notices),
        partial(_resolve_levels, level_names) if level_names else None,
        scoring=_build_scoring(objective, version, ensembles) if output_count > 1 else None,
        base_scores=tuple(intercepts.tolist()),
    )


def _build_scoring(objective: str, version: list[int], outputs: Sequence[Ensemble]) -> Scoring | None:
    """Return the ``Scoring`` that keeps several quantiles or expectiles from crossing, or None."""

    def predict_expectiles(x: Floats) -> Floats:
        increments = _MIN_EXPECTILE_SPACING + np.logaddexp(0, (margins := predict_ensembles(outputs, x))[:, 1:])
        return np.column_stack([margins[:, 0], increments]).cumsum(axis=1)

    if objective == "reg:quantileerror" and version >= _SORTED_QUANTILES_VERSION:
        return Scoring("XGBoost sorts the quantiles of each row.", lambda x: np.sort(predict_ensembles(outputs, x)))
    if objective == "reg:expectileerror":
        return Scoring("XGBoost builds each expectile on the one before.", predict_expectiles)
    return None


def _read_trees(booster: Fields, model: Fields) -> list[SourceTree]:
    records, outputs = model.get_objects("trees"), model.get_integers("tree_info").tolist()
    dart_weights = booster.get_floats("weight_drop", model.get_floats("weight_drop", [])).tolist()
    weights = dart_weights or [1.0] * len(records)
    require_valid(len(records) == len(outputs) == len(weights), "its tree counts are inconsistent")
    return list(map(_read_tree, records, outputs, weights, strict=True))


def _read_tree(tree: Fields, output: int, weight: float) -> SourceTree:
    """Convert ``tree`` to a ``SourceTree``, with its leaf values multiplied by ``weight``.

    A value goes left if it is below the threshold in float32. The listed levels go right.
    """
    left, right = tree.get_integers("left_children"), tree.get_integers("right_children")
    thresholds = tree.get_floats("split_conditions")
    leaf_vector_size = max(tree.get_object("tree_param", {}).get_count("size_leaf_vector", 1), 1)
    values = thresholds[:, None]
    if leaf_vector_size > 1:
        values = tree.get_floats("leaf_weights" if "leaf_weights" in tree else "base_weights")
        require_valid(len(values) and len(values) % leaf_vector_size == 0, "a leaf lacks some of its values")
        values = values.reshape(-1, leaf_vector_size)
        if "leaf_weights" in tree:
            require_valid(len(left) == len(right), "a tree has arrays of unequal size")
            check_output_count(leaf_vector_size)
            leaf_indices = np.where(left < 0, right, 0)
            require_valid(((leaf_indices >= 0) & (leaf_indices < len(values))).all(), "a leaf has no values")
            values = values[leaf_indices]
    with np.errstate(over="ignore", invalid="ignore"):
        values = weight * values.astype(np.float32).astype(float)
    features, missing_left = tree.get_integers("split_indices"), tree.get_floats("default_left") != 0
    edges = compute_float32_lt_edges(thresholds)
    return SourceTree(left, right, features, edges, missing_left, _read_categorical_splits(tree), values, output)


def _read_categorical_splits(tree: Fields) -> dict[int, Floats]:
    """Return the edges of each categorical split of ``tree``, by node."""
    codes, nodes, starts, sizes = (
        tree.get_integers(f"categories{part}", []) for part in ("", "_nodes", "_segments", "_sizes")
    )
    require_valid(len(nodes) == len(starts) == len(sizes), "a tree's category arrays are inconsistent")
    are_in_bounds = (starts >= 0) & (sizes >= 0) & (starts + sizes <= len(codes))
    require_valid(are_in_bounds.all() and sizes.sum() <= len(codes), "a split's categories do not exist")
    require_valid(((codes >= 0) & (codes < 2**24)).all(), "a category code is out of range")
    segments = zip(nodes.tolist(), starts, sizes, strict=True)
    codes_by_node = {node: codes[start : start + size] for node, start, size in segments}
    if not np.isin(split_types := tree.get_integers("split_type", []), (0, 1)).all():
        raise UnknownValueError("split_type", np.setdiff1d(split_types, (0, 1))[0])
    categorical_nodes = np.flatnonzero(split_types).tolist()
    return {node: build_level_edges(codes_by_node.get(node, []), left=False) for node in categorical_nodes}


def _find_round_boundaries(trees: list[SourceTree], model: Fields, attributes: Fields, output_count: int) -> Ints:
    """Return 0 and the tree count after each round. Older files store these only indirectly."""
    if "iteration_indptr" in model:
        boundaries = model.get_integers("iteration_indptr")
    else:
        parallel_tree_count = model.get_object("gbtree_model_param", {}).get_count("num_parallel_tree", 0)
        parallel_tree_count = parallel_tree_count or next((index for index, tree in enumerate(trees) if tree.output), 0)
        if not parallel_tree_count and "best_iteration" in attributes:
            rounds = attributes.get_count("best_iteration") + 1
            parallel_tree_count = attributes.get_count("best_ntree_limit", 0) // rounds
        boundaries = np.arange(0, len(trees) + 1, max(parallel_tree_count, 1) * output_count)
    covers_all_trees = len(boundaries) and boundaries[0] == 0 and boundaries[-1] == len(trees)
    require_valid(covers_all_trees and (np.diff(boundaries) >= 0).all(), "its round boundaries do not match its trees")
    return boundaries


def _compute_intercepts(model_parameters: Fields, objective: str, output_count: int, version: list[int]) -> Floats:
    """Return the base scores, which are stored as predictions, converted to margins by the link."""
    text = model_parameters.get_string("base_score").strip("[] ").replace(",", " ")
    base_scores = Fields({"base_score": text}, "learner_model_param").get_floats("base_score")
    require_valid(len(base_scores) in (1, output_count), "its base scores do not match its outputs")
    with np.errstate(all="ignore"):
        base_scores = np.resize(base_scores, output_count).astype(np.float32).astype(float)
        if objective == "reg:expectileerror":
            increments = (np.diff(base_scores) - _MIN_EXPECTILE_SPACING).clip(_MIN_EXPECTILE_SPACING)
            return np.append(base_scores[0], increments + np.log(-np.expm1(-increments)))
        # Releases before 1.0 stored the margin.
        is_margin = version < [1] or (objective == "binary:logitraw" and version >= _RAW_BASE_SCORE_VERSION)
        return base_scores if is_margin else apply_link(base_scores, _LINKS[objective])


def _read_inputs(learner: Fields, feature_count: int, trees: list[SourceTree]) -> tuple[ModelInput, ...]:
    """Return the inputs. One with a categorical split is categorical, even if the file omits its type."""
    check_input_count(feature_count)
    names, types = learner.get_strings("feature_names"), learner.get_strings("feature_types")
    require_valid({len(names), len(types)} <= {0, feature_count}, "its feature names do not match its feature count")
    if names == [f"f{index}" for index in range(feature_count)]:
        names = []
    categorical = {int(tree.features[node]) for tree in trees for node in tree.edges if node < len(tree.features)}
    categorical.update(index for index, feature_type in enumerate(types) if feature_type == "c")
    return tuple(ModelInput(names[index] if names else None, index in categorical) for index in range(feature_count))


def _read_classes(sklearn_settings: Fields) -> Levels | None:
    with suppress(InputError):
        return sklearn_settings.get_levels("classes_")
    return None


def _read_level_names(model: Fields) -> list[Levels | tuple[bytes, list[int]]]:
    """Return each feature's levels or, before XGBoost 3.5, their joined bytes and end offsets."""
    names: list[Any] = []
    for feature in model.get_object("cats").get_objects("enc") if "cats" in model else ():
        if "offsets" not in feature:
            bits = _UNSIGNED_BITS.get(feature.get_count("type", 0))
            codes = (feature.get_integers("values") % 2**bits).tolist() if bits else None
            names.append(tuple(codes or feature.get_levels("values")))
            continue
        field = "utf8_bytes" if "utf8_bytes" in feature else "values"
        ends, text = feature.get_integers("offsets"), feature.get_integers(field).astype(np.uint8)
        are_in_bounds = (np.diff(ends, prepend=0) >= 0).all() and (ends <= len(text)).all()
        require_valid(are_in_bounds, "the names of its categories are truncated")
        content, offsets = text.tobytes(), ends.tolist()
        if field == "utf8_bytes":
            names.append(_split_bytes(content, offsets))
        else:
            names.append((content, offsets) if len(offsets) > 1 else ())
    return names


def _resolve_levels(
    level_names: list[Any], _: Sequence[Column | None], columns: Sequence[Column | None]
) -> list[Levels | None]:
    """Return the levels of each feature, decoding joined names with the help of ``columns``."""
    return [
        _decode_level_names(entry[0], entry[1], column) if entry and isinstance(entry[0], bytes) else entry or None
        for entry, column in zip(level_names, columns, strict=True)
    ]


def _split_bytes(text: bytes, offsets: list[int]) -> tuple[str, ...]:
    return tuple(text[start:end].decode(errors="replace") for start, end in pairwise(offsets))


def _decode_level_names(text: bytes, offsets: list[int], column: Column | None) -> Levels:
    """Split ``text`` into level names at ``offsets``, which may count bytes or characters.

    For a pandas frame, XGBoost before 3.5 counts characters but stores that many bytes. Non-ASCII
    names then shift the later names and truncate the last. The levels of ``column`` determine which
    unit the file uses, and complete a truncated name if exactly one has its prefix and length.
    """
    by_bytes = _split_bytes(text, offsets)
    if text.isascii() or column is None:
        return by_bytes
    column_levels, decoded = list(map(str, column.levels)), text.decode(errors="ignore")
    known_names = {*column_levels, *map(str.strip, column_levels)}
    unmatched_names = known_names - {decoded[start:end] for start, end in pairwise(offsets) if end <= len(decoded)}
    by_characters = []
    for start, end in pairwise(offsets):
        prefix, candidates = decoded[start:end], unmatched_names if end > len(decoded) else set()
        completions = [name for name in candidates if len(name) == end - start and name.startswith(prefix)]
        if len(completions) > 1:
            return ()
        by_characters.append(completions[0] if completions else prefix.ljust(end - start, "?"))
        unmatched_names.difference_update(completions)
    return max(by_bytes, tuple(by_characters), key=lambda levels: len(known_names.intersection(levels)))

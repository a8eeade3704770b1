"""Reader for LightGBM models in its text format."""

import json
import re
from functools import partial

import numpy as np

from functree.core.arrays import Floats
from functree.core.links import Link
from functree.model_io.boosting_rounds import resolve_round_count
from functree.model_io.fields import Fields
from functree.model_io.format_versions import UnknownValueError, read_versioned_model
from functree.model_io.lightgbm.level_assignment import assign_level_lists
from functree.model_io.lightgbm.linear_trees import LinearTree, build_linear_scoring
from functree.model_io.source_model import Levels, ModelInput, SourceModel, make_damaged_error, require_valid
from functree.model_io.tree_assembly import (
    SourceTree,
    assemble_ensembles,
    build_level_edges,
    check_input_count,
    check_output_count,
    decode_bitset,
    route_range_as_missing,
)

_IDENTITY_OBJECTIVES = ("regression", "regression_l1", "huber", "fair", "quantile", "mape")
_LINKS: dict[str, Link] = {
    **dict.fromkeys((*_IDENTITY_OBJECTIVES, "lambdarank", "rank_xendcg"), "identity"),
    "binary": "logit",
    **dict.fromkeys(("cross_entropy", "xentropy"), "logit"),
    **dict.fromkeys(("cross_entropy_lambda", "xentlambda", "custom"), "unknown"),
    "multiclassova": "logit",
    "multiclass": "softmax",
    "poisson": "log",
    "gamma": "log",
    "tweedie": "log",
}
_KNOWN_FIELDS = {
    "the header": """tree version num_class num_tree_per_iteration label_index max_feature_idx
        objective average_output feature_names monotone_constraints feature_infos tree_sizes""",
    "the objective": "sigmoid num_class sqrt",
    "a tree": """num_leaves num_cat split_feature split_gain threshold decision_type left_child
        right_child leaf_value leaf_weight leaf_count internal_value internal_weight internal_count
        cat_boundaries cat_threshold is_linear leaf_const num_features leaf_features leaf_coeff
        shrinkage""",
}
"""The fields that releases from 2.0.10 write in the formats of ``_KNOWN_VERSIONS``, by section."""
_KNOWN_VERSIONS = ("v2", "v3", "v4")
_END_OF_TREES = re.compile(r"\n(?:end of trees|feature importances:)")
"""Releases before 2.2 write only the second marker."""
_ZERO_THRESHOLD = float(np.float32(1e-35))
_ZERO_INTERVAL = (np.nextafter(-_ZERO_THRESHOLD, -1), _ZERO_THRESHOLD)
"""LightGBM treats a value in this left-open interval as zero."""
_CATEGORICAL_MASK, _MISSING_LEFT_MASK = 1, 2
_MISSING_TYPE_NONE, _MISSING_TYPE_ZERO, _MISSING_TYPE_NAN = 0, 1, 2


def read_lightgbm(text: str, rounds: int | None = None) -> SourceModel:
    """Read the first ``rounds`` rounds of the LightGBM model in ``text``."""
    body, *footers = _END_OF_TREES.split(text.replace("\r\n", "\n"), maxsplit=1)
    require_valid(footers, "it is truncated, before `end of trees`")
    header_text, *blocks = re.split(r"\nTree=\d+\n", body + "\n")
    header, records = _parse_fields(header_text, "the header"), [_parse_fields(block, "a tree") for block in blocks]
    version = header.get_string("version", "v2")
    writer, is_newer = f"LightGBM's format {version!r:.20}", version not in _KNOWN_VERSIONS
    unknown_fields = [name for record in (header, *records) for name in record.find_unknown_fields(_KNOWN_FIELDS)]
    read = partial(_read_trees, header, records, footers[0], rounds)
    return read_versioned_model(read, writer, is_newer, list(dict.fromkeys(unknown_fields)))


def _read_trees(header: Fields, records: list[Fields], footer: str, rounds: int | None) -> SourceModel:
    """Build a ``SourceModel`` from the ``header``, the tree ``records`` and the ``footer``."""
    output_count = header.get_count("num_tree_per_iteration")
    check_output_count(output_count)
    tree_count = len(header.get_floats("tree_sizes")) if "tree_sizes" in header else len(records)
    require_valid(len(records) == tree_count and tree_count % output_count == 0, "its tree counts are inconsistent")
    rounds, _ = resolve_round_count(len(records) // output_count, None, rounds)
    objective, link, factor, unknown_fields = _read_objective(header)
    factor /= max(rounds, 1) if "average_output" in header else 1
    records = records[: rounds * output_count]
    trees = [_read_tree(record, index % output_count, factor) for index, record in enumerate(records)]
    inputs, level_lists = _read_inputs(header), _read_level_lists(footer)
    ensembles = assemble_ensembles(trees, np.zeros(output_count), len(inputs))
    feature_infos, version = header.get_string("feature_infos").split(" "), header.get_string("version", "v2")
    is_old_forest = version == "v2" and "average_output" in header and link != "identity"
    if is_old_forest and all((ensemble.values >= 0).all() for ensemble in ensembles):
        link = "unknown"  # Some releases of that format averaged predictions, and others margins.
    linear_trees = []
    if any(record.get_count("is_linear", 0) for record in records):
        pairs = zip(records, trees, strict=True)
        linear_trees = [LinearTree(record, tree, factor, len(inputs)) for record, tree in pairs]
    return SourceModel(
        "LightGBM",
        objective,
        link,
        inputs,
        ensembles,
        find_levels=partial(assign_level_lists, level_lists, feature_infos) if level_lists else None,
        unknown_fields=tuple(unknown_fields),
        scoring=build_linear_scoring(linear_trees, output_count) if linear_trees else None,
        required_inputs=frozenset(index for tree in linear_trees for index in tree.features.tolist()),
    )


def _parse_fields(block: str, name: str) -> Fields:
    """Parse the `key=value` lines of ``block``."""
    return Fields(dict(line.partition("=")[::2] for line in block.split("\n") if line), name)


def _read_objective(header: Fields) -> tuple[str, Link, float, list[str]]:
    """Return the objective, its link, its factor for the sum of the trees, and its unknown fields."""
    name, *tokens = header.get_string("objective", "custom").split() or ["custom"]
    options = Fields(dict(token.partition(":")[::2] for token in tokens), "the objective")
    factors = options.get_floats("sigmoid", [1.0])
    require_valid(len(factors) == 1, "its `sigmoid` is not a number")
    link = "unknown" if "sqrt" in options else _LINKS.get(name, "unknown")
    unknown_fields = options.find_unknown_fields(_KNOWN_FIELDS) + ([] if name in _LINKS else [f"objective={name}"])
    return name[:60], link, factors[0], unknown_fields


def _read_tree(tree: Fields, output: int, factor: float) -> SourceTree:
    """Convert ``tree`` to a ``SourceTree``.

    LightGBM indexes splits and leaves separately: a negative child -n is leaf n - 1.
    """
    leaf_values, thresholds = tree.get_floats("leaf_value"), tree.get_floats("threshold", [])
    left, right, features, decision_types = (
        tree.get_integers(key, []) for key in ("left_child", "right_child", "split_feature", "decision_type")
    )
    sizes = {len(leaf_values) - 1, *map(len, (thresholds, left, right, features, decision_types))}
    require_valid(len(sizes) == 1, "a tree has arrays of unequal size")
    require_valid((np.append(left, right) < len(left)).all(), "a tree points to a split that does not exist")
    if len(unknown_types := decision_types[(decision_types < 0) | (decision_types >> 2 > _MISSING_TYPE_NAN)]):
        raise UnknownValueError("decision_type", unknown_types[0])
    missing_types, is_categorical = decision_types >> 2 & 3, decision_types & _CATEGORICAL_MASK != 0
    missing_left = np.where(missing_types == _MISSING_TYPE_NONE, thresholds >= 0, decision_types & _MISSING_LEFT_MASK)
    missing_left = (missing_left != 0) & ~is_categorical
    edges = _read_categorical_splits(tree, {int(node): thresholds[node] for node in np.flatnonzero(is_categorical)})
    for node in np.flatnonzero((missing_types == _MISSING_TYPE_ZERO) & ~is_categorical).tolist():
        edges[node] = route_range_as_missing(thresholds[node : node + 1], missing_left[node], *_ZERO_INTERVAL)
    left, right = (np.where(children < 0, len(left) + ~children, children) for children in (left, right))
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.append(np.zeros(len(left)), factor * leaf_values)[:, None]
    leaf_padding = np.full(len(leaf_values), -1)
    left, right, features = (np.append(array, leaf_padding) for array in (left, right, features))
    thresholds, missing_left = np.append(thresholds, leaf_padding), np.append(missing_left, leaf_padding > 0)
    return SourceTree(left, right, features, thresholds, missing_left, edges, values, output)


def _read_categorical_splits(tree: Fields, bitset_indices: dict[int, float]) -> dict[int, Floats]:
    """Return the edges of each categorical split in ``bitset_indices``, by node.

    Levels in a split's bitset go left. Other levels and missing values go right.
    """
    if not bitset_indices:
        return {}
    boundaries, words = tree.get_integers("cat_boundaries"), tree.get_integers("cat_threshold")
    are_in_bounds = (np.diff(boundaries, prepend=0) >= 0).all() and (boundaries <= len(words)).all()
    are_distinct = len(set(bitset_indices.values())) == len(bitset_indices)
    require_valid(are_in_bounds and are_distinct, "a tree's category arrays are inconsistent")
    edges = {}
    for node, bitset_index in bitset_indices.items():
        require_valid(0 <= bitset_index < len(boundaries) - 1, "a split's categories do not exist")
        bitset = words[boundaries[int(bitset_index)] : boundaries[int(bitset_index) + 1]]
        edges[node] = build_level_edges(decode_bitset(bitset), left=True)
    return edges


def _read_inputs(header: Fields) -> tuple[ModelInput, ...]:
    """Return the inputs in ``header``, which lists a numeric range in brackets, or else codes."""
    feature_count = header.get_count("max_feature_idx") + 1
    check_input_count(feature_count)
    names, feature_infos = (header.get_string(key).split(" ") for key in ("feature_names", "feature_infos"))
    require_valid(len(names) == len(feature_infos) == feature_count, "its feature names do not match its feature count")
    is_unnamed = names == [f"Column_{n}" for n in range(feature_count)]
    return tuple(
        ModelInput(None if is_unnamed else name, feature_info[:1] != "[" and feature_info != "none", unseen=np.nan)
        for name, feature_info in zip(names, feature_infos, strict=True)
    )


def _read_level_lists(footer: str) -> list[Levels]:
    """Return the categories of each categorical pandas column in ``footer``, in column order."""
    _, separator, line = footer.rpartition("\npandas_categorical:")
    try:
        level_lists = json.loads(line) if separator else None
    except ValueError, RecursionError:
        raise make_damaged_error("its `pandas_categorical` is not JSON") from None
    require_valid(level_lists is None or isinstance(level_lists, list), "its `pandas_categorical` is not a list")
    return [Fields({"levels": levels}, "pandas_categorical").get_levels("levels") for levels in level_lists or ()]

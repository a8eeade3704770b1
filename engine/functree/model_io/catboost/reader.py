"""Reader for CatBoost models in the layout of its JSON export."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import InputError, Notice
from functree.core.links import Link
from functree.ensembles.conditions import Conditions
from functree.model_io.boosting_rounds import resolve_round_count
from functree.model_io.catboost.splits import Split, read_splits
from functree.model_io.catboost.tree_expansion import (
    MAX_EXPANDED_LEAVES,
    ExpansionTooLargeError,
    ObliviousTree,
    TreeExpander,
    get_split_inputs,
    predict_oblivious_trees,
)
from functree.model_io.catboost.vocabulary import Vocabulary
from functree.model_io.fields import Fields
from functree.model_io.format_versions import parse_version, read_versioned_model
from functree.model_io.source_model import Levels, ModelInput, NotExactError, Scoring, SourceModel, require_valid
from functree.model_io.tree_assembly import (
    SourceTree,
    are_bounded,
    assemble_ensembles,
    build_scored_outputs,
    check_input_count,
    check_output_count,
    make_empty_ensemble,
)

_OBJECTIVES: dict[Link, str] = {
    "identity": """RMSE RMSPE MAE MAPE Quantile MultiQuantile Expectile Huber Lq LogCosh MultiRMSE
        MultiRMSEWithMissingValues QueryRMSE GroupQuantile QuerySoftMax PairLogit PairLogitPairwise
        YetiRank YetiRankPairwise LambdaMart StochasticFilter StochasticRank""",
    "logit": "Logloss CrossEntropy Focal MultiLogloss MultiCrossEntropy MultiClassOneVsAll",
    "log": "Poisson Tweedie",
    "softmax": "MultiClass",
}
_LINKS = {name: link for link, names in _OBJECTIVES.items() for name in names.split()}
_KNOWN_FIELDS = {
    "the model": "model_info features_info oblivious_trees trees ctr_data scale_and_bias",
    "features_info": "float_features categorical_features ctrs cat_features_hash text_features",
    "float_features": """borders feature_id feature_index flat_feature_index has_nans
        nan_value_treatment""",
    "categorical_features": "feature_id feature_index flat_feature_index string_values values",
    "ctrs": """borders ctr_type elements identifier prior_denomerator prior_numerator scale shift
        target_border_idx""",
    "oblivious_trees": "leaf_values leaf_weights splits",
    "trees": "left right split value weight",
}
"""The fields that releases up to ``_LATEST_TESTED_VERSION`` write, by section."""
_LATEST_TESTED_VERSION = [1, 2]
_TOO_LARGE_REASON = (
    "Some of the CatBoost model's splits depend on several columns at once, and over single "
    f"columns its trees would have more than {MAX_EXPANDED_LEAVES:,} leaves. One that is trained "
    "with `max_ctr_complexity=1` has no such splits."
)


def read_catboost(record: Any, rounds: int | None = None) -> SourceModel:
    """Read the first ``rounds`` trees of the CatBoost model in ``record``.

    With categorical features, the trees are built later, by ``SourceModel.build_for_levels``.
    """
    root = Fields(record, "the model")
    build_info = root.get_object("model_info", {}).get_string("catboost_version_info", "")
    version = match[1] if (match := re.search(r"tags/v([\d.]{1,20})", build_info)) else ""
    writer = f"CatBoost {version or 'of an unknown version'}"
    is_newer, unknown_fields = parse_version(version) > _LATEST_TESTED_VERSION, root.find_unknown_fields(_KNOWN_FIELDS)
    return read_versioned_model(partial(_read_model, root, rounds), writer, is_newer, unknown_fields)


@np.errstate(all="ignore")
def _read_model(root: Fields, rounds: int | None) -> SourceModel:
    """Validate the first ``rounds`` trees in ``root`` and return them as a ``SourceModel``."""
    model_info, features = root.get_object("model_info", {}), root.get_object("features_info")
    objective = model_info.get_json_object("params").get_object("loss_function", {}).get_string("type", "custom")[:60]
    inputs, splits = _read_inputs(features), read_splits(root)
    scale_and_bias = root.get_raw("scale_and_bias", [1, [0]])
    require_valid(isinstance(scale_and_bias, list) and len(scale_and_bias) == 2, "its `scale_and_bias` is not a pair")
    biases = scale_and_bias[1] if isinstance(scale_and_bias[1], list | np.ndarray) else scale_and_bias[1:]
    scale_fields = Fields({"scale": scale_and_bias[0], "bias": biases}, "scale_and_bias")
    scale, biases = scale_fields.get_float("scale"), scale_fields.get_floats("bias")
    is_oblivious = "oblivious_trees" in root
    records = root.get_objects("oblivious_trees" if is_oblivious else "trees")
    require_valid(records, "it has no trees")
    records = records[: resolve_round_count(len(records), None, rounds)[0]]
    read_tree = _read_oblivious_tree if is_oblivious else _read_asymmetric_tree
    trees: list[Any] = [read_tree(record, scale) for record in records]
    check_output_count(output_count := trees[0].values.shape[1])
    require_valid(len(biases) in (0, 1, output_count), "its biases do not match its outputs")
    intercepts = np.resize(biases, output_count)
    are_valid = (item.values.shape[1] == output_count and are_bounded(item.values) for item in trees)
    require_valid(all(are_valid) and are_bounded(intercepts), "a leaf's value is not finite")
    split_indices = {j for tree in trees for j in (tree.splits if is_oblivious else tree.features[tree.left >= 0])}
    require_valid(max(split_indices, default=-1) < len(splits), "a tree refers to a split that does not exist")
    required_inputs = frozenset(position for index in split_indices for position in get_split_inputs(splits[index]))
    link, outputs = _LINKS.get(objective, "unknown"), (make_empty_ensemble(),) * output_count
    classes = _read_classes(model_info)
    source = SourceModel("CatBoost", objective, link, inputs, outputs, classes, required_inputs=required_inputs)
    vocabulary = Vocabulary(splits, features)
    build_for_levels = partial(_build_for_levels, source, trees, intercepts, splits, vocabulary)
    if not any(item.categorical for item in inputs):
        return build_for_levels([None] * len(inputs), [""] * len(inputs))
    return replace(source, find_levels=partial(vocabulary.find_levels, inputs), build_for_levels=build_for_levels)


def _build_for_levels(
    source: SourceModel,
    trees: list[Any],
    intercepts: Floats,
    splits: list[Split],
    vocabulary: Vocabulary,
    levels: Sequence[Levels | None],
    names: Sequence[str | None],
) -> SourceModel:
    """Return ``source`` with trees over single columns, given each input's ``levels``.

    If those trees would be too large, the result has a ``scoring`` instead.
    """
    categorical_indices = [index for index, item in enumerate(source.inputs) if item.categorical]
    hashes = {index: vocabulary.compute_hashes(index, levels[index] or ()) for index in categorical_indices}
    notices: list[Notice] = []
    for index in sorted(source.required_inputs.intersection(hashes)):
        notices += vocabulary.iter_notices(index, levels[index] or (), names[index] or "")
    source = replace(source, notices=tuple(notices))
    expander = TreeExpander(splits, hashes)
    if isinstance(trees[0], SourceTree):
        column_trees = [_resolve_tree_splits(tree, splits, expander) for tree in trees]
        return replace(source, outputs=assemble_ensembles(column_trees, intercepts, len(source.inputs)))
    try:
        return replace(source, outputs=expander.build_ensembles(trees, intercepts))
    except ExpansionTooLargeError:
        scoring = Scoring(_TOO_LARGE_REASON, lambda x: intercepts + predict_oblivious_trees(trees, splits, hashes, x))
        numeric_splits = {j for tree in trees for j in tree.splits if splits[j].elements[0].edge is not None}
        single_column_splits = (index for index in numeric_splits if len(get_split_inputs(splits[index])) == 1)
        conditions = Conditions.from_iterable(map(expander.get_condition, single_column_splits))
        return replace(source, outputs=build_scored_outputs(len(intercepts), [conditions]), scoring=scoring)


def _read_classes(model_info: Fields) -> Levels | None:
    for name in ("class_params", "multiclass_params"):
        with suppress(InputError):
            return model_info.get_json_object(name).get_levels("class_names") or None
    return None


def _read_inputs(features: Fields) -> tuple[ModelInput, ...]:
    """Return the model's inputs. An unnamed feature is stored with its index or an empty name."""
    sections = ("float_features", "categorical_features", "text_features")
    entries = [
        (entry.get_count("flat_feature_index"), entry.get_string("feature_id", ""), section == sections[1])
        for section in sections
        for entry in features.get_objects(section, [])
    ]
    entries.sort()
    check_input_count(len(entries))
    require_valid(
        [entry[0] for entry in entries] == list(range(len(entries))), "its feature indices are not consecutive"
    )
    is_named = all(name for _, name, _ in entries) and any(name != str(index) for index, name, _ in entries)
    return tuple(ModelInput(name if is_named else None, is_categorical) for _, name, is_categorical in entries)


def _read_oblivious_tree(tree: Fields, scale: float) -> ObliviousTree:
    splits = [split.get_count("split_index") for split in tree.get_objects("splits", [])]
    values, leaf_count = scale * tree.get_floats("leaf_values"), 2 ** min(len(splits), 31)
    require_valid(len(values) and len(values) % leaf_count == 0, "a leaf lacks some of its values")
    return ObliviousTree(splits, values.reshape(leaf_count, -1))


def _read_asymmetric_tree(root: Fields, scale: float) -> SourceTree:
    """Read the tree at ``root``. The ``features`` of the result hold split indices."""
    nodes, links, leaves = [root], [], {}
    for node_index, node in enumerate(nodes):
        if "split" in node:
            links.append((len(nodes), len(nodes) + 1, node.get_object("split").get_count("split_index")))
            nodes += [node.get_object("left"), node.get_object("right")]
        else:
            links.append((-1, -1, -1))
            is_list = isinstance(node.get_raw("value"), list | np.ndarray)
            leaves[node_index] = node.get_floats("value") if is_list else np.array([node.get_float("value")])
    require_valid(len(widths := set(map(len, leaves.values()))) == 1, "a leaf lacks some of its values")
    values = np.zeros((len(nodes), *widths))
    values[list(leaves)] = scale * np.array(list(leaves.values()))
    left, right, splits = np.array(links).T
    return SourceTree(left, right, splits, np.zeros(len(nodes)), left > 0, {}, values)


def _resolve_tree_splits(tree: SourceTree, splits: list[Split], expander: TreeExpander) -> SourceTree:
    """Replace the split indices in ``tree`` with conditions on single columns."""
    features, missing_left, edges = tree.features.copy(), tree.missing_left.copy(), {}
    for node in np.flatnonzero(tree.left >= 0).tolist():
        if len(get_split_inputs(splits[split_index := int(tree.features[node])])) > 1:
            raise NotExactError("A split of an asymmetric CatBoost tree reads several columns.")
        features[node], edges[node], missing_left[node] = expander.get_condition(split_index)
    return tree._replace(features=features, missing_left=missing_left, edges=edges)

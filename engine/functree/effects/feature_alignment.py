"""Align two models to the same features and levels, so that both accept one matrix."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import InputError
from functree.core.features import Feature
from functree.core.model import Function, Model, Subtraction
from functree.core.names import format_list, quote_text
from functree.core.tree import UNSEEN, FunctionTree, Node
from functree.ensembles.conditions import Conditions
from functree.ensembles.ensemble import Ensemble


def check_comparable(base: Model, candidate: Model) -> None:
    """Reject models whose effects have different units. A single output may have any name."""
    if base.scale != candidate.scale:
        raise InputError(
            f"The base is on the {base.scale} scale and the candidate on the {candidate.scale} "
            "scale, so their effects cannot be subtracted. Fit both with the same `scale`."
        )
    both_single = len(base.trees) == len(candidate.trees) == 1
    if not both_single and set(base.trees) != set(candidate.trees):
        raise InputError(
            f"The base has the outputs {format_list(base.trees)} and the candidate "
            f"{format_list(candidate.trees)}. Both need the same `classes`."
        )


def merge_model_features(base: Model, candidate: Model) -> list[Feature]:
    """Return the union of both models' features and levels, those of ``base`` first."""
    merged = {feature.name: feature for feature in base.features}
    for feature in candidate.features:
        base_feature = merged.get(feature.name)
        if base_feature is None or (base_feature.type != feature.type and _is_empty_column(base_feature, base)):
            merged[feature.name] = feature
        elif base_feature.type == feature.type or not _is_empty_column(feature, candidate):
            merged[feature.name] = _merge_feature(base_feature, feature)
    if len(merged) == len(base.features) + len(candidate.features):
        raise InputError(
            "The models share no feature: the base has "
            f"{format_list(f.name for f in base.features)} and the candidate "
            f"{format_list(f.name for f in candidate.features)}."
        )
    return list(merged.values())


def _is_empty_column(feature: Feature, model: Model) -> bool:
    """Return True if ``feature`` is numeric, has missing values and is unused by ``model``.

    That is how an entirely missing column is read, whatever its real type.
    """
    is_nullable_numeric = feature.type == "numeric" and feature.has_missing
    return is_nullable_numeric and feature.name not in get_used_features(model)


def find_shared_features(base: Model, candidate: Model) -> list[Feature]:
    """Return the merged features that both models have with compatible types and levels."""
    candidate_features, shared = {feature.name: feature for feature in candidate.features}, []
    for feature in base.features:
        with suppress(KeyError, InputError):
            shared.append(_merge_feature(feature, candidate_features[feature.name]))
    return shared


def get_used_features(model: Model) -> set[str]:
    return {model.features[j].name for function in model.trees.values() for j in _get_used_columns(function)}


def _get_used_columns(function: Function) -> Iterable[int]:
    if isinstance(function, FunctionTree):
        return (node.feature for node in function.nodes)
    if isinstance(function, Ensemble):
        return function.columns
    return (*_get_used_columns(function.candidate), *_get_used_columns(function.base))


def align_model(model: Model, features: Sequence[Feature]) -> Model:
    """Return ``model`` as a function of ``features``. A level that it lacks remains unseen."""
    columns = {feature.name: column for column, feature in enumerate(features)}
    level_codes = {
        model_feature.name: _map_level_codes(features[columns[model_feature.name]], model_feature)
        for model_feature in model.features
        if model_feature.name in columns and model_feature.type == "categorical"
    }

    def align_node(node: Node) -> Node:
        name, function = model.features[node.feature].name, node.function
        if name in level_codes:
            function = replace(function, values=function(level_codes[name]))
        return Node(node.parent, columns[name], function)

    def align_conditions(column: int, conditions: Conditions) -> Conditions:
        name = model.features[column].name
        if name not in level_codes:
            return conditions.with_feature(columns[name])
        return conditions.map_to_levels(columns[name], np.append([np.nan, UNSEEN], level_codes[name]), name)

    def align_function(function: Function) -> Function:
        if isinstance(function, Subtraction):
            return Subtraction(align_function(function.candidate), align_function(function.base))
        if isinstance(function, Ensemble):
            return function.map_conditions(align_conditions)
        return replace(function, nodes=tuple(map(align_node, function.nodes)))

    trees = {name: align_function(function) for name, function in model.trees.items()}
    return replace(model, features=tuple(features), trees=trees)


def align_rows(x: Floats, source_features: Sequence[Feature], features: Sequence[Feature]) -> Floats:
    """Re-encode ``x`` from ``source_features`` to ``features``. An absent feature becomes missing."""
    columns = {feature.name: column for column, feature in enumerate(source_features)}
    aligned = np.full((len(x), len(features)), np.nan, order="F")
    for target, feature in enumerate(features):
        source = columns.get(feature.name)
        if source is None or (source_features[source].type == "numeric") != (feature.type == "numeric"):
            continue
        column = aligned[:, target]
        column[:] = x[:, source]
        if feature.type == "categorical":
            is_known = column >= 0
            column[is_known] = _map_level_codes(source_features[source], feature)[column[is_known].astype(np.intp)]
    return aligned


def _map_level_codes(feature: Feature, target_feature: Feature) -> Floats:
    """Return the code of each level of ``feature`` in ``target_feature``."""
    positions = (target_feature.find_level_index(level) for level in feature.levels)
    return np.array([UNSEEN if position is None else position for position in positions], float)


def _merge_feature(base: Feature, candidate: Feature) -> Feature:
    """Return a feature with the levels of both sides. Raise ``InputError`` if their types or levels
    are incompatible.
    """
    types = {base.type, candidate.type}
    if len(types) > 1 and types != {"date", "datetime"}:
        raise InputError(
            f"The feature {quote_text(base.name)} is {base.type} in the base and {candidate.type} "
            "in the candidate. Fit both with the same types, for example by listing it in `categorical`."
        )
    new_levels = tuple(level for level in candidate.levels if base.find_level_index(level) is None)
    if base.levels and new_levels and len(new_levels) == len(candidate.levels):
        raise InputError(
            f"The feature {quote_text(base.name)} has the levels "
            f"{format_list(map(str, base.levels))} in the base and "
            f"{format_list(map(str, new_levels))} in the candidate. They share none; spell them "
            "the same way in both."
        )
    return Feature(
        base.name,
        base.type if len(types) == 1 else "datetime",
        base.levels + new_levels,
        integer=base.integer and candidate.integer,
        has_missing=base.has_missing or candidate.has_missing,
        ordered=base.ordered and not new_levels,
    )

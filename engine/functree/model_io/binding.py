"""Binding of a model's inputs to a table's columns, and alignment of its trees to those features."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import InputError, Notice
from functree.core.features import format_level
from functree.core.model import Function, Model
from functree.core.names import format_list
from functree.ensembles.conditions import Conditions, check_edge_count
from functree.model_io.column_matching import MatchedColumn, match_column_values, resolve_input_columns
from functree.model_io.exact_function_trees import (
    IDENTITY,
    align_function_tree,
    convert_to_function_trees,
    record_rejected_values,
)
from functree.model_io.level_matching import find_absent_levels
from functree.model_io.source_model import Levels, Scoring, SourceModel, make_mismatch_error
from functree.preprocessing.columns import Column, stack_columns, to_columns
from functree.preprocessing.one_hot import choose_groups, merge_groups
from functree.preprocessing.predictions import DEFAULT_OUTCOME_NAME
from functree.preprocessing.roles import filter_one_hot_groups, match_columns
from functree.preprocessing.row_encoding import check_accepted_values
from functree.runtime.threads import parallel_map
from functree.schemas.requests import ExplainRequest
from functree.tables.category_matching import rematch_categories, restore_original_text
from functree.tables.table import Table
from functree_common.predictions import find_class_indices


@dataclass(frozen=True, eq=False)
class MatchedModel:
    """A model aligned to a table's features, with the table's rows in the model's level spellings.

    ``inputs`` holds the column for each source input, or None. ``positive_classes`` holds the
    outputs to explain, which may be a subset of the model's. ``scoring`` is the source's scoring
    function, adapted to the features.
    """

    source: SourceModel
    model: Model
    table: Table
    x: Floats
    inputs: list[Column | None]
    positive_classes: dict[str, str | None]
    notices: list[Notice]
    scoring: Scoring | None = None

    def predict_margins(self, x: Floats, threads: int = 1) -> Floats:
        """Return the margins for ``x``, with one column per model output, explained or not."""
        return self.scoring.predict_margins(x) if self.scoring else predict_model_margins(self.model, x, threads)

    @property
    def columns(self) -> list[str]:
        return [column.name for column in self.inputs if column]

    @property
    def explained_model(self) -> Model:
        """The model restricted to the outputs in ``positive_classes``."""
        trees = self.model.trees
        return replace(self.model, trees={name: trees[name] for name in self.positive_classes})


def predict_model_margins(model: Model, x: Floats, threads: int = 1) -> Floats:
    """Return the margins of ``model`` for ``x``, with one column per output."""

    def predict_chunk(rows: Floats) -> Floats:
        return np.column_stack([function.predict(rows) for function in model.trees.values()])

    return np.vstack(list(parallel_map(predict_chunk, np.array_split(x, threads), threads)))


def bind_model(source: SourceModel, table: Table, request: ExplainRequest) -> MatchedModel:
    """Match the inputs of ``source`` to the columns of ``table``, and align its trees to them."""
    if polynomial := source.polynomial:
        source = convert_to_function_trees(source, polynomial, {j: (j, IDENTITY) for j in polynomial.columns})
    names, notices = resolve_input_columns(source, table, request)
    present_names = [name for name in names if name is not None]
    levels = resolve_input_levels(source, names, table, request)
    source = source.apply_levels(levels, names)
    table = rematch_categories(table, {n: [item] for n, item in zip(names, levels, strict=True) if n and item})
    code_columns = match_columns(table, request.categorical, "categorical")
    columns = dict(zip(present_names, to_columns(table, present_names, code_columns), strict=True))
    matched = {
        name: match_column_values(source, n, columns[name], levels[n], name in code_columns)
        for n, name in enumerate(names)
        if name is not None
    }
    notices += [notice for item in matched.values() for notice in item.notices]
    matched = {name: item for name, item in matched.items() if item.is_input}
    if not matched:
        raise make_mismatch_error("No column of the table is an input of the model.")
    input_feature_columns = [matched[name].column for name in table.frame.columns if name in matched]
    groups, group_notices = choose_groups(input_feature_columns, filter_one_hot_groups(table, request.one_hot, matched))
    merged_columns = merge_groups(input_feature_columns, groups)
    feature_mappings = _map_columns_to_features(merged_columns, matched)

    def align_conditions(position: int, conditions: Conditions) -> Conditions:
        """Return the ``conditions`` on input ``position`` as conditions on the matched feature."""
        feature, values = feature_mappings[name := names[position] or ""]
        if values is None:
            return conditions.with_feature(feature)
        return conditions.map_to_levels(feature, values, name)

    def build_input_matrix(x: Floats) -> Floats:
        """Convert the feature matrix ``x`` to the input matrix of the source model."""
        inputs = np.zeros((len(x), len(names)))
        for position in source.used_inputs:
            feature, values = feature_mappings[names[position] or ""]
            feature_values = x[:, feature]
            if values is not None:
                feature_values = values[np.nan_to_num(feature_values, nan=-2).astype(int) + 2]
            inputs[:, position] = feature_values
        return inputs

    classes, selected_outputs = _select_outputs(source, request.classes)
    trees = {name: item.map_conditions(align_conditions) for name, item in zip(classes, source.outputs, strict=True)}
    for output_conditions in (item.conditions for item in trees.values()):
        edge_counts = np.bincount(output_conditions.features, output_conditions.edge_counts, len(merged_columns))
        check_edge_count(len(output_conditions.edges), merged_columns[edge_counts.argmax()].name)
    features = tuple(column.to_feature() for column in merged_columns)
    x = stack_columns([column.values for column in merged_columns])
    functions: Mapping[str, Function] = trees
    if source.function_trees:
        aligned_trees = (
            align_function_tree(tree, lambda j: feature_mappings[names[j] or ""]) for tree in source.function_trees
        )
        functions, features = record_rejected_values(dict(zip(classes, aligned_trees, strict=True)), features, x)
        check_accepted_values(features, x)
    return MatchedModel(
        source,
        Model(features, functions, source.scale, source.calibration),
        table,
        x,
        [columns.get(name or "") for name in names],
        {name: classes[name] for name in selected_outputs},
        [*source.notices, *notices, *group_notices],
        source.scoring and source.scoring.compose_input(build_input_matrix, len(names)),
    )


def resolve_input_levels(
    source: SourceModel, names: Sequence[str | None], table: Table, request: ExplainRequest
) -> list[Levels | None]:
    """Return each input's levels in code order. ``request.model_levels`` overrides the file's."""
    option = request.model_levels or {}
    requested_levels = dict(zip(match_columns(table, option, "model_levels"), option.values(), strict=True))
    if unmatched_names := [name for name in requested_levels if name not in names]:
        raise make_mismatch_error(f"model_levels: {format_list(unmatched_names)} is not an input of the model.")
    duplicate_names = [name for name, item in requested_levels.items() if len(set(map(format_level, item))) < len(item)]
    if duplicate_names:
        raise make_mismatch_error(f"model_levels: a level of {format_list(duplicate_names)} is listed twice.")
    levels, present_names = [item.levels for item in source.inputs], list(filter(None, names))

    def get_input_columns(table: Table) -> list[Column | None]:
        column_iterator = iter(to_columns(table, present_names))
        return [None if name is None else next(column_iterator) for name in names]

    try:
        if source.find_levels:
            levels = list(source.find_levels(get_input_columns(table), get_input_columns(restore_original_text(table))))
    except InputError:
        if not requested_levels or source.build_for_levels:
            raise
    for index, name in enumerate(names):
        if name in requested_levels:
            # Hashed levels are unordered, so the requested levels only add names.
            hashed_levels = (levels[index] or ()) if source.build_for_levels else ()
            levels[index] = (*requested_levels[name], *find_absent_levels(hashed_levels, requested_levels[name]))
    return levels


FeatureMapping = tuple[int, Floats | None]
"""A column's feature index and, for a categorical feature, the model's input for each code."""


def _map_columns_to_features(
    merged_columns: Sequence[Column], matched: Mapping[str, MatchedColumn]
) -> dict[str, FeatureMapping]:
    """Return the ``FeatureMapping`` of each column in ``matched``, by column name."""
    feature_mappings: dict[str, FeatureMapping] = {}
    for feature, column in enumerate(merged_columns):
        if not column.indicators:
            feature_mappings[column.name] = feature, matched[column.name].values
        for level, name in enumerate(column.indicators):
            flags = np.arange(-1, len(column.levels)) == level
            unset_value, set_value = matched[name].get_indicator_values()
            feature_mappings[name] = (feature, np.append(np.nan, np.where(flags, set_value, unset_value)))
    return feature_mappings


def _select_outputs(
    source: SourceModel, requested_classes: Sequence[object] | None
) -> tuple[dict[str, str | None], list[str]]:
    """Return all outputs, and the names of those to explain.

    ``requested_classes`` either names all outputs or selects some of them.
    """
    default_outputs = _map_outputs_to_classes(source, None)
    if indices := find_class_indices(list(default_outputs), [format_level(label) for label in requested_classes or ()]):
        return default_outputs, [list(default_outputs)[index] for index in indices]
    named_outputs = _map_outputs_to_classes(source, requested_classes)
    return named_outputs, list(named_outputs)


def _map_outputs_to_classes(source: SourceModel, requested_classes: Sequence[object] | None) -> dict[str, str | None]:
    """Map each output's name to its class, or to None. Unnamed outputs are numbered."""
    output_count = len(source.outputs)
    valid_label_counts = (1, 2) if output_count == 1 else (output_count,)
    labels = [format_level(label) for label in requested_classes or source.classes or ()]
    if len(set(labels)) != len(labels) or len(labels) not in valid_label_counts:
        if requested_classes:
            raise make_mismatch_error(
                f"The model has {output_count} output(s), which need {valid_label_counts[-1]} distinct names in "
                f"`classes`, or a subset of the model's class labels, but `classes` is {format_list(labels)}."
            )
        labels = []
    if output_count == 1:
        return {DEFAULT_OUTCOME_NAME: labels[-1] if labels else None}
    are_classes = bool(labels) or source.scale == "logit"
    return {name: name if are_classes else None for name in labels or map(str, range(output_count))}

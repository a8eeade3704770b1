"""The file format of ``export_model``: a model over raw columns, as JSON that holds only data."""

import json
from dataclasses import asdict, replace
from typing import Any, cast, get_args

import numpy as np

from functree.core.errors import InputError
from functree.core.features import Feature
from functree.core.formats import FORMAT_VERSION
from functree.core.links import IsotonicLink, Link
from functree.core.tree import MAX_PATH_FEATURES, FunctionTree, Node, NodeFunction, can_extrapolate
from functree.model_io.binding import MatchedModel
from functree.model_io.exact_function_trees import MAX_PRODUCT_NODES
from functree.model_io.fields import Fields
from functree.model_io.source_model import ModelInput, SourceModel, make_damaged_error, require_valid
from functree.model_io.tree_assembly import (
    are_bounded,
    check_input_count,
    check_node_count,
    check_output_count,
    make_empty_ensemble,
)
from functree.serialization.ensembles import deserialize_ensemble

EXPORT_FORMAT = "functree-ensemble"
_KNOWN_FIELDS = {
    "the model": """format format_version kind objective link classes opaque_steps base_scores
        inputs outputs calibration""",
    "inputs": "name levels scaling",
    "outputs": "format_version intercept nodes values features edge_counts edges missing_left function_nodes",
}
_LINEAR_FORMAT_VERSION = 2
"""The version of an export whose outputs are function trees."""


def serialize_export(source: SourceModel, matched: MatchedModel, *, has_names: bool) -> bytes:
    """Serialize ``matched``, which is ``source`` bound to a table.

    Input names are written only if the table ``has_names`` for its columns.
    """
    model, pairs = matched.model, zip(matched.inputs, source.inputs, strict=True)
    scalings = {column.name: {"scaling": item.scaling} for column, item in pairs if column and item.scaling}
    if source.function_trees:
        outputs = [_serialize_function_tree(tree, model.features) for tree in model.function_trees.values()]
    else:
        outputs = [output["ensemble"] for output in model.to_dict()["outputs"]]
    record = {
        "format": EXPORT_FORMAT,
        "format_version": _LINEAR_FORMAT_VERSION if source.function_trees else FORMAT_VERSION,
        "kind": source.kind,
        "objective": source.objective,
        "link": str(source.link),
        **({"calibration": asdict(source.calibration)} if source.calibration else {}),
        "classes": source.classes,
        "opaque_steps": source.opaque_steps or None,
        "base_scores": source.base_scores or None,
        "inputs": [_serialize_input(feature, has_names) | scalings.get(feature.name, {}) for feature in model.features],
        "outputs": outputs,
    }
    return json.dumps(record, allow_nan=False).encode()


def _serialize_input(feature: Feature, has_name: bool) -> dict[str, Any]:
    levels = feature.levels if feature.type == "categorical" else None
    return {"name": feature.name if has_name else None, "levels": levels}


def _serialize_function_tree(tree: FunctionTree, features: tuple[Feature, ...]) -> dict[str, Any]:
    """Serialize ``tree``. The value for an input that the model rejects is null."""
    nodes = [
        {"parent": node.parent, "feature": node.feature}
        | node.function.to_dict()
        | ({"missing": None} if features[node.feature].rejects_missing else {})
        | ({"neutral": None} if features[node.feature].rejects_unseen else {})
        for node in tree.nodes
    ]
    return {"intercept": tree.intercept, "function_nodes": nodes}


def read_export(record: dict[str, Any]) -> SourceModel:
    """Validate the exported ``record`` and return it as a ``SourceModel``."""
    if (version := record.get("format_version")) not in (FORMAT_VERSION, _LINEAR_FORMAT_VERSION):
        message = f"The model file has format_version {version!r:.20}; this release reads 1 and 2."
        raise InputError(message, "unreadable_model")
    root = Fields(record, "the model")
    inputs, link = tuple(map(_read_input, root.get_objects("inputs"))), _read_link(root)
    check_input_count(len(inputs))
    check_output_count(len(root.get_objects("outputs")))
    linear_outputs = root.get_objects("outputs") if version == _LINEAR_FORMAT_VERSION else []
    function_trees = tuple(_read_function_tree(output, inputs) for output in linear_outputs)
    outputs, node_count = [make_empty_ensemble()] * len(function_trees), 0
    for output in () if function_trees else record["outputs"]:
        outputs.append(deserialize_ensemble(output, len(inputs)))
        node_count += max(len(outputs[-1].nodes), len(outputs[-1].conditions.edges))
        check_node_count(node_count)
    classes = root.get_levels("classes") if "classes" in root else None
    kind, objective = root.get_string("kind")[:60], root.get_string("objective")[:60]
    opaque_steps = tuple(map(str, root.get_levels("opaque_steps"))) if "opaque_steps" in root else ()
    intercepts = [ensemble.intercept * (kind == "XGBoost") for ensemble in outputs]
    base_scores = root.get_floats("base_scores", intercepts)
    is_valid = len(base_scores) == len(outputs) and are_bounded(base_scores)
    require_valid(is_valid, "its base scores do not match its outputs")
    return SourceModel(
        kind,
        objective,
        link,
        inputs,
        tuple(outputs),
        classes,
        opaque_steps=opaque_steps,
        unknown_fields=tuple(root.find_unknown_fields(_KNOWN_FIELDS)),
        writer=f"functree's format {version}",
        base_scores=tuple(base_scores.tolist()),
        required_inputs=frozenset(node.feature for tree in function_trees for node in tree.nodes),
        function_trees=function_trees,
    )


def _read_function_tree(record: Fields, inputs: tuple[ModelInput, ...]) -> FunctionTree:
    """Validate and deserialize the output of ``_serialize_function_tree``."""
    nodes: list[Node] = []
    depths: dict[int | None, int] = {None: 0}
    node_records, intercept = record.get_objects("function_nodes"), record.get_float("intercept")
    require_valid(len(node_records) <= 2 * (len(inputs) + MAX_PRODUCT_NODES), "a function tree has too many nodes")
    for index, item in enumerate(node_records):
        parent, feature = item.get_count("parent") if "parent" in item else None, item.get_count("feature")
        require_valid(parent in depths and feature < len(inputs), "a node's parent or input does not exist")
        depths[index] = depths[parent] + 1
        knots, values = item.get_floats("knots") if "knots" in item else None, item.get_floats("values")
        special_values = {key: item.get_float(key) for key in ("missing", "neutral") if key in item}
        if (levels := inputs[feature].levels) is not None:
            is_valid = knots is None and values.shape == (len(levels),)
        else:
            is_valid = knots is not None and knots.shape == values.shape and can_extrapolate(knots)
        is_valid = is_valid and are_bounded([*values, *special_values.values()])
        require_valid(is_valid and depths[index] <= MAX_PATH_FEATURES, "a node's function or depth is not valid")
        missing, neutral = (special_values.get(key, np.nan) for key in ("missing", "neutral"))
        nodes.append(Node(parent, feature, NodeFunction(knots, values, missing, neutral, knots is not None)))
    require_valid(are_bounded(intercept), "an intercept is not finite")
    return FunctionTree(intercept, tuple(nodes), exact=True)


def _read_link(root: Fields) -> Link | IsotonicLink:
    """Return the link of the exported model ``root``."""
    if (name := root.get_string("link")) != "isotonic":
        require_valid(name in get_args(Link), "its link is not known")
        return cast(Link, name)
    require_valid(len(root.get_objects("outputs")) == 1, "a calibrated model must have one output")
    try:
        return IsotonicLink.from_dict(root.get_raw("calibration"))
    except KeyError, OverflowError, TypeError, ValueError:
        raise make_damaged_error("its calibration is not valid") from None


def _read_input(record: Fields) -> ModelInput:
    levels = record.get_levels("levels") if "levels" in record else None
    model_input = ModelInput(record.get_string("name") if "name" in record else None, levels is not None, levels)
    if "scaling" not in record:
        return model_input
    require_valid(
        (scaling := record.get_floats("scaling")).shape == (2,) and are_bounded(scaling), "a scaling is not valid"
    )
    return replace(model_input, scaling=(float(scaling[0]), float(scaling[1])))

"""Parser that converts XGBoost's legacy binary format, written up to 3.0, to its JSON layout."""

import re
from typing import Any

import numpy as np

from functree.model_io.source_model import NotExactError
from functree.model_io.xgboost.byte_reader import ByteReader

HEADER_PATTERN = rb"(CONFIG-offset:.{8})?(binf)?(?=.{137}\0{7}[a-z]+:[a-z_]+.\0{7}(gbtree|dart|gblinear))"
"""Matches the objective and booster names. Only a pickled booster has the first group."""
_LEARNER_STRUCT, _BOOSTER_STRUCT, _TREE_STRUCT = "<fIiiiIII104x", "<ii152x", "<4xi140x"
_NODE_DTYPE = np.dtype([("parent", "<i4"), ("left", "<i4"), ("right", "<i4"), ("split", "<u4"), ("value", "<f4")])
_STATISTICS_BYTES = 16


def parse_binary(content: bytes) -> dict[str, Any]:
    """Parse the binary model ``content`` into a record in the JSON layout."""
    header_match = re.match(HEADER_PATTERN, content, re.DOTALL)
    stream = _BinaryReader(content, header_match.end() if header_match else 0)
    header = stream.read_struct(_LEARNER_STRUCT)
    base_score, feature_count, class_count, has_attributes, _, major, minor, target_count = header
    objective, booster_name = stream.read_string(), stream.read_string()
    if booster_name == "gblinear":
        raise NotExactError("The XGBoost booster 'gblinear' is not a tree booster.")
    tree_count, parallel_tree_count = stream.read_struct(_BOOSTER_STRUCT)
    model: dict[str, Any] = {"trees": [_parse_tree(stream) for _ in range(tree_count)]}
    model["tree_info"] = stream.read_array("<i4", tree_count)
    if (major, minor) >= (1, 6):
        model["gbtree_model_param"] = {"num_parallel_tree": parallel_tree_count}
    if booster_name == "dart" and tree_count:
        model["weight_drop"] = stream.read_array("<f4", *stream.read_struct("<Q"))
    attribute_indices = range(*stream.read_struct("<Q")) if has_attributes else ()
    model_parameters = {"num_feature": feature_count, "num_class": class_count, "num_target": target_count}
    learner = {
        "learner_model_param": model_parameters | {"base_score": repr(base_score)},
        "objective": {"name": objective},
        "gradient_booster": {"name": booster_name, "model": model},
        "attributes": {stream.read_string(): stream.read_string() for _ in attribute_indices},
    }
    return {"learner": learner, "version": [major, minor, 1]}


def _parse_tree(stream: _BinaryReader) -> dict[str, Any]:
    """Parse one tree from ``stream``. The top bit of a split's feature sends missing values left."""
    (node_count,) = stream.read_struct(_TREE_STRUCT)
    nodes = stream.read_array(_NODE_DTYPE, node_count)
    stream.read_bytes(node_count * _STATISTICS_BYTES)
    return {
        "left_children": nodes["left"],
        "right_children": nodes["right"],
        "split_indices": nodes["split"] & 0x7FFFFFFF,
        "default_left": nodes["split"] >> 31,
        "split_conditions": nodes["value"],
    }


class _BinaryReader(ByteReader):
    def read_string(self) -> str:
        return self.read_bytes(*self.read_struct("<Q")).decode(errors="replace")

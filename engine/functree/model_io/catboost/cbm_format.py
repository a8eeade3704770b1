"""Parser that converts CatBoost's `.cbm`, a sequence of FlatBuffers, to its JSON export layout."""

import json
import struct
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from functree.model_io.catboost.splits import NAN_TREATMENTS
from functree.model_io.source_model import NotExactError, make_damaged_error, require_valid

_CTR_TYPES = "Borders Buckets BinarizedTargetMeanValue FloatTargetMeanValue Counter FeatureFreq"
_FLOAT_SPLIT, _ONE_HOT_SPLIT = "<i4,<f4", "<i4,<i4"
_BUCKET_DTYPE, _MEAN_DTYPE = np.dtype([("hash", "<u8"), ("row", "<u4")]), "<f4,<i4"
_EMPTY_BUCKET_HASH = 2**64 - 1
_MAX_READ_RATIO = 8
"""Maximum bytes read as a multiple of the file size. FlatBuffers tables may share data."""


def parse_cbm(content: bytes) -> dict[str, Any]:
    """Parse ``content``: the model, then the count of category statistics tables, then those tables."""
    try:
        core, end = _FlatBufferTable.read_root(content, 4, byte_budget := [_MAX_READ_RATIO * len(content)])
        record = _parse_model(core)
        table_count = _unpack_scalar("<I", content, end) if core.read_offsets(3).size else 0
        end += 4
        for _ in range(table_count):
            table, end = _FlatBufferTable.read_root(content, end, byte_budget)
            record["ctr_data"][_build_ctr_identifier(table.read_table(0))] = _parse_statistics(table)
    except struct.error, IndexError, UnicodeDecodeError, RecursionError:
        raise make_damaged_error("it is truncated, or points beyond its end") from None
    return record


def _parse_model(core: _FlatBufferTable) -> dict[str, Any]:
    """Convert the `TModelCore` table ``core`` to a record in the JSON export layout."""
    trees = core.read_table(1)
    model_info = {table.read_string(0): table.read_string(1) for table in core.read_tables(2)}
    if trees.read_offsets(13).size:
        raise NotExactError("The CatBoost model has text or embedding features.")
    one_hot = {table.read_scalar(0, "<i", -1): table.read_array(1, "<i4") for table in trees.read_tables(6)}
    features = {
        "float_features": [
            _parse_feature(table, 1, 4)
            | {"borders": table.read_array(3, "<f4"), "nan_value_treatment": table.get_enum_name(5, NAN_TREATMENTS)}
            | table.find_unknown_fields("TFloatFeature", 6)
            for table in trees.read_tables(5)
        ],
        "categorical_features": [
            _parse_feature(table, 0, 2)
            | {"values": one_hot.get(table.read_scalar(0, "<i", -1))}
            | table.find_unknown_fields("TCatFeature", 4)
            for table in trees.read_tables(4)
        ],
        "ctrs": list(map(_parse_ctr, trees.read_tables(7))),
        "text_features": [_parse_feature(table, 0, 2) for table in trees.read_tables(12)],
    }
    output_count, biases = trees.read_scalar(0, "<i"), trees.read_array(16, "<f8")
    require_valid(output_count > 0, "it has no output")
    biases = biases if len(biases) else [trees.read_scalar(15, "<d")]
    record = {"model_info": model_info, "features_info": features, "ctr_data": {}}
    record |= core.find_unknown_fields("TModelCore", 4)
    record |= trees.find_unknown_fields("TModelTrees", 19)
    return record | _parse_trees(trees, output_count) | {"scale_and_bias": [trees.read_scalar(14, "<d", 1), biases]}


def _parse_feature(table: _FlatBufferTable, index_field: int, name_field: int) -> dict[str, Any]:
    """Return the indices and the name of the feature in ``table``."""
    index, flat_index = (table.read_scalar(field, "<i", -1) for field in (index_field, index_field + 1))
    return {"feature_index": index, "flat_feature_index": flat_index, "feature_id": table.read_string(name_field)}


def _parse_trees(trees: _FlatBufferTable, output_count: int) -> dict[str, Any]:
    """Return the oblivious or asymmetric trees in the table ``trees``, in the JSON export layout."""
    splits, tree_sizes, starts = (trees.read_array(field, "<i4").tolist() for field in (1, 2, 3))
    values = trees.read_array(8, "<f8")
    child_offsets = trees.read_array(10, "<u2,<u2")
    leaf_offsets = trees.read_array(11, "<u4")
    require_valid(len(starts) == len(tree_sizes) and sum(tree_sizes) == len(splits), "its tree counts are inconsistent")
    remaining_nodes = iter(range(len(child_offsets)))

    def parse_node(node_index: int) -> dict[str, Any]:
        """Return the subtree at ``node_index``. A child offset of 0 refers to the node's leaf."""
        require_valid(next(remaining_nodes, None) is not None, "a tree reaches one of its nodes twice")
        leaf = {"value": values[int(leaf_offsets[node_index]) :][:output_count]}
        offsets = child_offsets[node_index].tolist()
        left, right = (parse_node(node_index + offset) if offset else leaf for offset in offsets)
        return leaf if left is right else {"split": {"split_index": splits[node_index]}, "left": left, "right": right}

    if len(child_offsets):
        return {"trees": list(map(parse_node, starts))}
    oblivious_trees, value_offset = [], 0
    for start, depth in zip(starts, tree_sizes, strict=True):
        require_valid(0 <= depth <= 30, "a tree's depth is out of range")
        tree_splits = [{"split_index": split} for split in splits[start : start + depth]]
        leaf_values = values[value_offset : value_offset + (output_count << depth)]
        oblivious_trees.append({"splits": tree_splits, "leaf_values": leaf_values})
        value_offset += output_count << depth
    return {"oblivious_trees": oblivious_trees}


def _parse_ctr(feature: _FlatBufferTable) -> dict[str, Any]:
    """Return the definition of the category statistic (CTR) in ``feature``."""
    ctr = feature.read_table(0)
    unknown_fields = ctr.find_unknown_fields("TModelCtr", 6)
    return _parse_ctr_base(ctr.read_table(0)) | {
        **unknown_fields,
        "identifier": _build_ctr_identifier(ctr.read_table(0)),
        "borders": feature.read_array(1, "<f4"),
        "target_border_idx": ctr.read_scalar(1, "<i"),
        "prior_numerator": ctr.read_scalar(2, "<f"),
        "prior_denomerator": ctr.read_scalar(3, "<f", 1),
        "shift": ctr.read_scalar(4, "<f"),
        "scale": ctr.read_scalar(5, "<f", 1),
    }


def _parse_ctr_base(base: _FlatBufferTable) -> dict[str, Any]:
    """Return the feature combination and the CTR type in ``base``."""
    combination = base.read_table(0)
    elements = [{"cat_feature_index": index} for index in combination.read_array(0, "<i4").tolist()]
    for index, border in combination.read_array(1, _FLOAT_SPLIT).tolist():
        elements.append({"float_feature_index": index, "border": border})
    for index, value in combination.read_array(2, _ONE_HOT_SPLIT).tolist():
        elements.append({"cat_feature_index": index, "value": value})
    return {"elements": elements, "ctr_type": base.get_enum_name(1, _CTR_TYPES.split())}


def _build_ctr_identifier(base: _FlatBufferTable) -> str:
    """Return the key that links the CTR ``base`` to its statistics table."""
    return json.dumps([_parse_ctr_base(base), base.read_scalar(2, "<i")])


def _parse_statistics(table: _FlatBufferTable) -> dict[str, Any]:
    """Return the hashes and count rows of ``table`` as two arrays, instead of a `hash_map`."""
    buckets, blob = (table.read_array(field, "u1").tobytes() for field in (1, 2))
    is_mean = "Mean" in _parse_ctr_base(table.read_table(0))["ctr_type"]
    column_count = 2 if is_mean else max(table.read_scalar(4, "<i"), 1)
    require_valid(len(buckets) % _BUCKET_DTYPE.itemsize == len(blob) % (4 * column_count) == 0, "a table is truncated")
    index, counts = np.frombuffer(buckets, _BUCKET_DTYPE), np.frombuffer(blob, "<i4").reshape(-1, column_count)
    if is_mean:
        counts = np.column_stack([np.frombuffer(blob, _MEAN_DTYPE)[field] for field in ("f0", "f1")])
    index = index[index["hash"] != _EMPTY_BUCKET_HASH]
    require_valid(len(index) <= len(counts), "a table is truncated")
    statistics = {"hashes": index["hash"], "counts": counts[index["row"]]}
    return statistics | {"counter_denominator": table.read_scalar(3, "<i")}


def _unpack_scalar(struct_format: str, content: Any, position: int) -> Any:
    require_valid(position >= 0, "it points before its start")
    return struct.unpack_from(struct_format, content, position)[0]


class _FlatBufferTable:
    """A FlatBuffers table whose fields are addressed by their numbers in CatBoost's schema."""

    def __init__(self, content: memoryview, position: int, byte_budget: list[int]):
        self._content, self._position, self._byte_budget = content, position, byte_budget
        self._vtable_position = position - _unpack_scalar("<i", content, position)
        self._consume_budget(16)

    @classmethod
    def read_root(cls, content: bytes, position: int, byte_budget: list[int]) -> tuple[Self, int]:
        """Return the root table of the size-prefixed buffer at ``position``, and the buffer's end."""
        end = position + 4 + _unpack_scalar("<I", content, position)
        require_valid(end <= len(content), "it is truncated")
        buffer = memoryview(content)[position + 4 : end]
        return cls(buffer, _unpack_scalar("<I", buffer, 0), byte_budget), end

    def read_scalar(self, field: int, struct_format: str, default: float = 0) -> Any:
        position = self._locate_field(field)
        return _unpack_scalar(struct_format, self._content, position) if position else default

    def get_enum_name(self, field: int, names: Sequence[str]) -> str:
        """Return the name of an enumeration's value, or its number if ``names`` lacks it."""
        return names[value] if (value := self.read_scalar(field, "B")) < len(names) else str(value)

    def find_unknown_fields(self, name: str, field_count: int) -> dict[str, bool]:
        """Return an entry for the first field that is set beyond the schema's ``field_count``."""
        fields = range(field_count, self._read_vtable(0) // 2 - 2)
        self._consume_budget(2 * len(fields))
        field = next(filter(self._locate_field, fields), None)
        return {} if field is None else {f"field {field} of {name}": True}

    def read_table(self, field: int) -> Self:
        require_valid(self._locate_field(field), "a part of it is missing")
        return type(self)(self._content, self._resolve_offset(field), self._byte_budget)

    def read_array(self, field: int, dtype: Any) -> Any:
        position = self._resolve_offset(field)
        byte_count = _unpack_scalar("<I", self._content, position) * np.dtype(dtype).itemsize if position else 0
        require_valid(position + 4 + byte_count <= len(self._content), "it points beyond its end")
        self._consume_budget(byte_count)
        return np.frombuffer(self._content[position + 4 : position + 4 + byte_count], dtype)

    def read_string(self, field: int) -> str:
        return str(self.read_array(field, "u1").tobytes(), errors="replace")

    def read_offsets(self, field: int) -> Any:
        return self.read_array(field, "<u4")

    def read_tables(self, field: int) -> list[Self]:
        start, offsets = self._resolve_offset(field) + 4, enumerate(self.read_offsets(field).tolist())
        return [type(self)(self._content, start + 4 * index + offset, self._byte_budget) for index, offset in offsets]

    def _locate_field(self, field: int) -> int:
        """Return the byte position of ``field``, or 0 if it is absent."""
        offset = self._read_vtable(4 + 2 * field) if 4 + 2 * field < self._read_vtable(0) else 0
        return int(offset and self._position + offset)

    def _read_vtable(self, offset: int) -> int:
        """Return the entry at byte ``offset`` of the vtable. The first entry is the vtable's size."""
        return int(_unpack_scalar("<H", self._content, self._vtable_position + offset))

    def _resolve_offset(self, field: int) -> int:
        """Return the byte position that the offset in ``field`` points to, or 0 if it is absent."""
        position = self._locate_field(field)
        return int(position and position + _unpack_scalar("<I", self._content, position))

    def _consume_budget(self, byte_count: int) -> None:
        """Subtract ``byte_count`` from the shared read budget, and raise if it is exceeded."""
        self._byte_budget[0] -= byte_count
        require_valid(self._byte_budget[0] >= 0, "its parts overlap")

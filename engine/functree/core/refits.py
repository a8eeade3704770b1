"""Trees fitted to one outcome on varied rows. Their differences estimate sampling variability."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from functree.core.arrays import Floats
from functree.core.formats import FORMAT_VERSION, check_format
from functree.core.tree import FunctionTree, Node, NodeFunction


@dataclass(frozen=True, eq=False)
class Refits:
    """The refitted trees of one output. The first of ``members`` is nearest to the reported tree.

    ``averaged`` is True if the reported tree is the members' average. The members' standard
    deviation of a statistic, times ``inflation``, is its standard error. ``grouped`` and
    ``clustered`` occur only in stored records whose reported tree treated dependent rows as
    independent: ``grouped`` is a tree that kept those rows together, and ``clustered`` lists the
    columns in which they are similar.
    """

    members: tuple[FunctionTree, ...]
    inflation: float = 1.0
    averaged: bool = True
    grouped: FunctionTree | None = None
    clustered: tuple[int, ...] = ()

    @property
    def trees(self) -> tuple[FunctionTree, ...]:
        return self.members if self.grouped is None else (*self.members, self.grouped)


def serialize_refits(refits: Mapping[str, Refits]) -> bytes:
    """Return one line of JSON, followed by all node function values as little-endian float64."""
    arrays: list[Floats] = [np.empty(0)]
    outputs = {
        name: {
            "members": [_serialize_tree(tree, arrays) for tree in output_refits.members],
            "inflation": output_refits.inflation,
            "averaged": output_refits.averaged,
            "grouped": output_refits.grouped and _serialize_tree(output_refits.grouped, arrays),
            "clustered": output_refits.clustered,
        }
        for name, output_refits in refits.items()
    }
    header = json.dumps({"format_version": FORMAT_VERSION, "outputs": outputs}, allow_nan=False)
    return header.encode() + b"\n" + np.concatenate(arrays).astype("<f8").tobytes()


def deserialize_refits(content: bytes) -> dict[str, Refits]:
    """Parse the output of ``serialize_refits``."""
    header, _, body = content.partition(b"\n")
    check_format(record := json.loads(header))
    remaining = np.frombuffer(body, "<f8").astype(np.float64)

    def read_values(value_count: int) -> Floats:
        nonlocal remaining
        values, remaining = remaining[:value_count], remaining[value_count:]
        return values

    return {
        name: Refits(
            tuple(_deserialize_tree(tree, read_values) for tree in output_record["members"]),
            float(output_record["inflation"]),
            bool(output_record["averaged"]),
            output_record["grouped"] and _deserialize_tree(output_record["grouped"], read_values),
            tuple(map(int, output_record["clustered"])),
        )
        for name, output_record in record["outputs"].items()
    }


def _serialize_tree(tree: FunctionTree, arrays: list[Floats]) -> dict[str, Any]:
    """Return the structure of ``tree`` as JSON, and append its numeric values to ``arrays``."""
    nodes = []
    for node in tree.nodes:
        function, has_knots = node.function, node.function.knots is not None
        if function.knots is not None:
            arrays.append(function.knots)
        arrays += [function.values, np.array([function.missing, function.neutral])]
        nodes.append([node.parent, node.feature, has_knots, len(function.values)])
    return {"intercept": tree.intercept, "nodes": nodes}


def _deserialize_tree(record: dict[str, Any], read_values: Callable[[int], Floats]) -> FunctionTree:
    """Build a tree from the node layout in ``record``, taking its arrays in order from ``read_values``."""
    nodes = []
    for parent, feature, has_knots, value_count in record["nodes"]:
        knots, values = read_values(value_count) if has_knots else None, read_values(value_count)
        missing, neutral = read_values(2).tolist()
        nodes.append(Node(parent, feature, NodeFunction(knots, values, missing, neutral)))
    return FunctionTree(record["intercept"], tuple(nodes))

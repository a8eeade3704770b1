"""Serialize an ensemble as JSON. Deserialization validates every index, because the kernels do not."""

import base64
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from functree.core.errors import InputError
from functree.core.formats import FORMAT_VERSION
from functree.ensembles.conditions import MAX_EDGES, Conditions
from functree.ensembles.ensemble import MAX_DEPTH, MAX_NODES, Ensemble

_DTYPES = {
    "nodes": "<i4",
    "values": "<f8",
    "features": "<i4",
    "edge_counts": "<i4",
    "edges": "<f8",
    "missing_left": "u1",
}
"""The dtype of each stored array, which is compressed with zlib and encoded in base64."""


def serialize_ensemble(ensemble: Ensemble) -> dict[str, Any]:
    """Return ``ensemble`` as JSON, with each array compressed and in base64."""
    conditions = ensemble.conditions
    arrays: list[NDArray[Any]] = [ensemble.nodes, ensemble.values, conditions.features, conditions.edge_counts]
    arrays += [conditions.edges, conditions.missing_left]
    encoded_arrays = {
        name: base64.b64encode(zlib.compress(array.astype(dtype).tobytes(), 1)).decode()
        for (name, dtype), array in zip(_DTYPES.items(), arrays, strict=True)
    }
    return {"format_version": FORMAT_VERSION, "intercept": ensemble.intercept, **encoded_arrays}


def deserialize_ensemble(record: Any, column_count: int) -> Ensemble:
    """Parse and validate the output of ``serialize_ensemble``, for ``column_count`` columns."""
    _require_valid(isinstance(record, dict), "the record is not a JSON object")
    if (version := record.get("format_version")) != FORMAT_VERSION:
        raise InputError(f"The trees have format_version {version!r:.20}; this release reads {FORMAT_VERSION}.")
    nodes, values, features, edge_counts, edges, missing_left = (_decode_array(record, name) for name in _DTYPES)
    intercept = record.get("intercept")
    _require_valid(isinstance(intercept, int | float) and abs(intercept) < 1e100, "`intercept` is not a finite number")
    _require_valid(len(features) == len(edge_counts) == len(missing_left), "the condition arrays differ in length")
    _require_valid((edge_counts > 0).all() and edge_counts.sum() == len(edges), "`edge_counts` does not match `edges`")
    _require_valid(((features >= 0) & (features < column_count)).all(), "a feature index is out of range")
    conditions = Conditions.from_arrays(features, edge_counts, edges, missing_left)
    is_increasing = np.delete(edges[1:] > edges[:-1], conditions.starts[1:-1] - 1)
    _require_valid(is_increasing.all() and not np.isnan(edges).any(), "`edges` is not increasing")
    _require_valid(((nodes >= -1) & (nodes < len(conditions))).all(), "a condition index is out of range")
    _require_valid((nodes < 0).sum() == len(values), "the leaf count differs from the length of `values`")
    _require_valid((np.abs(values) < 1e100).all(), "a leaf's value is not finite")
    _require_valid(len(nodes) <= MAX_NODES and _has_complete_trees(nodes), "a tree is incomplete")
    ensemble = Ensemble(float(intercept), nodes.astype(np.int32), values.astype(float), conditions)
    _require_valid(ensemble.links.depth <= MAX_DEPTH, "a tree is too deep")
    return ensemble


def _has_complete_trees(nodes: NDArray[Any]) -> bool:
    """Return True if the preorder ``nodes`` form complete trees that each have a split.

    A tree ends where the running count of leaves minus splits reaches a new positive maximum.
    """
    leaf_surplus = np.cumsum(np.where(nodes < 0, 1, -1))
    ends = np.flatnonzero(np.diff(np.maximum.accumulate(leaf_surplus.clip(0)), prepend=0))
    sizes = np.diff(ends, prepend=-1)
    return bool(sizes.sum() == len(nodes) and (sizes > 1).all())


def _decode_array(record: dict[str, Any], name: str) -> NDArray[Any]:
    """Decode and decompress the array ``record[name]``, within its size limit."""
    dtype, decompressor = np.dtype(_DTYPES[name]), zlib.decompressobj()
    max_bytes = dtype.itemsize * (MAX_EDGES if name == "edges" else MAX_NODES)
    try:
        data = decompressor.decompress(base64.b64decode(record[name], validate=True), max_bytes + 1)
        array = np.frombuffer(data, dtype)
    except KeyError, TypeError, ValueError, zlib.error:
        array = np.empty(0)
    _require_valid(decompressor.eof and array.dtype == dtype, f"`{name}` is unreadable or too large")
    return array


def _require_valid(condition: object, reason: str) -> None:
    """Raise ``InputError`` with ``reason`` unless ``condition`` is true."""
    if not condition:
        raise InputError(f"The model's trees are damaged: {reason}.", "damaged_model")

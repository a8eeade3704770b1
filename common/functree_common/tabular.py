"""Conversion of replies to columns, for ``as_frame`` and for tables in files and on terminals."""

import warnings
from collections.abc import Callable, Collection, Iterator
from importlib import import_module
from importlib.util import find_spec
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from functree_common.columns import is_library_instance
from functree_common.fields import Json
from functree_common.frames import Data, Frame

NamedColumns = Iterator[tuple[str, Any]]
WARNINGS_HEADER = "Functree-Warnings"
"""The HTTP header that carries the warnings of a tabular response, as JSON."""


def is_tabular_reply(keys: Collection[str]) -> bool:
    """Return True if a reply with these ``keys`` can be converted to columns."""
    return not _COLUMN_GENERATORS.keys().isdisjoint(keys)


def _build_columns(reply: Json, request: Json | None) -> dict[str, Any]:
    """Return the columns of ``reply`` by name. Underscores are appended to a duplicate name."""
    columns: dict[str, Any] = {}
    iter_columns = next(_COLUMN_GENERATORS[key] for key in _COLUMN_GENERATORS if key in reply)
    for name, values in iter_columns(reply | {"request": request or {}}):
        while name in columns:
            name += "_"
        columns[name] = values
    return columns


def to_frame(reply: Json, rows: Data = None, request: Json | None = None) -> Frame:
    """Convert ``reply`` to a frame of the library and index of ``rows``; by default a pandas frame."""
    issue_warnings(reply, stacklevel=4)
    if is_library_instance(rows, "polars", "DataFrame") or not find_spec("pandas"):
        return to_polars_frame(reply, request)
    index = rows.index if is_library_instance(rows, "pandas", "DataFrame") else None
    if is_library_instance(rows, "pandas", "Series") and rows.name is not None:
        index = [rows.name]
    return import_module("pandas").DataFrame(_build_columns(reply, request), index=index)


def to_polars_frame(reply: Json, request: Json | None = None) -> Frame:
    columns = _build_columns(reply, request)
    return import_module("polars").DataFrame(columns, strict=False, nan_to_null=True)


def find_top_reasons(values: NDArray[Any], top: int, direction: str | None) -> NDArray[np.intp]:
    """Return the column indices of each row's ``top`` largest ``values``, padded with -1.

    Negligible values, and values against ``direction``, are excluded.
    """
    magnitudes = np.abs(values)
    threshold = 1e-12 * magnitudes.max(axis=1, keepdims=True)
    magnitudes = magnitudes if direction is None else values if direction == "up" else -values
    indices = np.argsort(-magnitudes, axis=1, kind="stable")[:, :top]
    return np.where(magnitudes[np.arange(len(indices))[:, None], indices] > threshold, indices, -1)


def issue_warnings(reply: Json, stacklevel: int = 3) -> None:
    """Emit the warnings of ``reply`` as Python warnings, for return types that cannot hold them."""
    for warning in reply.get("warnings", ()):
        warnings.warn(warning["message"], stacklevel=stacklevel)


def _iter_effect_columns(reply: Json) -> NamedColumns:
    """Yield a named column for each field of the effects in ``reply``, with the interval as `low` and `high`."""
    effects = reply["effects"]
    for key in effects[0] if effects else ("features", "order", "strength"):
        values = [effect[key] for effect in effects]
        if key == "interval":
            bounds = _to_float_array([interval or [None] * 2 for interval in values])
            yield from _zip_named_columns(["low", "high"], bounds)
        else:
            yield key, [_join_feature_names(value) for value in values]


def _iter_prediction_columns(reply: Json) -> NamedColumns:
    values = _to_float_array(reply["predictions"])
    yield from ([("prediction", values)] if values.ndim == 1 else _zip_named_columns(reply["outputs"], values))


def _iter_attribution_columns(reply: Json) -> NamedColumns:
    """Yield the columns of an attributions reply, with a name and a value column for each rank.

    A row with fewer reasons or interaction terms has missing values.
    """
    values, request = _to_float_array(reply["values"]), reply["request"]
    yield from reply["kept"].items()
    errors = None if reply.get("standard_errors") is None else _to_float_array(reply["standard_errors"])
    # A service of an earlier release sends no predictions.
    yield "prediction", _to_float_array(reply.get("predictions", reply["base"] + values.sum(axis=1)))
    if top := request.get("top"):
        ranked_indices = find_top_reasons(values, top, request.get("direction")).T
        feature_names, row_indices = np.array([*reply["features"], None], object), np.arange(len(values))
        for rank in range(top):
            feature_indices = ranked_indices[rank] if rank < len(ranked_indices) else np.full(len(values), -1)
            yield f"reason_{rank + 1}", feature_names[feature_indices].tolist()
            for name, matrix in (("value", values), ("standard_error", errors)):
                if matrix is not None:
                    cells = matrix[row_indices, feature_indices]
                    yield f"{name}_{rank + 1}", np.where(feature_indices < 0, np.nan, cells)
    else:
        yield from _zip_named_columns(reply["features"], values)
        if errors is not None:
            yield from _zip_named_columns([f"{name}_standard_error" for name in reply["features"]], errors)
    for rank in range(request.get("interactions") or 0):
        terms: list[Json] = [row[rank] if rank < len(row) else {} for row in reply["interactions"]]
        yield f"interaction_{rank + 1}", [_join_feature_names(term.get("features")) for term in terms]
        yield f"interaction_value_{rank + 1}", _to_float_array([term.get("value") for term in terms])


def _iter_grid_columns(reply: Json) -> NamedColumns:
    axes = [*reply["given"], *reply["axes"]]
    cells = list(product(*(axis["values"] for axis in axes)))
    yield from ((axis["feature"], [cell[axis_index] for cell in cells]) for axis_index, axis in enumerate(axes))
    for name, key in (("value", "values"), ("support", "support")):
        yield name, _to_float_array([grid_slice[key] for grid_slice in reply["slices"]]).ravel()


def _zip_named_columns(names: list[str], values: Any) -> NamedColumns:
    return zip(names, values.T, strict=True)


def _to_float_array(values: Any) -> Any:
    return np.asarray(values, dtype=float)


def _join_feature_names(value: Any) -> Any:
    return " × ".join(value) if isinstance(value, list) else value


_COLUMN_GENERATORS: dict[str, Callable[[Json], NamedColumns]] = {
    "effects": _iter_effect_columns,
    "kept": _iter_attribution_columns,
    "predictions": _iter_prediction_columns,
    "slices": _iter_grid_columns,
}
"""The column generator of each reply type, by a key that identifies it. The first match applies."""

"""Inspection of a fitted model through its wrappers: input columns, category levels and trees."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from functree_common.columns import is_library_instance
from functree_common.errors import InputError

_FEATURE_NAME_ATTRIBUTES = ("feature_names_in_", "feature_names_", "feature_names", "feature_name_", "feature_name")
_FIRST_GENERATED_NAME = re.compile(r"(Column_|f|)0")
"""The first of the column names that libraries generate for an array."""
_TREE_MODULES = ("xgboost", "lightgbm", "catboost", "sklearn.tree", "sklearn.ensemble._hist")
_LINEAR_MODULES = ("sklearn.linear_model", "sklearn.discriminant_analysis")
_MAX_CONTAINER_ITEMS = 10_000


def iter_model_components(model: Any) -> Iterator[Any]:
    """Yield ``model`` and every model or step nested in it, breadth first."""
    queue, visited_ids = [model], {id(model)}
    for component in queue:
        yield component
        new_components = {id(child): child for child in _iter_child_models(component) if id(child) not in visited_ids}
        queue += new_components.values()
        visited_ids.update(new_components)


def contains_trees(model: Any) -> bool:
    """Return True if any component of ``model`` is a tree or a tree ensemble."""
    classes = {base for component in iter_model_components(model) for base in type(component).__mro__}
    return any(base.__module__.startswith(_TREE_MODULES) for base in classes)


def contains_linear_model(model: Any) -> bool:
    """Return True if any component of ``model`` is one of scikit-learn's linear models."""
    return any(
        base.__module__.startswith(_LINEAR_MODULES)
        or (base.__module__.startswith("sklearn.svm") and getattr(component, "kernel", "linear") == "linear")
        for component in iter_model_components(model)
        for base in type(component).__mro__
    )


def get_known_levels(model: Any) -> list[list[Any]]:
    """Return every list of category levels that an encoder or LightGBM in ``model`` has learned."""
    return [
        np.asarray(levels, dtype=object).tolist()
        for component in iter_model_components(model)
        for attribute in ("categories_", "pandas_categorical")
        if isinstance(level_lists := getattr(component, attribute, None), list)
        for levels in level_lists
    ]


def get_input_names(model: Any) -> list[str] | None:
    """Return the column names that ``model`` was fitted on, or None if it has none.

    scikit-learn's wrappers pass columns through unchanged, so their nested models are searched too.
    """
    for attribute in _FEATURE_NAME_ATTRIBUTES:
        with suppress(Exception):  # A model that is not fitted may raise anything.
            names = getattr(model, attribute)
            names = [str(name) for name in (names() if callable(names) else names)]
            if names and not _FIRST_GENERATED_NAME.fullmatch(names[0]):
                return names
    if not type(model).__module__.startswith("sklearn."):
        return None
    nested_models = list(_iter_nested_models(model.steps))[:1] if hasattr(model, "steps") else _iter_child_models(model)
    return next(filter(None, map(get_input_names, nested_models)), None)


def match_input_columns(model: Any, columns: Sequence[str]) -> list[str] | None:
    """Return the inputs of ``model`` in its order, as named in ``columns``, or None if any is absent."""
    columns_by_normalized_name = {_normalize_name(name): name for name in columns}
    column_set = set(columns)
    matches = [
        input_name if input_name in column_set else columns_by_normalized_name.get(_normalize_name(input_name), "")
        for input_name in get_input_names(model) or ()
    ]
    return matches if matches and column_set.issuperset(matches) else None


def select_model_columns(model: Any, columns: list[str], model_columns: Sequence[str] | None) -> list[str]:
    """Return the ``columns`` to pass to ``model``, in order. ``model_columns`` overrides the matching."""
    if model_columns:
        if missing_names := [name for name in model_columns if name not in columns]:
            raise InputError(f"model_columns: {missing_names[0]!r} is not among the features.")
        return list(model_columns)
    for component in iter_model_components(model):
        inputs = match_input_columns(component, columns)
        if inputs and (component is model or len(inputs) == len(columns)):
            return inputs
    input_names, normalized_columns = get_input_names(model), list(map(_normalize_name, columns))
    if input_names and columns[0] != "x0":
        missing_names = [name for name in input_names if _normalize_name(name) not in normalized_columns]
        cause = f"The model reads the column {missing_names[0]!r}, which the features lack."
        advice = "If the table names them otherwise, list the model's columns in `model_columns`."
        if len(input_names) != len(columns) or any(
            _normalize_name(name) in normalized_columns and _normalize_name(name) != column
            for name, column in zip(input_names, normalized_columns, strict=True)
        ):
            raise InputError(f"{cause} {advice}", "model_mismatch")
        warnings.warn(f"{cause} It gets them in the table's order. {advice}", stacklevel=2)
    return columns


def _normalize_name(name: str) -> str:
    """Normalize ``name`` for matching. LightGBM replaces spaces in names with underscores."""
    return name.strip().replace(" ", "_").casefold()


def _iter_child_models(model: Any) -> Iterator[Any]:
    """Iterate over the models in the attributes of ``model``."""
    return _iter_nested_models(list(getattr(model, "__dict__", {}).values()))


def _iter_nested_models(items: Any, depth: int = 3) -> Iterator[Any]:
    """Yield the models in ``items``, descending at most ``depth`` levels into containers."""
    for item in items:
        if any(hasattr(type(item), method) for method in ("fit", "predict", "predict_proba")):
            yield item
        elif depth and isinstance(item, list | tuple | dict) and len(item) <= _MAX_CONTAINER_ITEMS:
            yield from _iter_nested_models(item.values() if isinstance(item, dict) else item, depth - 1)
        elif depth and isinstance(item, np.ndarray) and item.dtype == object:
            yield from _iter_nested_models(item.flat[:_MAX_CONTAINER_ITEMS], 0)


def is_onnx_session(model: Any) -> bool:
    return is_library_instance(model, "onnxruntime", "InferenceSession")


def read_session_file(session: Any) -> bytes:
    """Return the content of the ONNX file from which the `InferenceSession` ``session`` was created."""
    if content := session._model_bytes:
        return bytes(content)
    if not (path := Path(session._model_path or "")).is_file():
        raise InputError(f"The file of the InferenceSession, {str(path)!r}, no longer exists. Pass the ONNX file.")
    return path.read_bytes()

"""Serialization of a model and its preprocessor to files that the service reads."""

import pickle
import warnings
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from functree_client._datasets import pack_files
from functree_common.arguments import RoleArguments
from functree_common.fields import Json
from functree_common.files import list_directory_files
from functree_common.frames import Frame, gather_columns
from functree_common.model_inspection import (
    contains_linear_model,
    contains_trees,
    is_onnx_session,
    iter_model_components,
    match_input_columns,
    read_session_file,
)
from functree_common.predictions import build_prediction_fields, get_predict_function

_NON_INPUT_FIELDS = ("ignore", "prediction_column", *RoleArguments._fields)
_PARSED_LIBRARIES = ("sklearn.", "xgboost.", "lightgbm.", "catboost.", "imblearn.")


class SerializedModel(NamedTuple):
    """The ``content`` of a model file, and extra request ``fields``. The service may reject one that ``is_pickle``."""

    content: bytes
    fields: Json
    is_pickle: bool = False


def serialize_file(value: Any) -> bytes:
    """Return the file of ``value``, a path or an ONNX session, or else its pickle, which the service parses as data."""
    if isinstance(value, Path):
        return pack_files(list_directory_files(value) if value.is_dir() else value)
    if isinstance(value, bytes) or is_onnx_session(value):
        return value if isinstance(value, bytes) else read_session_file(value)
    try:
        return pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ValueError(f"The {type(value).__name__} cannot be sent to the service: {error}.") from error


def warn_not_readable(reason: object) -> None:
    message = "The model is explained through probes, not exactly, and queries use the function tree."
    warnings.warn(f"{message} {reason}", stacklevel=4)


def serialize_model(model: Any, data: Frame, fields: Json, *, has_preprocessor: bool = False) -> SerializedModel | None:
    """Return ``model`` as a file, or None if it must score probes.

    If the functree library is installed, it exports the model, because it supports the most model
    types. Otherwise a booster writes its native format. A model that neither can write is pickled.
    The service verifies its parsing against the model's predictions.
    """
    if isinstance(model, Path | bytes) or is_onnx_session(model) or has_preprocessor:
        return SerializedModel(serialize_file(model), {})
    modules = [type(component).__module__ for component in iter_model_components(model)]
    if not (contains_trees(model) or contains_linear_model(model)):
        return None
    inputs, is_pickle = _select_model_inputs(model, data, fields), False
    serialize = _export_with_library if find_spec("functree") else _export_native_format
    try:
        try:
            content, extra_fields = serialize(model, inputs)
        except ValueError:
            if not (is_pickle := all(module.startswith(_PARSED_LIBRARIES) for module in modules)):
                raise
            content, extra_fields = serialize_file(model), build_prediction_fields(get_predict_function(model)(inputs))
    except ValueError as error:
        warn_not_readable(error)
        return None
    if "prediction_column" in fields:
        extra_fields.pop("predictions", None)
    if isinstance(inputs, np.ndarray):
        extra_fields["model_columns"] = [f"x{index}" for index in range(inputs.shape[1])]
    return SerializedModel(content, extra_fields, is_pickle)


def build_probe_fields(model: Any, data: Frame, fields: Json) -> Json:
    """Return ``fields`` with the columns that ``model`` does not accept added to ``ignore``."""
    column_names = _get_column_names(data)
    input_names = fields.get("model_columns") or match_input_columns(model, column_names)
    if not input_names or "features" in fields:
        return fields
    return fields | {"ignore": [*fields.get("ignore", []), *(name for name in column_names if name not in input_names)]}


def _get_column_names(data: Frame) -> list[str]:
    return [str(name) for name in getattr(data, "columns", ())]


def _select_model_inputs(model: Any, data: Frame, fields: Json) -> Frame:
    """Return the columns of ``data`` that ``model`` names, or else those to which ``fields`` assigns no other role."""
    column_names = _get_column_names(data)
    non_input_names = {str(name) for role in _NON_INPUT_FIELDS for name in np.atleast_1d(fields.get(role, []))}
    feature_names = fields.get("features") or set(column_names) - non_input_names
    model_columns = [name for name in fields.get("model_columns", ()) if name in column_names]
    input_names = (
        match_input_columns(model, column_names)
        or model_columns
        or [name for name in column_names if name in feature_names]
    )
    column_indices = [column_names.index(name) for name in input_names]
    if not column_indices or input_names == column_names:
        return data
    return gather_columns(data, dict.fromkeys(column_indices, np.arange(len(data))))


def _export_with_library(model: Any, inputs: Frame) -> tuple[bytes, Json]:
    """Serialize ``model`` with ``functree.export_model``. A pipeline of trees also gets its predictions, so
    that the service can verify its steps.
    """
    with TemporaryDirectory(prefix="functree-") as directory:
        import_module("functree").export_model(model, inputs, path := Path(directory, "model"))
        content = path.read_bytes()
    is_pipeline = contains_trees(model) and any(hasattr(part, "steps") for part in iter_model_components(model))
    return content, build_prediction_fields(get_predict_function(model)(inputs)) if is_pipeline else {}


def _export_native_format(model: Any, inputs: Frame) -> tuple[bytes, Json]:
    """Serialize an XGBoost, LightGBM or CatBoost ``model`` in its native format, with its
    predictions for ``inputs``.
    """
    booster = model.get_booster() if hasattr(model, "get_booster") else getattr(model, "booster_", model)
    fields: Json = {}
    if hasattr(booster, "save_raw"):
        content = bytes(booster.save_raw("ubj"))
        if booster is model:  # A bare Booster predicts with all of its boosting rounds.
            fields["model_rounds"] = booster.num_boosted_rounds()
    elif hasattr(booster, "model_to_string"):
        content = booster.model_to_string().encode()
    elif type(model).__module__.startswith("catboost."):
        content = model.__getstate__()["__model"]
    else:
        raise ValueError("Without functree's library, only XGBoost, LightGBM and CatBoost are read.")
    if hasattr(model, "classes_"):
        fields["classes"] = np.asarray(model.classes_).tolist()
    return content, build_prediction_fields(get_predict_function(model)(inputs)) | fields

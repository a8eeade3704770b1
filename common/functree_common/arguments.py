"""Validation of the arguments of ``explain``, shared by the library and the client."""

import os
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from functree_common.fields import Json, Names, build_request_fields, to_name_list
from functree_common.files import Files
from functree_common.frames import ArrowTable, Data, append_role_column, check_index_order, normalize_data
from functree_common.model_inspection import is_onnx_session
from functree_common.predictions import PredictFunction, build_prediction_fields, get_predict_function

Values = Any
"""One value for each row, in row order: a list, an array or a series."""
ScaleName = Literal["auto", "identity", "logit", "log"]


class SourceArguments(NamedTuple):
    """The arguments that select what to explain: exactly one, or a model plus predictions to verify it."""

    predict: PredictFunction | None
    model: Any
    model_file: str | os.PathLike[str] | None
    predictions: Values | None
    prediction_column: Names | None
    target: Values | None


class RoleArguments(NamedTuple):
    """The per-row roles. Each is the name of a column (not a feature by default) or its values."""

    weights: Values | None
    group_by: Values | None
    time_order: Values | None
    exposure: Values | None


class ColumnArguments(NamedTuple):
    """The arguments of ``explain`` that list column names."""

    features: Names | None
    ignore: Names | None
    categorical: Names | None
    model_columns: Names | None


class ExplainCall(NamedTuple):
    """The validated arguments of ``explain``.

    ``model`` is a fitted model or the path of a model file. ``predict`` is the prediction function,
    if the model is callable in this process.
    """

    rows: Files | ArrowTable
    fields: Json
    predict: PredictFunction | None
    model: Any


def build_explain_call(
    data: Data, source: SourceArguments, roles: RoleArguments, columns: ColumnArguments, fields: Json
) -> ExplainCall:
    """Validate the arguments of ``explain``. ``fields`` are passed to the request unchanged."""
    _check_source(source)
    models = source.predict, source.model, source.model_file
    if "probe_rows" in fields and all(model is None for model in models):
        raise TypeError("probe_rows requires predict or model.")
    model, endpoint = _resolve_model(source), None
    if isinstance(model, Mapping):
        model, endpoint = None, model
    is_model_object = model is not None and not isinstance(model, Path | bytes) and not is_onnx_session(model)
    predict = get_predict_function(model) if is_model_object else source.predict
    check_index_order(data, "predictions", source.predictions)
    rows, role_columns = add_role_columns(data, target=source.target, **roles._asdict())
    name_lists = columns._asdict() | {"prediction_column": source.prediction_column}
    name_lists = {key: to_name_list(names) for key, names in name_lists.items()}
    fields = fields | build_request_fields(model=endpoint, **role_columns, **name_lists)
    if source.predictions is not None:
        selected_classes = None if model is not None else fields.get("classes")
        fields = build_prediction_fields(source.predictions, selected_classes=selected_classes) | fields
    return ExplainCall(rows, fields, predict, model)


def _check_source(source: SourceArguments) -> None:
    """Raise TypeError unless ``source`` selects exactly one thing to explain."""
    provided_names = [name for name, value in source._asdict().items() if value is not None]
    is_verified_model = len(provided_names) == 2 and "model" in provided_names[0] and "prediction" in provided_names[1]
    if len(provided_names) != 1 and not is_verified_model:
        advice = " To check a model against outcomes, call `evaluate` on its explanation."
        source_names = ", ".join(SourceArguments._fields[:-1])
        raise TypeError(f"Give exactly one of {source_names} and target.{advice * ('target' in provided_names)}")
    if provided_names == ["predict"] and not callable(source.predict):
        raise TypeError("predict must be a function, such as model.predict.")


def _resolve_model(source: SourceArguments) -> Any:
    """Return the model of ``source``, as a ``Path`` if it is a file name."""
    model = source.model if source.model_file is None else source.model_file
    if isinstance(model, str) and "://" in model and not model.startswith("s3://"):
        raise TypeError(
            'Give a served model as {"url": ..., "protocol": ...}, to the client. A model that '
            "is text is the path of a file."
        )
    return Path(model) if isinstance(model, str | os.PathLike) else model


def resolve_preprocessor(preprocessor: Any, model: Any) -> list[Any]:
    """Return the steps of ``preprocessor`` in order, with each file name as a ``Path``."""
    if preprocessor is None:
        return []
    if model is None:
        raise TypeError("preprocessor requires model or model_file.")
    steps = preprocessor if isinstance(preprocessor, list | tuple) else [preprocessor]
    return [Path(step) if isinstance(step, str | os.PathLike) else step for step in steps]


def add_role_columns(data: Data, **roles: Any) -> tuple[Files | ArrowTable, Json]:
    """Load ``data`` and return it with the column name of each role.

    A role that is passed as values is appended as a new column.
    """
    rows = normalize_data(data)
    role_columns: Json = {}
    for role, value in roles.items():
        if isinstance(value, str | Integral):
            role_columns[role] = str(value)
        elif role == "target" and _is_column_name_list(value, rows):
            role_columns[role] = list(value)
        elif value is not None:
            if isinstance(rows, Path | tuple):
                raise TypeError(f"With a file, {role} must be the name of a column.")
            check_index_order(data, role, value)
            rows, role_columns[role] = append_role_column(rows, role, value)
    return rows, role_columns


def add_optional_role_columns(data: Data | None, **roles: Any) -> tuple[Files | ArrowTable | None, Json]:
    """Call ``add_role_columns``. If ``data`` is None, leave ``roles`` for the request to reject."""
    return (None, roles) if data is None else add_role_columns(data, **roles)


def add_prediction_columns(rows: Files | ArrowTable, predictions: Values) -> tuple[ArrowTable, list[str]]:
    """Append ``predictions`` to ``rows``, one column per output, and return the new column names too."""
    if isinstance(rows, Path | tuple):
        raise TypeError("With a file, name the predictions' columns in prediction_column.")
    values, names = np.array(build_prediction_fields(predictions)["predictions"], object), []
    for column in values.reshape(len(values), -1).T:
        rows, name = append_role_column(rows, "predictions", column)
        names.append(name)
    return rows, names


def _is_column_name_list(value: Any, rows: Files | ArrowTable) -> bool:
    """Return True if ``value`` lists columns of ``rows`` rather than one label per row."""
    if not isinstance(value, list | tuple) or not all(isinstance(name, str) for name in value):
        return False
    return isinstance(rows, Path | tuple) or (len(value) < rows.num_rows and {*value} <= {*rows.column_names})

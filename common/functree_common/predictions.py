"""Calling a user's model and normalizing its predictions."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from functree_common.errors import InputError
from functree_common.fields import Json, build_request_fields
from functree_common.frames import Frame, RowIndices, gather_columns, get_column_labels, is_frame
from functree_common.model_inspection import get_input_names, select_model_columns
from functree_common.scalars import to_json_scalar

PredictFunction = Callable[[Any], Any]


def get_predict_function(model: Any) -> PredictFunction:
    """Return the function of ``model`` to explain: a classifier's probabilities, an outlier
    detector's scores, or else its predictions.
    """
    score_methods = ["score_samples"] if hasattr(model, "decision_function") else []
    for method_name in ("predict_proba", "inplace_predict", *score_methods, "predict"):
        if callable(predict := getattr(model, method_name, None)):
            return cast(PredictFunction, predict)
    if not callable(model):
        raise TypeError(f"model must be a fitted model or a function, not {type(model).__name__}.")
    return cast(PredictFunction, model)


def score_probes(predict: PredictFunction, rows: Frame, sources: Mapping[int, RowIndices], fields: Json) -> Json:
    """Score the probes that ``sources`` gathers from ``rows``, and return the request fields.

    ``predict`` receives the columns in the model's order. ``fields`` may contain ``model_columns``
    and ``classes``.
    """
    model, labels = getattr(predict, "__self__", predict), get_column_labels(rows)
    column_indices = {str(labels[index]): index for index in sources}
    column_order = select_model_columns(model, list(column_indices), fields.get("model_columns"))
    probes = gather_columns(rows, {column_indices[name]: sources[column_indices[name]] for name in column_order})
    input_names = get_input_names(model) or ()
    if fields.get("model_columns") and is_frame(probes) and len(input_names) == len(column_order):
        probes.columns = list(input_names)
    return build_prediction_fields(predict(probes), predict, fields.get("classes"))


def build_prediction_fields(
    predictions: Any, predict: PredictFunction | None = None, selected_classes: Sequence[Any] | None = None
) -> Json:
    """Return the request field ``predictions``, and ``classes`` if a frame or classifier names
    them.

    ``selected_classes`` renames the classes or, if it is a proper subset of them, selects those.
    """
    fields = _normalize_predictions(predictions, predict)
    first_row = fields["predictions"][0] if fields["predictions"] else None
    class_names = fields.get("classes") or range(len(first_row) if isinstance(first_row, list) else 0)
    if isinstance(first_row, list) and (class_indices := find_class_indices(class_names, selected_classes)):
        fields["predictions"] = [[row[index] for index in class_indices] for row in fields["predictions"]]
    return fields | build_request_fields(classes=selected_classes or None)


def find_class_indices(class_names: Sequence[Any], selected_classes: Sequence[Any] | None) -> list[int] | None:
    """Return the indices of ``selected_classes`` in ``class_names``.

    Return None unless they are a proper subset of three or more classes.
    """
    all_labels, selected_labels = (
        [str(label).removesuffix(".0") for label in labels] for labels in (class_names, selected_classes or ())
    )
    is_subset = len(all_labels) > 2 and selected_labels and set(selected_labels) < set(all_labels)
    return [all_labels.index(name) for name in dict.fromkeys(selected_labels)] if is_subset else None


def _normalize_predictions(predictions: Any, predict: PredictFunction | None) -> Json:
    """Convert any supported shape of ``predictions`` to the fields ``predictions`` and ``classes``."""
    classes = list(getattr(getattr(predict, "__self__", None), "classes_", ()))
    first_item: Any = predictions[0] if isinstance(predictions, list | tuple) and predictions else None
    if np.ndim(first_item) == 2:
        predictions, classes = _stack_multilabel_outputs(predictions, classes)
    elif hasattr(first_item, "dtype") and np.ndim(first_item) == 1 and len(first_item) > len(predictions):
        # For example, means and standard deviations.
        predictions = np.column_stack(predictions)
    elif classes and np.ndim(classes[0]):
        classes = []  # A multi-label classifier has a list of classes for each label.
    values = np.asarray(predictions.toarray() if hasattr(predictions, "nnz") else predictions)
    if values.ndim not in (1, 2):
        raise InputError(
            "Predictions must be one value or one list of values for each row, "
            f"not {type(predictions).__name__} of shape {values.shape}."
        )
    if values.ndim == 2 and values.shape[1] > 1:
        class_names = list(getattr(predictions, "columns", classes))
        class_fields = build_request_fields(classes=class_names) if len(class_names) == values.shape[1] else {}
        return {"predictions": _to_json_lists(_to_float_matrix(values))} | class_fields
    flat_values = _to_json_lists(values.ravel())
    # Class labels such as 0, 5 and 10 are not quantities.
    if classes and set(flat_values) <= set(classes):
        sorted_labels = [str(label) for label in sorted(set(flat_values))]
        return {"predictions": [str(label) for label in flat_values], "classes": sorted_labels}
    return {"predictions": flat_values}


def _stack_multilabel_outputs(tables: Sequence[Any], classes: list[Any]) -> tuple[NDArray[Any], list[str]]:
    """Stack ``tables``, one per label, into a matrix, and return it with its column names.

    Of two probabilities, only the second is kept. Other columns are named label:class.
    """
    columns = {}
    for label, table in enumerate(map(np.asarray, tables)):
        is_binary = table.shape[1] == 2 and np.allclose(table.sum(axis=1), 1, atol=0.011)
        if table.shape[1] == 1 or is_binary:
            columns[str(label)] = table[:, -1]
        else:
            class_names = classes[label] if len(classes) == len(tables) else range(table.shape[1])
            columns |= {f"{label}:{name}": column for name, column in zip(class_names, table.T, strict=True)}
    return np.column_stack(list(columns.values())), list(columns)


def _to_float_matrix(values: NDArray[Any]) -> NDArray[np.float64]:
    """Convert ``values`` to floats, or raise ``InputError`` if they contain text."""
    if values.dtype.kind not in "biuf":
        values = np.array(_to_json_lists(values), dtype=object)
        if any(isinstance(value, str) for value in values.flat):
            raise InputError(
                "Several predictions for each row must be numbers, such as one probability for "
                "each label, not text. To explain text labels, give one column at a time."
            )
    return values.astype(float)


def _to_json_lists(values: NDArray[Any]) -> list[Any]:
    """Convert ``values`` to nested lists, with None for non-finite numbers."""
    if values.dtype.kind in "biu" or (values.dtype.kind == "f" and np.isfinite(values).all()):
        return list(values.tolist())
    if values.ndim > 1:
        return [_to_json_lists(row) for row in values]
    return [_to_json_prediction(to_json_scalar(value)) for value in values]


def _to_json_prediction(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)

"""Scoring with an ONNX graph: conversion of a table to its inputs, and of its outputs to predictions."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from functree.core.errors import InputError, LimitError
from functree.core.features import Level, format_level
from functree.core.names import format_list, quote_text
from functree.model_io.source_model import make_mismatch_error
from functree.preprocessing.predictions import Scores
from functree.scoring.onnx_process import OnnxDescription, get_onnx_process
from functree.scoring.signature import ColumnFormat, FrameFormat, ModelSignature
from functree.tables.table import Table
from functree_common.predictions import find_class_indices
from functree_common.progress import get_progress_callback

_MAX_BATCH_ROWS = 2048
"""A nearest-neighbor or kernel model holds a matrix of a batch's rows by its training rows."""
_PROBABILITY_TOLERANCE = 1e-4
DTYPES = {"tensor(float)": "float32", "tensor(double)": "float64", "tensor(string)": "object"} | {
    f"tensor({name})": name
    for name in ("bool", "float16", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64")
}
"""The numpy dtype of each supported type of input."""


class OnnxInput(NamedTuple):
    """One input of a graph. ``row_shape`` is its shape without the batch dimension."""

    name: str
    dtype: str
    row_shape: tuple[int, ...]

    @property
    def column_count(self) -> int:
        return math.prod(self.row_shape)


class OnnxPredictions(NamedTuple):
    """The ``scores`` in the output ``output_name``. A classifier's ``are_decisions`` if they are not probabilities."""

    scores: Scores
    output_name: str
    are_decisions: bool = False


@dataclass(frozen=True)
class OnnxScorer:
    """Runs the graph in ``content``. The signature's ``frame`` lists the columns in the order of the inputs."""

    content: bytes = field(repr=False)

    def score_table(self, table: Table, signature: ModelSignature) -> Scores:
        assert signature.frame is not None
        return select_classes(self.predict_table(table, signature.frame).scores, signature.classes)

    def describe_graph(self) -> OnnxDescription:
        return get_onnx_process().describe_graph(self.content)

    def predict_table(self, table: Table, frame_format: FrameFormat) -> OnnxPredictions:
        """Return the predictions for ``table``, for all classes."""
        description = self.describe_graph()
        batches = list(self._iter_outputs(build_feeds(description, table, frame_format), table.frame.height))
        return extract_predictions(description, batches)

    def _iter_outputs(self, feeds: dict[str, Any], row_count: int) -> Iterator[dict[str, Any]]:
        """Yield the outputs for each batch of ``feeds``. Batches shrink until they fit the memory limit."""
        start, batch_size, report_progress = 0, min(_MAX_BATCH_ROWS, row_count), get_progress_callback()
        while start < row_count:
            batch = {name: values[start : start + batch_size] for name, values in feeds.items()}
            try:
                yield get_onnx_process().run_graph(self.content, batch)
                start += batch_size
            except LimitError:
                if batch_size == 1:
                    raise
                batch_size = max(batch_size // 8, 1)
            report_progress(min(start / row_count, 1))


def list_inputs(description: OnnxDescription, column_count: int) -> list[OnnxInput]:
    """Return the graph's inputs. If it has only one, and no fixed width, that takes ``column_count`` columns."""
    inputs = []
    for name, type_name, shape in description.inputs:
        if (dtype := DTYPES.get(type_name)) is None:
            message = f"The ONNX input {quote_text(name)} has the type {type_name}, not a tensor of numbers or strings."
            raise InputError(message, "unreadable_model")
        row_shape = [size if isinstance(size, int) else 1 for size in shape[1:]]
        if len(description.inputs) == 1 and (not shape or (len(shape) == 2 and not isinstance(shape[1], int))):
            row_shape = [column_count]
        inputs.append(OnnxInput(name, dtype, tuple(row_shape)))
    if not inputs:
        raise InputError("The ONNX graph reads no input.", "unreadable_model")
    return inputs


def build_feeds(description: OnnxDescription, table: Table, frame_format: FrameFormat) -> dict[str, Any]:
    """Return the tensor of each input, from the columns of ``table`` that ``frame_format`` lists."""
    columns, feeds = list(frame_format.columns.items()), {}
    inputs = list_inputs(description, len(columns))
    if (expected_count := sum(item.column_count for item in inputs)) != len(columns):
        raise make_mismatch_error(f"The ONNX graph takes {expected_count:,} columns, not {len(columns):,}.")
    for item in inputs:
        input_columns, columns = columns[: item.column_count], columns[item.column_count :]
        arrays = [_convert_column(name, table.get_column(name), column, item.dtype) for name, column in input_columns]
        feeds[item.name] = np.column_stack(arrays).reshape(table.frame.height, *item.row_shape)
    return feeds


def extract_predictions(description: OnnxDescription, batches: Sequence[dict[str, Any]]) -> OnnxPredictions:
    """Return the probabilities in the outputs ``batches``, or else the first float output, or else the first output."""
    outputs, classes = {}, description.classes
    for name, first in batches[0].items():
        if all(name in batch for batch in batches):
            outputs[name] = np.vstack(
                [batch[name][0] if isinstance(first, tuple) else batch[name] for batch in batches]
            )
            classes = first[1] if isinstance(first, tuple) else classes
    if not outputs:
        raise InputError("The ONNX graph has no output with one value or one vector for each row.", "model_error")
    name = min(outputs, key=lambda name: (outputs[name].dtype.kind != "f", "prob" not in name.lower()))
    values = outputs[name]
    if values.dtype.kind not in "fiub" and values.shape[1] > 1:
        raise InputError(f"The ONNX output {quote_text(name)} has several strings for each row.", "model_error")
    if values.dtype.kind != "f" and values.shape[1] == 1:
        is_label = values.dtype.kind not in "iu" or classes or "ArgMax" in description.operators
        labels = [format_level(label) for label in values[:, 0]] if is_label else values[:, 0].astype(float)
        return OnnxPredictions(Scores(labels), name)
    values = values.astype(float)
    classes = classes if classes and values.shape[1] in (1, len(classes)) else None
    if classes and values.shape[1] == 2 and np.array_equal(values[:, 0], -values[:, 1], equal_nan=True):
        decisions = values[:, 1]
        label_outputs = [output[:, 0] for output in outputs.values() if output.dtype.kind != "f"]
        if "SVMClassifier" in description.operators and label_outputs:
            # The order of this operator's two scores depends on the converter, so the label gives the sign.
            decisions = np.abs(decisions) * np.where(label_outputs[0] == classes[1], 1, -1)
        return OnnxPredictions(Scores(decisions), name, are_decisions=True)
    are_decisions = bool(classes and ((values < -_PROBABILITY_TOLERANCE) | (values > 1 + _PROBABILITY_TOLERANCE)).any())
    return OnnxPredictions(
        Scores(values, classes) if values.shape[1] > 1 else Scores(values[:, 0]), name, are_decisions
    )


def select_classes(scores: Scores, selected_classes: Sequence[Level] | None) -> Scores:
    """Return ``scores`` with the columns or the names that the request's ``classes`` give."""
    if not selected_classes or isinstance(scores.values, list) or scores.values.ndim == 1:
        return scores
    indices = find_class_indices(scores.classes or range(scores.values.shape[1]), selected_classes)
    if not indices and set(map(format_level, selected_classes)) == set(map(format_level, scores.classes or ())):
        labels = list(map(format_level, scores.classes or ()))
        indices = [labels.index(format_level(label)) for label in selected_classes]
    return Scores(scores.values[:, indices] if indices else scores.values, selected_classes)


def _convert_column(name: str, cells: pl.Series, column: ColumnFormat, dtype: str) -> Any:
    """Return ``cells`` as an array of ``dtype``. Raise if a cell has no value of that type."""
    if dtype == "object" or column.spellings:
        values = cells.drop_nulls().unique()
        levels = [format_level(value) for value in values]
        if dtype != "object" and (unknown_levels := [level for level in levels if level not in column.spellings]):
            raise make_mismatch_error(
                f"`model_levels` has no code for {format_list(unknown_levels)} of {quote_text(name)}."
            )
        target_type = pl.String if dtype == "object" else pl.Float64
        spellings = pl.Series([column.spellings.get(level, level) for level in levels], dtype=target_type)
        cells = cells.replace_strict(values, spellings, default=column.missing, return_dtype=target_type)
        if dtype == "object":
            return cells.to_numpy()
    numbers = None if cells.dtype.is_temporal() else cells.cast(pl.Float64, strict=False)
    if numbers is None or numbers.null_count() > cells.null_count():
        raise make_mismatch_error(
            f"The column {quote_text(name)} holds text or dates, but the ONNX graph takes it as numbers. Pass its "
            "levels in `model_levels`, in code order, or convert the model together with its encoder."
        )
    originals = (cells if cells.dtype.is_integer() else numbers).to_numpy()
    with np.errstate(invalid="ignore", over="ignore"):
        converted = originals.astype(dtype)
    if converted.dtype.kind != "f" and len(changed := originals[converted != originals]):
        value = "a missing value" if np.isnan(changed[0]) else f"the value {changed[0]:g}"
        raise make_mismatch_error(f"The ONNX graph takes {quote_text(name)} as {dtype}, which cannot hold {value}.")
    return converted

"""Scoring of the service's probes with the caller's prediction function.

A model is sensitive to dtypes, category order and time zones. These need not survive serialization,
because every cell of a probe is copied from a real row. Each cell is mapped back to such a row, and
the frame to score is assembled from the caller's original values.
"""

from typing import Any

import numpy as np
from arro3.core import ChunkedArray, DataType
from numpy.typing import NDArray

from functree_client._datasets import TemporaryDatasets
from functree_client._errors import ServiceError
from functree_common.fields import Json, build_request_fields
from functree_common.frames import Frame, RowIndices
from functree_common.predictions import PredictFunction, score_probes

_COLUMN_CHOICE_FIELDS = ("features", "ignore", "one_hot", "weights", "group_by", "time_order")
_NO_ROW = -1


class ProbeScorer:
    """Scores the probes of one dataset, which was uploaded from ``data``."""

    def __init__(
        self, temporary_datasets: TemporaryDatasets, dataset_id: str, data: Frame, predict: PredictFunction
    ) -> None:
        self._temporary_datasets, self._data, self._predict = temporary_datasets, data, predict
        self._dataset_id, self._stored_table = dataset_id, temporary_datasets.download_dataset(dataset_id)
        row_count, column_count = self._stored_table.shape
        if row_count != data.shape[0] or column_count < data.shape[1]:
            raise ServiceError(f"A table of shape {data.shape} was read as {(row_count, column_count)}.")

    def score_fitting_probes(self, fields: Json) -> Json:
        """Create probes for a request with ``fields``, and score them."""
        choices = {name: fields.get(name) for name in _COLUMN_CHOICE_FIELDS}
        probe_row_count, seed = fields.get("probe_rows"), fields.get("options", {}).get("seed")
        request = build_request_fields(**choices, probe_rows=probe_row_count, seed=seed)
        probes_id = self._temporary_datasets.create_dataset(f"/v1/datasets/{self._dataset_id}/probes", json=request)
        return self.score_probes(probes_id, fields)

    def score_measurement_probes(self, surrogate_id: str, fields: Json) -> Json:
        """Create probes that measure the effects of ``surrogate_id``, and score them."""
        probes_id = self._temporary_datasets.create_dataset(f"/v1/surrogates/{surrogate_id}/probes", json={})
        return self.score_probes(probes_id, fields)

    def score_probes(self, probes_id: str, fields: Json) -> Json:
        """Score the dataset ``probes_id``, and return the request fields that hold its id and the predictions."""
        probes, stored_table = self._temporary_datasets.download_dataset(probes_id), self._stored_table
        probe_columns = set(probes.column_names)
        source_rows = {
            index: _find_source_rows(stored_table.column(index), probes.column(name), name)
            for index, name in enumerate(stored_table.column_names[: self._data.shape[1]])
            if name in probe_columns
        }
        return {"dataset_id": probes_id} | score_probes(self._predict, self._data, source_rows, fields)


def _find_source_rows(stored_column: ChunkedArray, probe_column: ChunkedArray, name: str) -> RowIndices:
    """Return, for each probe, the index of a real row with the same text or with the nearest number
    or time.

    A probe that equals the real row at the same index maps to that row. The real rows are therefore
    reproduced exactly, including values that the service does not distinguish, such as NaN and
    null.
    """
    stored_codes, probe_codes = _factorize_columns(stored_column, probe_column.cast(stored_column.type))
    common_length = min(len(stored_column), len(probe_column))
    first_rows = np.full(max(stored_codes.max(), probe_codes.max()) + 1, _NO_ROW)
    first_rows[stored_codes[::-1]] = np.arange(len(stored_codes))[::-1]
    source_rows: RowIndices = first_rows[probe_codes]
    if (source_rows == _NO_ROW).any():
        raise ServiceError(f"The probes hold values that are not in column {name!r}.")
    unchanged_rows = np.flatnonzero(stored_codes[:common_length] == probe_codes[:common_length])
    source_rows[unchanged_rows] = unchanged_rows
    return source_rows


def _factorize_columns(stored_column: ChunkedArray, probe_column: ChunkedArray) -> list[RowIndices]:
    """Encode both columns as integers, such that equal values have equal codes."""
    if DataType.is_temporal(stored_column.type):
        stored_column, probe_column = stored_column.cast(DataType.int64()), probe_column.cast(DataType.int64())
    if not DataType.is_numeric(stored_column.type):
        code_by_value: dict[Any, int] = {}
        return [
            np.array([code_by_value.setdefault(value, len(code_by_value)) for value in column.to_pylist()])
            for column in (stored_column, probe_column)
        ]
    non_null_parts = [_extract_non_null(stored_column), _extract_non_null(probe_column)]
    unique_values, codes = np.unique(non_null_parts[0][1]), []
    for is_valid, values in non_null_parts:
        codes.append(np.zeros(len(is_valid), np.intp))
        codes[-1][is_valid] = 1 + _find_nearest_indices(unique_values, values)
    return codes


def _extract_non_null(column: ChunkedArray) -> tuple[NDArray[np.bool_], NDArray[Any]]:
    """Return the validity mask of ``column`` and its non-null values."""
    if not column.null_count:
        return np.ones(len(column), bool), column.to_numpy()
    cells = column.to_pylist()
    is_valid = np.array([cell is not None for cell in cells])
    return is_valid, np.array([cell for cell in cells if cell is not None])


def _find_nearest_indices(sorted_values: NDArray[Any], values: NDArray[Any]) -> RowIndices:
    """Return the index of the nearest element of ``sorted_values`` for each of ``values``."""
    if not len(sorted_values):
        return np.zeros(len(values), np.intp)
    indices = np.searchsorted(sorted_values, values).clip(max=len(sorted_values) - 1)
    inexact_positions = np.flatnonzero((indices > 0) & (sorted_values[indices] != values))
    low, high = sorted_values[indices[inexact_positions] - 1], sorted_values[indices[inexact_positions]]
    indices[inexact_positions] -= values[inexact_positions] - low < high - values[inexact_positions]
    return indices

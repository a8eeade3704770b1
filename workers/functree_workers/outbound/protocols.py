"""The base class of serving protocols, and the two that respond with ``{"predictions": ...}``."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from functree.backend.scoring import Columns, InvalidResponseError, PredictionBatch, are_all_numeric
from functree_common.fields import Json
from functree_workers.outbound.connection import ModelConnection
from functree_workers.schemas.model_endpoint import ModelEndpoint

Batch = dict[str, list[Any]]
"""The cells of one request, by column."""


@dataclass(frozen=True)
class BodyLayout:
    """One way to serialize a batch as a request body.

    ``has_names`` is True if the body contains the column names, and ``is_declared`` if the server's
    metadata specifies this layout.
    """

    build_body: Callable[[Batch], Json]
    has_names: bool
    is_declared: bool = False


class ServingProtocol(ABC):
    """The encoding of requests to one model and the decoding of its responses."""

    advice = ""
    """Advice to append to the error if the server rejects every layout."""
    caveat = ""
    """A warning that the server may misinterpret the columns, regardless of their order."""

    def __init__(self, connection: ModelConnection, endpoint: ModelEndpoint):
        self.connection = connection
        self.endpoint = endpoint

    def apply_declared_schema(self, columns: Columns) -> Columns:
        """Return ``columns`` in the order and types that the server declares, if it declares any."""
        return columns

    @abstractmethod
    def list_layouts(self, columns: Columns) -> list[BodyLayout]:
        """Return the candidate layouts for ``columns``, the protocol's most common first."""

    def request_predictions(self, body: Json, *, tentative: bool) -> PredictionBatch:
        """POST ``body`` and parse the predictions in the response."""
        return _parse_response(self.connection.post(body, tentative=tentative), self.endpoint.output)


class MLflow(ServingProtocol):
    """MLflow's ``/invocations``."""

    advice = (
        " JSON carries no pandas types. Log the model with a signature; for a booster with "
        "native categories give `model.codes`, or explain its file as `model_file`."
    )

    def list_layouts(self, columns: Columns) -> list[BodyLayout]:
        """Add an array layout for coded columns: a booster accepts category codes only in an array."""
        dataframe_layout = BodyLayout(_build_dataframe_split_body, has_names=True)
        if self.endpoint.codes and are_all_numeric(columns):
            return [dataframe_layout, BodyLayout(lambda batch: {"inputs": to_rows(batch)}, has_names=False)]
        return [dataframe_layout]


class KServeV1(ServingProtocol):
    """``:predict``. KServe takes names on whole columns, and TensorFlow Serving on each row."""

    def list_layouts(self, columns: Columns) -> list[BodyLayout]:
        return [
            BodyLayout(lambda batch: {"instances": to_rows(batch)}, has_names=False),
            BodyLayout(lambda batch: {"instances": [batch]}, has_names=True),
            BodyLayout(lambda batch: {"instances": _to_records(batch)}, has_names=True),
        ]


def to_rows(batch: Batch) -> list[tuple[Any, ...]]:
    return list(zip(*batch.values(), strict=True))


def _build_dataframe_split_body(batch: Batch) -> Json:
    return {"dataframe_split": {"columns": list(batch), "data": to_rows(batch)}}


def _parse_response(response: Any, output: str | None) -> PredictionBatch:
    """Parse predictions: a list of numbers, lists or records, or a mapping of such lists."""
    predictions = response.get("predictions") if isinstance(response, dict) else response
    if isinstance(predictions, dict):
        predictions = _to_records(predictions)
    if not isinstance(predictions, list):
        raise InvalidResponseError("answered no list of `predictions`. Check `model.protocol`.", response)
    if predictions and all(isinstance(row, dict) for row in predictions):
        return _parse_records(predictions, output)
    if output is not None:
        raise InvalidResponseError("answers values without names, so `model.output` must be left out.")
    return _parse_values(predictions)


def _to_records(columns: dict[str, Any]) -> list[dict[str, Any]] | None:
    """Transpose ``columns`` into records. Return None if they are not iterables of equal length."""
    try:
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    except TypeError, ValueError:
        return None


def _parse_records(records: list[dict[str, Any]], output: str | None) -> PredictionBatch:
    """Return the field ``output`` of each of ``records``, or all their fields if it is None."""
    names = tuple(records[0])
    if any(record.keys() != records[0].keys() for record in records):
        raise InvalidResponseError("answered records whose fields differ from row to row.")
    if output is not None and output not in names:
        raise InvalidResponseError("answers no field with the name in `model.output`.", list(names))
    if output is not None or len(names) == 1:
        return _parse_values([record[output or names[0]] for record in records])
    return PredictionBatch([[record[name] for name in names] for record in records], names)


def _parse_values(values: list[Any]) -> PredictionBatch:
    return PredictionBatch([value if isinstance(value, list) else [value] for value in values])

"""The Open Inference protocol, V2: KServe, MLServer, Triton and others.

Servers share the message format, but differ in how a table maps to tensors and in which output
holds probabilities.
"""

from contextlib import suppress
from functools import partial
from typing import Any

import polars as pl
from pydantic import BaseModel, ValidationError

from functree.backend import Notice, format_list
from functree.backend.scoring import Columns, InvalidResponseError, PredictionBatch, are_all_numeric, cast_column
from functree_common.fields import Json
from functree_workers.outbound.connection import BodyRejectedError, ModelConnection
from functree_workers.outbound.protocols import Batch, BodyLayout, ServingProtocol, to_rows
from functree_workers.schemas.model_endpoint import ModelEndpoint

_PROBABILITIES_OUTPUT = "predict_proba"
"""The output to request from MLServer's scikit-learn and XGBoost runtimes, which default to labels."""


class _InputTensor(BaseModel):
    """An input tensor as a model's metadata describes it."""

    name: str
    datatype: str
    shape: list[int] | None = None
    parameters: Json | None = None


class OpenInference(ServingProtocol):
    def __init__(self, connection: ModelConnection, endpoint: ModelEndpoint):
        super().__init__(connection, endpoint)
        self._output = endpoint.output
        self._may_offer_probabilities = endpoint.output is None
        self._declared_inputs: dict[str, _InputTensor] = {}

    def apply_declared_schema(self, columns: Columns) -> Columns:
        self._read_metadata(columns)
        if self.endpoint.columns is None:
            columns = {name: columns[name] for name in self._declared_inputs if name in columns} | columns
        return {
            name: cast_column(name, column, _to_polars_dtype(self._get_input_tensor(name, columns).datatype))
            for name, column in columns.items()
        }

    def list_layouts(self, columns: Columns) -> list[BodyLayout]:
        inputs = {name: self._get_input_tensor(name, columns) for name in columns}
        are_all_declared = columns.keys() <= self._declared_inputs.keys()
        build_body = partial(_build_per_column_body, inputs)
        per_column_layout = BodyLayout(build_body, has_names=True, is_declared=are_all_declared)
        if (table_tensor := self._find_table_tensor(columns)) is not None:
            build_body = partial(_build_single_tensor_body, table_tensor)
            return [BodyLayout(build_body, has_names=False, is_declared=True), per_column_layout]
        if self._declared_inputs or not are_all_numeric(columns):
            return [per_column_layout]
        table_tensor = _InputTensor(name="input-0", datatype="FP64")
        return [BodyLayout(partial(_build_single_tensor_body, table_tensor), has_names=False), per_column_layout]

    def request_predictions(self, body: Json, *, tentative: bool) -> PredictionBatch:
        """Request predictions. The first time that labels are returned, try to switch to probabilities."""
        predictions = self._request_output(self._output, body, tentative)
        if self._may_offer_probabilities and predictions.has_labels:
            self._may_offer_probabilities = False
            with suppress(BodyRejectedError, InvalidResponseError):
                predictions = self._request_output(_PROBABILITIES_OUTPUT, body, tentative=True)
                self._output = _PROBABILITIES_OUTPUT
        return predictions

    def _request_output(self, output: str | None, body: Json, tentative: bool) -> PredictionBatch:
        output_fields = {} if output is None else {"outputs": [{"name": output}]}
        return _parse_response(self.connection.post(body | output_fields, tentative=tentative), output)

    def _read_metadata(self, columns: Columns) -> None:
        """Load the model's declared inputs, and set ``advice`` and ``caveat`` accordingly."""
        url, metadata = self.connection.url, {}
        if url.path.endswith("/infer"):
            metadata = self.connection.fetch_json(url.copy_with(path=url.path.removesuffix("/infer")))
        with suppress(TypeError, KeyError, ValidationError):
            self._declared_inputs = {tensor["name"]: _InputTensor(**tensor) for tensor in metadata["inputs"]}
        if self._declared_inputs.keys() - columns.keys() and self._find_table_tensor(columns) is None:
            names = self.connection.sanitize_text(format_list(self._declared_inputs))
            self.advice = f" Its metadata declares the inputs {names}."
        integer_columns = [name for name, column in columns.items() if column.dtype.is_integer()]
        if metadata is None and integer_columns:
            self.caveat = (
                f"The model's metadata could not be read, so {format_list(integer_columns)} was sent "
                "as numbers, although the model may expect text. FUNCTREE_ALLOWED_URLS, and a team's "
                "`allowed_urls`, must also cover the model's URL without `/infer`."
            )

    def _find_table_tensor(self, columns: Columns) -> _InputTensor | None:
        """Return the declared tensor that holds the entire table, or None."""
        if len(self._declared_inputs) != 1 or self._declared_inputs.keys() & columns.keys():
            return None
        (table_tensor,) = self._declared_inputs.values()
        return table_tensor if table_tensor.datatype == "BYTES" or are_all_numeric(columns) else None

    def _get_input_tensor(self, name: str, columns: Columns) -> _InputTensor:
        """Return the tensor for column ``name``. Integers and booleans with missing values become FP64."""
        column, declared_tensor = columns[name], self._declared_inputs.get(name) or self._find_table_tensor(columns)
        datatype = _get_tensor_datatype(column) if declared_tensor is None else declared_tensor.datatype
        if column.has_nulls() and datatype != "BYTES" and "FP" not in datatype:
            datatype = "FP64"
        if name not in self._declared_inputs:
            return _InputTensor(name=name, datatype=datatype)
        return self._declared_inputs[name].model_copy(update={"datatype": datatype})


def _get_tensor_datatype(column: pl.Series) -> str:
    if column.dtype.is_numeric():
        return "FP64" if column.dtype.is_float() else "INT64"
    return "BOOL" if column.dtype == pl.Boolean else "BYTES"


def _to_polars_dtype(datatype: str) -> type[pl.DataType]:
    if datatype in ("BYTES", "BOOL"):
        return pl.String if datatype == "BYTES" else pl.Boolean
    return pl.Int64 if "INT" in datatype else pl.Float64


def _build_single_tensor_body(table_tensor: _InputTensor, batch: Batch) -> Json:
    """Return a request body with all columns of ``batch`` in one row-major tensor."""
    rows = to_rows(batch)
    data = [cell for row in rows for cell in row]
    if table_tensor.datatype != "BOOL":
        data = [int(cell) if isinstance(cell, bool) else cell for cell in data]
    tensor = {"name": table_tensor.name, "shape": [len(rows), len(batch)], "datatype": table_tensor.datatype}
    return {"inputs": [tensor | {"data": data}]}


def _build_per_column_body(inputs: dict[str, _InputTensor], batch: Batch) -> Json:
    tensors = [_build_column_tensor(inputs[name], cells) for name, cells in batch.items()]
    return {"parameters": {"content_type": "pd"}, "inputs": tensors}


def _build_column_tensor(input_tensor: _InputTensor, cells: list[Any]) -> Json:
    """Return the tensor for ``cells``. A declared content type is not overridden in the request."""
    shape = [len(cells)] if input_tensor.shape == [-1] else [len(cells), 1]
    tensor: Json = {"name": input_tensor.name, "shape": shape, "datatype": input_tensor.datatype}
    if input_tensor.datatype == "BYTES" and not (input_tensor.parameters or {}).get("content_type"):
        tensor["parameters"] = {"content_type": "str"}
    return tensor | {"data": cells}


def _parse_response(response: Any, output: str | None) -> PredictionBatch:
    """Return the tensor named ``output``, else the first float tensor, since labels often precede it."""
    try:
        tensors = {str(tensor.get("name")): tensor for tensor in response["outputs"]}
        float_names = [name for name, tensor in tensors.items() if "FP" in str(tensor.get("datatype"))]
        name = output or (float_names or list(tensors))[0]
    except TypeError, KeyError, AttributeError, IndexError:
        raise InvalidResponseError("answered no `outputs`. Check `model.protocol`.", response) from None
    if name not in tensors:
        raise InvalidResponseError("answers no output with the name in `model.output`.", list(tensors))
    notices: tuple[Notice, ...] = ()
    if output is None and len(float_names) > 1:
        message = (
            f"The model answers {len(float_names)} numeric outputs, and only the first was "
            "explained. `model.output` chooses another."
        )
        notices = (Notice("model_has_several_outputs", message),)
    return PredictionBatch(_split_tensor_rows(tensors[name]), notices=notices)


def _split_tensor_rows(tensor: Json) -> list[list[Any]]:
    """Return the rows of ``tensor``, whose data is row-major and either flat or nested."""
    data, shape = tensor.get("data"), tensor.get("shape")
    if isinstance(data, list) and all(isinstance(row, list) for row in data):
        return data
    match shape:
        case [int(row_count)] if isinstance(data, list) and len(data) == row_count:
            return [[value] for value in data]
        case [int(row_count), int(column_count)] if isinstance(data, list) and len(data) == row_count * column_count:
            return [data[row * column_count : (row + 1) * column_count] for row in range(row_count)]
    raise InvalidResponseError("must return a tensor of shape [rows] or [rows, classes] with that many values.", shape)

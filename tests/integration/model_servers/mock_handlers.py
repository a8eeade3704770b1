"""Request handlers that serve ``predict`` and parse requests as the real servers do.

`make check-model-servers` runs the same cases against the real MLflow, MLServer and KServe.
"""

import json
import traceback

import numpy as np
import pandas as pd

from tests.support.mock_servers import Response, build_tensor, convert_exceptions

NUMPY_TYPES = {"BOOL": bool, "INT32": np.int32, "INT64": np.int64, "FP32": "f4", "FP64": "f8"}


def make_mlflow_handler(predict):
    """Mock MLflow without a signature: pandas infers the types, and errors appear only in `stack_trace`."""

    def handle_request(request):
        body = request.json
        rows = np.array(body["inputs"]) if "inputs" in body else pd.DataFrame(**body["dataframe_split"])
        try:
            return {"predictions": np.asarray(predict(rows)).tolist()}
        except Exception:
            return Response({"message": "Not evaluated.", "stack_trace": traceback.format_exc()}, 400)

    return handle_request


def make_kserve_v1_handler(predict):
    """Mock KServe V1: each object instance is an entire frame, and the parser rejects NaN."""

    @convert_exceptions(500)
    def handle_request(request):
        if not _is_strict_json(request):
            return Response({"error": "Unrecognized request format: unexpected character"}, 400)
        instances = request.json["instances"]
        has_names = isinstance(instances[0], dict)
        rows = pd.concat(map(pd.DataFrame, instances)) if has_names else np.array(instances)
        return {"predictions": np.asarray(predict(rows)).tolist()}

    return handle_request


def make_tensorflow_serving_handler(predict, inputs=None):
    """Mock TensorFlow Serving, with named float ``inputs`` or one unnamed tensor. It rejects null."""

    @convert_exceptions(400)
    def handle_request(request):
        instances = request.json["instances"]
        if inputs is not None:
            instances = [[row[name] for name in inputs] for row in instances]
        rows = np.array([[_require_number(cell) for cell in row] for row in instances])
        return {"predictions": np.asarray(predict(rows)).tolist()}

    return handle_request


def make_mlserver_handler(predict, declared_inputs=()):
    """Mock MLServer: non-text cells of a BYTES tensor decode to "", and the parser rejects NaN."""

    def decode_tensor(tensor):
        if tensor["datatype"] == "BYTES":
            return [cell if isinstance(cell, str | None) else "" for cell in tensor["data"]]
        return np.array(tensor["data"], NUMPY_TYPES[tensor["datatype"]])

    @convert_exceptions(500)
    def handle_request(request):
        if request.method == "GET":
            return {"inputs": list(declared_inputs)}
        if not _is_strict_json(request):
            return Response({"detail": [{"type": "json_invalid"}]}, 422)
        inputs = request.json["inputs"]
        if request.json.get("parameters") == {"content_type": "pd"}:
            rows = pd.DataFrame({input_tensor["name"]: decode_tensor(input_tensor) for input_tensor in inputs})
        else:
            (table_tensor,) = inputs
            rows = np.reshape(decode_tensor(table_tensor), table_tensor["shape"])
        return {"outputs": [build_tensor("predict", predict(rows))]}

    return handle_request


def make_triton_handler(predict, declared_inputs):
    """Mock Triton, which requires exactly the declared names, datatypes and ranks, and rejects null."""

    @convert_exceptions(400)
    def handle_request(request):
        if request.method == "GET":
            return {"inputs": declared_inputs}
        tensors_by_name = {input_tensor["name"]: input_tensor for input_tensor in request.json["inputs"]}
        if tensors_by_name.keys() != {input_tensor["name"] for input_tensor in declared_inputs}:
            raise ValueError("unexpected inference input")
        columns = []
        for expected in declared_inputs:
            input_tensor = tensors_by_name[expected["name"]]
            if (input_tensor["datatype"], len(input_tensor["shape"])) != (expected["datatype"], len(expected["shape"])):
                raise ValueError(f"unexpected datatype or shape for input {input_tensor['name']}")
            columns.append(np.reshape([_require_number(cell) for cell in input_tensor["data"]], input_tensor["shape"]))
        return {"outputs": [build_tensor("output__0", predict(np.column_stack(columns)))]}

    return handle_request


def declare_input(name, datatype, *shape):
    return {"name": name, "datatype": datatype, "shape": [-1, *shape]}


def _require_number(cell):
    if type(cell) not in (int, float):
        raise ValueError("a JSON value is not a number")
    return cell


def _is_strict_json(request):
    constants = []
    json.loads(request.body, parse_constant=constants.append)
    return not constants

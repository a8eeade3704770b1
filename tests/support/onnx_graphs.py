"""Small ONNX graphs, and the table that they score."""

import numpy as np
import pandas as pd
from onnx import TensorProto, helper, numpy_helper

import functree

FLOAT = TensorProto.FLOAT
_rng = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "net pay": _rng.random(120),
        "visits": _rng.integers(0, 9, 120),
        "plan": _rng.choice(["None", "basic", " plus"], 120),
        "member": _rng.random(120) > 0.5,
    }
)
NUMBERS = ROWS[["net pay", "visits"]]
AMOUNTS = (ROWS["net pay"] * 2 + ROWS.visits / 4 + (ROWS.plan == "None") + _rng.normal(0, 0.3, 120)).to_numpy()
LABELS = np.where(np.median(AMOUNTS) < AMOUNTS, "yes", "no")
OPSETS = [helper.make_opsetid("", 18), helper.make_opsetid("ai.onnx.ml", 3)]


def describe_tensor(name, shape=(None, 1), element_type=FLOAT):
    return helper.make_tensor_value_info(name, element_type, shape)


def build_graph(nodes, inputs=None, outputs=None, constants=None, functions=(), domain=None):
    """Return a serialized model, by default from the matrix `X` of two columns to the column `Y`."""
    tensors = [
        value if isinstance(value, TensorProto) else numpy_helper.from_array(np.asarray(value), name)
        for name, value in (constants or {}).items()
    ]
    inputs, outputs = inputs or [describe_tensor("X", (None, 2))], outputs or [describe_tensor("Y")]
    graph = helper.make_graph(nodes, "test", inputs, outputs, tensors)
    opsets = [*OPSETS, helper.make_opsetid(domain, 1)] if domain else OPSETS
    return helper.make_model(graph, ir_version=10, opset_imports=opsets, functions=functions).SerializeToString()


def build_linear_graph(weights=(2, 3), shape=(None, 2), element_type=FLOAT):
    """Return the graph of `X @ weights`."""
    constants = {"W": np.array(weights, helper.tensor_dtype_to_np_dtype(element_type))[:, None]}
    inputs, outputs = [describe_tensor("X", shape, element_type)], [describe_tensor("Y", None, element_type)]
    return build_graph([helper.make_node("MatMul", ["X", "W"], ["Y"])], inputs, outputs, constants)


def explain_graph(model, rows=NUMBERS, **arguments):
    return functree.explain(rows, model=model, probe_rows=240, options={"max_nodes": 1}, n_jobs=1, **arguments)


def get_warning_codes(explanation):
    return {warning["code"] for warning in explanation.report()["warnings"]}

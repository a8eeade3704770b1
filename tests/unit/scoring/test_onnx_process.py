"""An ONNX graph runs only standard operators, reads no file, and is stopped at its time and memory limits."""

import multiprocessing
import sys

import numpy as np
import polars as pl
import pytest
from onnx import TensorProto, helper, numpy_helper

from functree.core.errors import InputError
from functree.scoring import onnx_process
from functree.scoring.onnx_models import OnnxScorer
from functree.scoring.onnx_process import get_onnx_process
from functree.scoring.signature import ColumnFormat, FrameFormat
from functree.tables.table import Table
from tests.support.onnx_graphs import NUMBERS, OPSETS, build_graph, build_linear_graph, describe_tensor, explain_graph

pytestmark = pytest.mark.integration
requires_linux = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the memory limit.")

make_node = helper.make_node


def run_linear_graph():
    return get_onnx_process().run_graph(build_linear_graph(), {"X": np.ones((1, 2), "float32")})["Y"].item()


def nest_node(node, location):
    """Return a model in which ``node``, from `X` to `Y`, is in the main graph, a subgraph or a local function."""
    domain = node.domain or None
    if location == "subgraph":
        branch = helper.make_graph([node], "branch", [], [describe_tensor("Y", None)])
        node = make_node("If", ["true"], ["Z"], then_branch=branch, else_branch=branch)
        nodes = [node, make_node("Add", ["X", "Z"], ["sum"])]
        return build_graph(nodes, None, [describe_tensor("sum", None)], {"true": True}, domain=domain)
    if location == "function":
        opsets = [*OPSETS, helper.make_opsetid(domain, 1)] if domain else OPSETS
        function = helper.make_function("local", "Apply", ["X"], ["Y"], [node], opsets)
        call = make_node("Apply", ["X"], ["Y"], domain="local")
        return build_graph([call], None, [describe_tensor("Y", None)], functions=[function], domain="local")
    return build_graph([node], domain=domain)


@pytest.mark.parametrize("location", ["graph", "subgraph", "function"])
@pytest.mark.parametrize(("operator", "domain"), [("Gelu", "com.microsoft"), ("SimplifiedLayerNormalization", "")])
def test_non_standard_operator_is_rejected(operator, domain, location):
    with pytest.raises(InputError, match=f"uses the operator '{operator}'"):
        explain_graph(nest_node(make_node(operator, ["X"], ["Y"], domain=domain), location))


@pytest.mark.parametrize("location", ["subgraph", "function"])
def test_nested_standard_operator_runs(location):
    graph = nest_node(make_node("Abs", ["X"], ["Y"]), location)
    (output,) = get_onnx_process().run_graph(graph, {"X": np.float32([[-1, -2]])}).values()
    assert output.tolist() == [[1, 2] if location == "function" else [0, 0]]


@pytest.mark.parametrize("location", ["initializer", "graph", "subgraph", "function"])
def test_external_data_is_rejected(location, tmp_path):
    (path := tmp_path / "weights.bin").write_bytes(bytes(8))
    tensor = TensorProto(name="W", dims=[2, 1], data_type=TensorProto.FLOAT, data_location=TensorProto.EXTERNAL)
    tensor.external_data.add(key="location", value=str(path))
    if location == "initializer":
        graph = build_graph([make_node("MatMul", ["X", "W"], ["Y"])], constants={"W": tensor})
    else:
        graph = nest_node(make_node("Constant", [], ["Y"], value=tensor), location)
    with pytest.raises(InputError, match="'W' as external data"):
        explain_graph(graph)


def test_truncated_file_is_reported_as_damaged():
    with pytest.raises(InputError, match="failed to load") as raised:
        explain_graph(build_linear_graph()[:40])
    assert raised.value.code == "damaged_model"


def build_endless_loop():
    inputs = [describe_tensor("i", (), TensorProto.INT64), describe_tensor("a", (), TensorProto.BOOL)]
    outputs = [describe_tensor("b", (), TensorProto.BOOL), describe_tensor("y", None)]
    nodes = [make_node("Identity", ["a"], ["b"]), make_node("Neg", ["x"], ["y"])]
    body = helper.make_graph(nodes, "body", [*inputs, describe_tensor("x", None)], outputs)
    return build_graph([make_node("Loop", ["", "true", "X"], ["Y"], body=body)], constants={"true": True})


def build_slow_constant():
    """Return a graph with one slow operator on constants, which onnxruntime evaluates while it loads the graph."""
    nodes = [
        make_node("ConstantOfShape", ["shape"], ["ones"], value=numpy_helper.from_array(np.ones(1, "float32"))),
        make_node("MaxPool", ["ones"], ["pooled"], kernel_shape=[500, 500], dilations=[2, 2]),
        make_node("ReduceSum", ["pooled"], ["total"], keepdims=0),
        make_node("Add", ["X", "total"], ["Y"]),
    ]
    return build_graph(nodes, outputs=[describe_tensor("Y", None)], constants={"shape": [1, 1, 2000, 2000]})


@pytest.mark.parametrize(("build", "action"), [(build_endless_loop, "score 120"), (build_slow_constant, "load")])
def test_graph_is_stopped_at_the_timeout(build, action, monkeypatch):
    if action != "load":
        get_onnx_process().describe_graph(build())
    with monkeypatch.context() as patch, pytest.raises(InputError, match=f"more than 0.2 seconds to {action}"):
        patch.setattr(onnx_process, "TIMEOUT_SECONDS", 0.2)
        explain_graph(build())
    assert run_linear_graph() == 5


def build_copying_graph(repeat_count):
    """Return a graph that allocates ``repeat_count`` copies of its input, and returns each row's maximum."""
    nodes = [
        make_node("Expand", ["X", "shape"], ["copies"]),
        make_node("Gather", ["copies", "first"], ["rows"]),
        make_node("ReduceMax", ["rows", "axes"], ["Y"]),
    ]
    return build_graph(nodes, constants={"shape": [repeat_count, 1, 1], "first": 0, "axes": [1]})


@requires_linux
def test_graph_is_stopped_at_the_memory_limit():
    with pytest.raises(InputError, match=r"needs more than [\d,]+ bytes of memory to score 1 row"):
        explain_graph(build_copying_graph(2**28))
    assert run_linear_graph() == 5


@requires_linux
def test_batches_shrink_to_fit_the_memory_limit(monkeypatch):
    columns = {name: ColumnFormat(label=name, dtype="float32") for name in NUMBERS}
    table, scorer = Table(pl.from_pandas(NUMBERS[:8])), OnnxScorer(build_copying_graph(2**22))
    monkeypatch.setattr(onnx_process, "MAX_MEMORY_BYTES", 2**28)
    scores = scorer.predict_table(table, FrameFormat(library="onnx", columns=columns)).scores
    np.testing.assert_allclose(scores.values, NUMBERS[:8].max(axis=1), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_process_starts_its_own_child():
    def check_in_fork():
        assert get_onnx_process() is not parent_process and run_linear_graph() == 5

    parent_process = get_onnx_process()
    assert run_linear_graph() == 5
    (fork := multiprocessing.get_context("fork").Process(target=check_in_fork)).start()
    fork.join()
    assert (fork.exitcode, run_linear_graph()) == (0, 5)


def test_absent_runtime_is_reported_with_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(InputError, match="the extra `onnx`"):
        onnx_process.OnnxProcess().describe_graph(build_linear_graph())

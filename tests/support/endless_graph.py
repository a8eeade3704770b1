"""An ONNX graph that holds memory and never ends."""

from importlib.util import find_spec

import pytest

_GRAPH = """
<ir_version: 9, opset_import: ["": 18]>
endless (float[N, 1] x) => (float y) <int64[2] shape = {1, VALUE_COUNT}, int64 steps = {9000000000000000000}> {
    buffer = Expand (x, shape)
    start = ReduceMin <keepdims = 0> (buffer)
    total = Loop (steps, , start) <body = step (int64 index, bool go, float sum) => (bool next, float result) {
        next = Identity (go)
        result = Add (sum, sum)
    }>
    scaled = Mul (buffer, total)
    first = ReduceMax <keepdims = 0> (scaled)
    y = Identity (first)
}
"""


def write_endless_graph(path, byte_count):
    """Write a graph that allocates ``byte_count`` bytes for one row and then loops, and return ``path``."""
    if not find_spec("onnxruntime"):
        pytest.skip("onnxruntime is not installed")
    parse_model = pytest.importorskip("onnx.parser").parse_model
    path.write_bytes(parse_model(_GRAPH.replace("VALUE_COUNT", str(byte_count // 4))).SerializeToString())
    return path

"""The script that validates and runs an ONNX graph in a child process, under a time and a memory limit.

It imports nothing from functree, so that it starts quickly, and exchanges only built-in types and arrays. A request is
``(content, feeds, timeout_seconds, max_memory_bytes)``. A ``content`` replaces the loaded graph, and the reply
describes it. Otherwise the reply has the outputs for ``feeds``. Each reply is ``(error_kind, value)``.
"""

import faulthandler
import os
import pickle
import re
import signal
import sys
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import numpy as np

_STANDARD_DOMAINS = {"": "", "ai.onnx": "", "ai.onnx.ml": "ai.onnx.ml"}
_ALLOCATION_ERROR = re.compile(r"bad.alloc|(?i:allocat\w+ (memory|failed)|failed to allocate|out of memory)")
_LABEL_PRESERVING_OPERATORS = ("Cast", "Concat", "Flatten", "Identity", "Reshape", "Squeeze")


class _ForbiddenGraphError(Exception):
    """The graph uses a feature that is not allowed."""


def serve_requests() -> None:
    """Answer the requests on standard input until it is closed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    requests, replies = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    session = None
    while requests.peek(1):
        _limit_memory(None)
        content, feeds, timeout_seconds, max_memory_bytes = pickle.load(requests)
        reply: tuple[str | None, Any]
        try:
            onnx, runtime = import_module("onnx"), import_module("onnxruntime")
            # This timer needs neither the GIL nor the parent, and also interrupts a single operator.
            faulthandler.dump_traceback_later(timeout_seconds, exit=True)
            _limit_memory(max_memory_bytes)
            if content is not None:
                session = None
                model = _parse_model(onnx, content)
                session = _create_session(runtime, model)
                reply = None, _describe_model(onnx, model, session)
                del model, content
            else:
                reply = None, run_session(session, feeds)
        except _ForbiddenGraphError as error:
            reply = "forbidden", str(error)
        except Exception as error:
            is_memory_error = isinstance(error, MemoryError) or _ALLOCATION_ERROR.search(str(error))
            reply = "memory" if is_memory_error else "failed", str(error)
        faulthandler.cancel_dump_traceback_later()
        pickle.dump(reply, replies)
        replies.flush()


def run_session(session: Any, feeds: dict[str, Any]) -> dict[str, Any]:
    """Return each output for ``feeds`` as a matrix. A ZipMap becomes a tuple of a matrix and its keys."""
    row_count = len(next(iter(feeds.values())))
    batch_sizes = [item.shape[0] for item in session.get_inputs() if item.shape and isinstance(item.shape[0], int)]
    batch_size, batches = max(batch_sizes, default=0) or row_count, []
    for start in range(0, row_count, batch_size):
        rows = np.minimum(np.arange(start, start + batch_size), row_count - 1)
        batches.append(session.run(None, {name: values[rows] for name, values in feeds.items()}))
    outputs: dict[str, Any] = {}
    for item, parts in zip(session.get_outputs(), zip(*batches, strict=True), strict=True):
        if item.type.startswith("seq(map("):
            matrix = np.array([list(row.values()) for part in parts for row in part])
            outputs[item.name] = matrix[:row_count], list(parts[0][0])
        elif item.type.startswith("tensor(") and all(batch_size == 1 or p.shape[:1] == (batch_size,) for p in parts):
            outputs[item.name] = np.vstack([part.reshape(batch_size, -1) for part in parts])[:row_count]
    return outputs


def _limit_memory(byte_count: int | None) -> None:
    """Limit the writable memory of this process. Only Linux enforces that limit."""
    if sys.platform == "linux":
        resource = import_module("resource")
        hard_limit = resource.getrlimit(resource.RLIMIT_DATA)[1]
        is_lower = byte_count is not None and (hard_limit == resource.RLIM_INFINITY or byte_count < hard_limit)
        resource.setrlimit(resource.RLIMIT_DATA, (byte_count if is_lower else hard_limit, hard_limit))


def _iter_messages(message: Any, type_name: str) -> Iterator[Any]:
    """Yield every protobuf message named ``type_name`` in ``message``, at any depth."""
    if message.DESCRIPTOR.name == type_name:
        yield message
    for field in message.DESCRIPTOR.fields:
        if field.message_type and (field.is_repeated or message.HasField(field.name)):
            value = getattr(message, field.name)
            for child in value if field.is_repeated else [value]:
                yield from _iter_messages(child, type_name)


def _parse_model(onnx: Any, content: bytes) -> Any:
    """Return the validated model in ``content``, without unused inputs.

    Local functions are inlined, because onnxruntime could resolve the name of one to a non-standard operator.
    """
    model = onnx.ModelProto.FromString(content)
    model.DiscardUnknownFields()
    for tensor in _iter_messages(model, "TensorProto"):
        if tensor.external_data or tensor.data_location == tensor.EXTERNAL:
            raise _ForbiddenGraphError(
                f"stores the tensor {tensor.name!r:.80} as external data, which is never read. Save it as one file: "
                "`onnx.save(onnx.load(path), new_path)`."
            )
    model = import_module("onnx.inliner").inline_local_functions(model) if model.functions else model
    used_names = {output.name for output in model.graph.output}
    for node in _iter_messages(model, "NodeProto"):
        if node.domain not in _STANDARD_DOMAINS or not onnx.defs.has(node.op_type, _STANDARD_DOMAINS[node.domain]):
            raise _ForbiddenGraphError(
                f"uses the operator {node.op_type!r:.80} of the domain {node.domain or 'ai.onnx'!r:.80}. Only the "
                "standard operators of 'ai.onnx' and 'ai.onnx.ml' are allowed. Convert the model without custom "
                "operators, or pass a function that calls it in `predict`."
            )
        used_names.update(node.input)
    used_names.update(output.name for graph in _iter_messages(model, "GraphProto") for output in graph.output)
    for index in reversed(range(len(model.graph.input))):
        if model.graph.input[index].name not in used_names:
            del model.graph.input[index]
    return model


def _create_session(runtime: Any, model: Any) -> Any:
    options = runtime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    # An arena would keep the memory of the largest batch.
    options.enable_cpu_mem_arena = False
    # Otherwise bytes that also look like onnxruntime's own format would be loaded as that, unvalidated.
    options.add_session_config_entry("session.load_model_format", "ONNX")
    return runtime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"], enable_fallback=0)


def _describe_model(onnx: Any, model: Any, session: Any) -> dict[str, Any]:
    """Return the fields of an ``OnnxDescription``."""
    nodes = list(_iter_messages(model, "NodeProto"))
    attributes = [item for node in nodes for item in node.attribute if item.name in ("cats_strings", "keys_strings")]
    classes = (_find_classes(onnx, model.graph, output.name) for output in model.graph.output)
    return {
        "inputs": [(item.name, item.type, item.shape) for item in session.get_inputs()],
        "classes": next(filter(None, classes), None),
        "operators": {node.op_type for node in nodes},
        "vocabularies": [[text.decode(errors="replace") for text in item.strings] for item in attributes],
    }


def _find_classes(onnx: Any, graph: Any, output_name: str) -> list[Any] | None:
    """Return the class labels from which the output ``output_name`` is selected, or None."""
    producers = {name: node for node in graph.node for name in node.output[:1]}
    node = producers.get(output_name)
    while node and node.op_type in _LABEL_PRESERVING_OPERATORS:
        node = producers.get(node.input[0])
    if node is None:
        return None
    labels = [label for item in node.attribute if "classlabels" in item.name for label in (*item.ints, *item.strings)]
    if node.op_type in ("ArrayFeatureExtractor", "Gather"):
        tensors = [onnx.numpy_helper.to_array(item) for item in graph.initializer if item.name == node.input[0]]
        labels = [label for tensor in tensors if tensor.dtype.kind != "f" for label in tensor.ravel().tolist()]
    return [label.decode(errors="replace") if isinstance(label, bytes) else label for label in labels]


if __name__ == "__main__":
    serve_requests()

"""The child process in which ONNX graphs run.

A graph is a user's program. In this process, nothing could interrupt one long operator or the constant folding at load,
or limit their memory. Importing onnxruntime here would also start a telemetry thread, in a process that may fork.
"""

import atexit
import os
import pickle
import subprocess
import sys
import threading
import time
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple

from functree.core.errors import InputError, LimitError
from functree.core.features import Level
from functree.core.names import escape_control_characters
from functree.scoring import onnx_child

TIMEOUT_SECONDS = 60.0
"""The time allowed to load a graph, and to score one batch."""
MAX_MEMORY_BYTES = 2**31
"""The memory allowed for the child process, in addition to `_GRAPH_COPY_COUNT` times the size of the file."""
_GRAPH_COPY_COUNT = 8
_MAX_DETAIL_LENGTH = 400
_CHILD_ENVIRONMENT = {
    "ORT_DISABLE_TELEMETRY": "1",
    "ORT_LOAD_CONFIG_FROM_MODEL": "0",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


class OnnxDescription(NamedTuple):
    """A graph's ``inputs`` as (name, type, shape), and the ``vocabularies`` of its string encoders."""

    inputs: list[tuple[str, str, list[int | str | None]]]
    classes: list[Level] | None
    operators: set[str]
    vocabularies: list[list[str]]


class OnnxProcess:
    """A lazily started child that holds the most recently used graph. It exits when this process does."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._child: subprocess.Popen[bytes] | None = None
        self._loaded: tuple[bytes, OnnxDescription] | None = None

    def describe_graph(self, content: bytes) -> OnnxDescription:
        """Validate and load the graph in ``content``, and return its description."""
        with self._lock:
            return self._load_graph(content)

    def run_graph(self, content: bytes, feeds: dict[str, Any]) -> dict[str, Any]:
        """Return the outputs of the graph in ``content``. Raise ``LimitError`` if it exceeds the memory limit."""
        with self._lock:
            self._load_graph(content)
            return self._send_request(content, feeds)

    def stop_child(self) -> None:
        child, self._child, self._loaded = self._child, None, None
        if child is not None:
            with suppress(BrokenPipeError), child:
                child.kill()

    def _load_graph(self, content: bytes) -> OnnxDescription:
        if self._child is not None and self._child.poll() is not None:
            self.stop_child()
        if self._loaded is None or self._loaded[0] != content:
            self._loaded = None
            self._loaded = content, OnnxDescription(**self._send_request(content, None))
        return self._loaded[1]

    def _send_request(self, content: bytes, feeds: dict[str, Any] | None) -> dict[str, Any]:
        """Run the loaded graph on ``feeds``, or load ``content`` if ``feeds`` is None."""
        child = self._child = self._child or _start_child()
        assert child.stdin is not None and child.stdout is not None
        max_bytes, start_time = MAX_MEMORY_BYTES + _GRAPH_COPY_COUNT * len(content), time.monotonic()
        action = "load" if feeds is None else f"score {len(next(iter(feeds.values()))):,} row(s)"
        try:
            pickle.dump((content if feeds is None else None, feeds, TIMEOUT_SECONDS, max_bytes), child.stdin)
            child.stdin.flush()
            error_kind, value = pickle.load(child.stdout)
        except EOFError, BrokenPipeError, pickle.UnpicklingError:
            self.stop_child()
            if time.monotonic() - start_time >= TIMEOUT_SECONDS:
                message = f"The ONNX graph was stopped: it took more than {TIMEOUT_SECONDS:g} seconds to {action}."
            else:
                message = f"The ONNX graph failed to {action}: its process ended with exit code {child.returncode}."
            raise InputError(message, "model_error") from None
        except BaseException:
            # After Ctrl-C, the pending reply must not be read as that of the next request.
            self.stop_child()
            raise
        if error_kind is None:
            return dict(value)
        if error_kind == "memory":
            message = f"The ONNX graph was stopped: it needs more than {max_bytes:,} bytes of memory to {action}."
            raise LimitError(message, code="model_error")
        detail = escape_control_characters(" ".join(str(value).split())[:_MAX_DETAIL_LENGTH]).rstrip(".")
        if error_kind == "forbidden":
            raise InputError(f"The ONNX graph {detail}.", "unreadable_model")
        code = "damaged_model" if feeds is None else "model_error"
        raise InputError(f"The ONNX graph failed to {action}: {detail}.", code)


def get_onnx_process() -> OnnxProcess:
    """Return the instance of the current process. A fork gets its own, and never uses that of its parent."""
    return _create_onnx_process(os.getpid())


@cache
def _create_onnx_process(owner_pid: int) -> OnnxProcess:
    process = OnnxProcess()
    atexit.register(lambda: process.stop_child() if os.getpid() == owner_pid else None)
    return process


def _start_child() -> subprocess.Popen[bytes]:
    if not (find_spec("onnx") and find_spec("onnxruntime")):
        raise InputError(
            "An ONNX model needs the packages onnx and onnxruntime. Install functree with the extra `onnx`, as in "
            "`pip install '.[onnx]'`, on Python 3.14: onnxruntime has no wheel for 3.15.",
            "unreadable_model",
        )
    environment = os.environ | _CHILD_ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(map(str, filter(None, sys.path)))}
    command = [sys.executable, "-P", onnx_child.__file__]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment)

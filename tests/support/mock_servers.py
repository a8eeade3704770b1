"""Small HTTP servers on loopback that mock models, webhook receivers and proxies."""

import json
import socket
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd


@dataclass
class Request:
    method: str
    path: str
    headers: dict
    body: bytes
    time: float = field(default_factory=time.monotonic)

    @property
    def json(self):
        return json.loads(self.body)


@dataclass
class Response:
    """A mock response. ``body`` is bytes or a JSON value. ``raw`` yields bytes that replace the HTTP response."""

    body: object = b""
    status: int = 200
    headers: dict = field(default_factory=dict)
    raw: object = None


class MockServer(ThreadingHTTPServer):
    """A server that handles each request with ``respond(request)``: a Response, or a JSON value for a 200."""

    def __init__(self, respond):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.respond = respond
        self.requests = []
        self.url = f"http://127.0.0.1:{self.server_port}"

    @property
    def posts(self):
        return [request for request in self.requests if request.method == "POST"]


class _Handler(BaseHTTPRequestHandler):
    def _handle_request(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        headers = {name.lower(): value for name, value in self.headers.items()}
        request = Request(self.command, self.path, headers, body)
        self.server.requests.append(request)
        response = self.server.respond(request)
        with suppress(ConnectionError):
            self._write_response(response if isinstance(response, Response) else Response(response))

    do_GET = do_HEAD = do_POST = do_PUT = do_DELETE = _handle_request

    def _write_response(self, response):
        if response.raw is not None:
            self.wfile.writelines(response.raw)
            return
        body = response.body
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(response.status)
        for name, value in (response.headers | {"content-length": len(body)}).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@contextmanager
def run_mock_server(respond, tls_context=None):
    with MockServer(respond) as server:
        if tls_context:
            server.socket = tls_context.wrap_socket(server.socket, server_side=True)
            server.url = server.url.replace("http:", "https:")
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


@contextmanager
def reserve_closed_port():
    """Yield the URL of a port that this process has bound and does not listen on."""
    with socket.socket() as bound_socket:
        bound_socket.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{bound_socket.getsockname()[1]}"


def respond_in_sequence(*responders):
    """Return a handler that uses each of ``responders`` once, and then repeats the last."""
    remaining = list(responders)

    def handle_request(request):
        responder = remaining.pop(0) if len(remaining) > 1 else remaining[0]
        return responder(request) if callable(responder) else responder

    return handle_request


def convert_exceptions(status):
    """Return a decorator that converts a handler's exception to a response with ``status``."""

    def wrap_handler(respond):
        def handle_request(request):
            try:
                return respond(request)
            except Exception as error:
                return Response({"error": f"{type(error).__name__}: {error}"}, status)

        return handle_request

    return wrap_handler


def make_model_handler(protocol, predict):
    """Return a handler that serves ``predict(frame)``. Unnamed columns are numbered."""

    @convert_exceptions(500)
    def handle_request(request):
        if request.method != "POST":
            return Response(status=404)
        if protocol == "oip-v2":
            return {"outputs": [build_tensor("predict", predict(_to_frame(request.json["inputs"])))]}
        if protocol == "mlflow":
            frame = pd.DataFrame(**request.json["dataframe_split"])
        else:
            frame = pd.DataFrame(request.json["instances"])
        return {"predictions": np.asarray(predict(frame)).tolist()}

    return handle_request


def build_tensor(name, values):
    values = np.asarray(values)
    datatype = {"f": "FP64", "i": "INT64", "b": "BOOL"}.get(values.dtype.kind, "BYTES")
    data = values.ravel().tolist()
    return {"name": name, "datatype": datatype, "shape": values.shape, "data": data}


def _to_frame(inputs):
    if len(inputs) == 1:
        return pd.DataFrame(np.array(inputs[0]["data"], dtype=float).reshape(inputs[0]["shape"]))
    return pd.DataFrame({tensor["name"]: tensor["data"] for tensor in inputs})

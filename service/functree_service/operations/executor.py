"""The fork server's loop, and the main loop of each compute process."""

import json
import logging
import os
import signal
import socket
import time
from contextlib import suppress
from itertools import chain
from pathlib import Path
from pkgutil import resolve_name

from pydantic import BaseModel

from functree_service.compute.messages import (
    LENGTH_PREFIX,
    REPLY_FILENAME,
    Content,
    Header,
    decode_arguments,
    encode_message,
)
from functree_service.jobs.callers import Caller
from functree_service.operations.workspace import Workspace
from functree_workers import logs
from functree_workers.problems import log_and_convert_error
from functree_workers.settings import Settings

_MAX_MESSAGE_BYTES = 1 << 20

log = logging.getLogger("functree.compute")


def serve_forks(control: socket.socket, settings: Settings) -> None:
    """Fork a compute process for each socket received on ``control``.

    The byte sent with the socket is the niceness of the new process.
    """
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while (received := socket.recv_fds(control, 1, 1))[0]:
        (niceness,), (descriptor,) = received[:2]
        with socket.socket(fileno=descriptor) as connection:
            if os.fork() == 0:
                control.close()
                _run_compute_process(connection, niceness, settings)


def _run_compute_process(connection: socket.socket, niceness: int, settings: Settings) -> None:
    """Execute calls from ``connection`` until it closes, then exit the process."""
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        os.nice(niceness)
        with suppress(EOFError, ConnectionError):
            _Executor(connection, settings).run()
    except BaseException:
        log.exception("A compute process raised an unexpected error")
    finally:
        os._exit(0)


class _Executor:
    """Executes the calls that one compute process receives."""

    def __init__(self, connection: socket.socket, settings: Settings):
        connection.setblocking(True)
        self._connection = connection
        self._reader = connection.makefile("rb")
        self._workspace = Workspace(settings, self._begin_writing, self._begin_model_call)

    def run(self) -> None:
        """Send the ``started`` message, then execute calls until the connection closes."""
        self._send_message({"kind": "started", "pid": os.getpid()})
        while True:
            self._send_message(*self._execute_call(*self._receive_message()))

    def _execute_call(self, call: Header, arguments: bytes) -> tuple[Header, bytes]:
        """Run the operation named in ``call``, and return its reply or problem message."""
        workspace = self._workspace
        workspace.caller, workspace.scratch_directory = (Caller(*call["caller"]), Path(call["scratch"]))
        logs.request_id.set(call["request_id"])
        logs.key_name.set(workspace.caller.name)
        try:
            operation = resolve_name(call["operation"])
            result = operation(workspace, *decode_arguments(operation, arguments))
            return _build_reply_message(result, workspace.scratch_directory)
        except BaseException as error:  # A Polars panic does not derive from Exception.
            return {"kind": "problem", "problem": vars(log_and_convert_error(error, log))}, b""

    def _begin_writing(self) -> None:
        """Block until the scheduler permits this call to write to the store."""
        self._send_message({"kind": "writing"})
        self._receive_message()

    def _begin_model_call(self, estimated_seconds: float, is_live: bool) -> None:
        """Block until the scheduler has added the cost of a model call to this request's."""
        self._send_message({"kind": "calling", "seconds": estimated_seconds, "is_live": is_live})
        self._receive_message()

    def _send_message(self, header: Header, payload: bytes = b"") -> None:
        """Send ``header``, with this process's CPU time added, and ``payload``."""
        self._connection.sendall(encode_message(header | {"cpu": time.process_time()}, payload))

    def _receive_message(self) -> tuple[Header, bytes]:
        """Return the next header and payload. Raise EOFError if the connection is closed."""
        if len(lengths := self._reader.read(LENGTH_PREFIX.size)) < LENGTH_PREFIX.size:
            raise EOFError
        header, payload = map(self._reader.read, LENGTH_PREFIX.unpack(lengths))
        return json.loads(header), payload


def _build_reply_message(result: BaseModel | Content, scratch_directory: Path) -> tuple[Header, bytes]:
    """Convert ``result`` to a message header and payload.

    A large body is written to ``scratch_directory``, so that a slow client occupies no process.
    """
    content = result if isinstance(result, Content) else Content(result.model_dump_json().encode())
    header: Header = {"kind": "reply", "in_file": False}
    header |= {"status": content.status, "media_type": content.media_type, "headers": dict(content.headers)}
    chunks = iter([content.body] if isinstance(content.body, bytes) else content.body)
    buffered_chunks: list[bytes] = []
    for chunk in chunks:
        buffered_chunks.append(chunk)
        if sum(map(len, buffered_chunks)) > _MAX_MESSAGE_BYTES:
            scratch_directory.mkdir(parents=True, exist_ok=True)
            with (scratch_directory / REPLY_FILENAME).open("wb") as file:
                file.writelines(chain(buffered_chunks, chunks))
            return header | {"in_file": True}, b""
    return header, b"".join(buffered_chunks)

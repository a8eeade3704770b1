"""The HTTP server. It runs in a thread, where uvicorn installs no signal handlers."""

import resource
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import uvicorn

from functree_service.api.app import create_app
from functree_service.api.services import Services
from functree_service.launcher.supervision import SHUTDOWN_GRACE_SECONDS
from functree_workers.settings import Settings

_OPEN_FILE_LIMIT = 10_240
"""Exceeds the number of requests that the quotas admit, unlike the common default of 1,024."""


def _raise_open_file_limit() -> None:
    soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    new_limit = _OPEN_FILE_LIMIT if hard_limit == resource.RLIM_INFINITY else min(hard_limit, _OPEN_FILE_LIMIT)
    if soft_limit != resource.RLIM_INFINITY and soft_limit < new_limit:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (new_limit, hard_limit))


@contextmanager
def run_http_server(
    settings: Settings, listener: socket.socket, fork_server: socket.socket
) -> Iterator[threading.Thread]:
    """Serve the API on ``listener``, and yield the server thread.

    On exit, requests that wait for a job get its current state, and other requests complete.
    """
    _raise_open_file_limit()
    services = Services(settings, fork_server)
    config = uvicorn.Config(
        create_app(services),
        log_config=None,
        access_log=False,
        server_header=False,
        # Longer than clients and proxies reuse an idle connection (httpx 5 s, many proxies 60 s),
        # or a request can be sent just as the server closes it.
        timeout_keep_alive=75,
        timeout_graceful_shutdown=SHUTDOWN_GRACE_SECONDS,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        yield thread
    finally:
        services.jobs.shutdown_event.set()
        server.should_exit = True
        thread.join(2 * SHUTDOWN_GRACE_SECONDS)

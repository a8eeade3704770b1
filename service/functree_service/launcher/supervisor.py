"""``functree serve``: the API in this process, with the queue, workers and fork server as children."""

import logging
import os
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pkgutil import resolve_name

from redis import RedisError

from functree import InputError
from functree_service.jobs.keys import KeyRegistry
from functree_service.jobs.reservation import WRONG_STORE_MESSAGE, reserve_queue
from functree_service.launcher.banner import build_banner
from functree_service.launcher.child_process import ChildProcess, duplicate_descriptor
from functree_service.launcher.embedded_queue import EmbeddedQueue
from functree_service.launcher.listener import create_listener, get_listener_url
from functree_service.launcher.supervision import SHUTDOWN_GRACE_SECONDS, SupervisedProcess, Supervisor
from functree_workers.jobs.lifecycle import JobLifecycle
from functree_workers.logs import configure_logging
from functree_workers.problems import Problem
from functree_workers.settings import Settings
from functree_workers.store import open_store

_HTTP_SERVER_ENTRY_POINT = "functree_service.launcher.http_server:run_http_server"
"""Imported lazily, so that configuration errors come first and the API and workers load in parallel."""

log = logging.getLogger("functree.serve")


def run_service(settings: Settings) -> None:
    """Serve until SIGTERM or SIGINT. The API responds while workers drain; the queue stops last."""
    configure_logging(settings.log_level)
    KeyRegistry(settings)  # Reject an invalid keys file before starting anything.
    listener = create_listener(settings)
    url = get_listener_url(listener)
    _create_directories(settings)
    supervisor = Supervisor()
    with ExitStack() as stack:
        queue_processes = [] if settings.redis_url else [stack.enter_context(_run_embedded_queue(settings, supervisor))]
        _wait_for_queue_reservation(settings)
        pool = SupervisedProcess("pool", partial(_start_module, "functree_service.launcher.worker_pool", settings))
        stack.callback(supervisor.drain_children, [pool], 0)
        fork_server, control = stack.enter_context(_run_fork_server(settings, supervisor))
        api_thread = stack.enter_context(resolve_name(_HTTP_SERVER_ENTRY_POINT)(settings, listener, control))
        print(build_banner(url, settings), flush=True)
        children = [*queue_processes, pool, fork_server]
        supervisor.supervise_children(children, should_stop=lambda: not api_thread.is_alive())
        if not api_thread.is_alive():
            raise RuntimeError("The HTTP server exited unexpectedly.")
        log.info("Stopping once running jobs have finished; a second signal stops at once")
        supervisor.drain_children([pool], settings.drain_seconds + SHUTDOWN_GRACE_SECONDS)


def _create_directories(settings: Settings) -> None:
    """Create the data and scratch directories of ``settings``."""
    try:
        settings.data_dir.mkdir(parents=True, exist_ok=True)
        settings.scratch_dir.mkdir(mode=0o700, exist_ok=True)
    except OSError as error:
        detail = f"Cannot use {settings.data_dir}: {error.strerror}. Choose another --data-dir."
        raise InputError(detail) from None


@contextmanager
def _run_embedded_queue(settings: Settings, supervisor: Supervisor) -> Iterator[SupervisedProcess]:
    """Start the embedded Valkey server, yield its process, and stop it on exit."""
    embedded_queue = EmbeddedQueue(settings)
    child = SupervisedProcess("queue", embedded_queue.start)
    try:
        if not child.process.is_alive():
            raise InputError(
                f"The embedded queue does not start; see {settings.data_dir}/queue/valkey.log, "
                "or use a Redis server with --redis-url."
            )
        yield child
    finally:
        supervisor.drain_children([child], SHUTDOWN_GRACE_SECONDS)
        embedded_queue.close()


def _wait_for_queue_reservation(settings: Settings) -> None:
    """Reserve the queue, waiting one lease in case another store's service has just stopped."""
    jobs = JobLifecycle(open_store(settings), settings)
    deadline = time.monotonic() + settings.lease_seconds + 1
    with suppress(RedisError, Problem):
        while not reserve_queue(jobs):
            if time.monotonic() > deadline:
                raise InputError(WRONG_STORE_MESSAGE)
            time.sleep(0.2)


@contextmanager
def _run_fork_server(settings: Settings, supervisor: Supervisor) -> Iterator[tuple[SupervisedProcess, socket.socket]]:
    """Start the fork server, and yield its process and control socket.

    This process keeps both ends of the socket open, so fork requests survive a restart.
    """
    parent_socket, child_socket = socket.socketpair()
    with parent_socket, child_socket:
        descriptor = duplicate_descriptor(child_socket.fileno())
        start_process = partial(_start_module, "functree_service.launcher.fork_server", settings, descriptor)
        child = SupervisedProcess("fork server", start_process)
        try:
            yield child, parent_socket
        finally:
            supervisor.drain_children([child], 0)


def _start_module(module: str, settings: Settings, *descriptors: int) -> ChildProcess:
    """Run ``python -m module`` as a child that inherits ``settings`` and ``descriptors``."""
    # With -P, a file in the working directory cannot shadow a module.
    command = [sys.executable, "-P", "-m", module, *map(str, descriptors)]
    environment = os.environ | settings.to_environment()
    return ChildProcess(command, environment=environment, pass_fds=descriptors)

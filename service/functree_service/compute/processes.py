"""The HTTP process's handles to compute processes, and their pool."""

import asyncio
import json
import socket
import time
from collections import deque
from contextlib import suppress

import psutil

from functree_service.compute.messages import LENGTH_PREFIX, Header, encode_message
from functree_service.compute.tiers import POLL_INTERVAL_SECONDS, AbortCheck, Tier
from functree_workers.problems import Problem
from functree_workers.process_tree import ProcessTree

_IDLE_TIMEOUT_SECONDS = 300
_MAX_TRACKED_RESOURCES = 32


class ComputeProcess:
    """A connection to one compute process."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, tier: str):
        self._reader = reader
        self._writer = writer
        self._process: ProcessTree | None = None
        self.tier = tier
        self.cpu_seconds = 0.0
        """The total CPU time reported in the process's latest message."""
        self.resource_ids: deque[str] = deque(maxlen=_MAX_TRACKED_RESOURCES)
        self.idle_since = 0.0

    async def wait_for_start(self, check: AbortCheck) -> None:
        """Wait for the ``started`` message, and record the process id."""
        header, _ = await self.receive_message(check)
        with suppress(psutil.Error):
            self._process = ProcessTree(header["pid"])

    def send_message(self, header: Header, payload: bytes = b"") -> None:
        self._writer.write(encode_message(header, payload))

    async def receive_message(self, check: AbortCheck) -> tuple[Header, bytes]:
        """Return the next header and payload, calling ``check`` periodically while waiting."""
        try:
            while (lengths := await self._read_length_prefix()) is None:
                await check()
            header = json.loads(await self._reader.readexactly(lengths[0]))
            payload = await self._reader.readexactly(lengths[1])
        except EOFError, ConnectionError:
            detail = (
                "The process that worked on this request crashed or was killed. A damaged file or "
                "a lack of memory can cause that. Other requests are not affected."
            )
            raise Problem("request_crashed", detail) from None
        self.cpu_seconds = header["cpu"]
        return header, payload

    def get_resource_usage(self) -> tuple[float, int]:
        """Return the process's total CPU seconds and its resident bytes with those of its children."""
        with suppress(psutil.Error):
            if self._process:
                return sum(self._process.root.cpu_times()[:2]), self._process.get_memory_bytes()
        return self.cpu_seconds, 0

    @property
    def is_alive(self) -> bool:
        return not (self._reader.at_eof() or self._writer.is_closing())

    def kill(self) -> None:
        self._writer.close()
        with suppress(psutil.Error):
            if self._process:
                self._process.kill_children()
                self._process.root.kill()

    async def _read_length_prefix(self) -> tuple[int, ...] | None:
        """Return the next message's header and payload lengths, or None after one poll interval."""
        with suppress(TimeoutError):
            async with asyncio.timeout(POLL_INTERVAL_SECONDS):
                return LENGTH_PREFIX.unpack(await self._reader.readexactly(LENGTH_PREFIX.size))
        return None


class ProcessPool:
    """Starts processes on demand, through the fork server's ``control`` socket, and reuses them."""

    def __init__(self, control: socket.socket):
        control.setblocking(False)
        self._control = control
        self._idle: list[ComputeProcess] = []

    async def acquire(self, tier: Tier, resource_id: str, check: AbortCheck) -> ComputeProcess:
        """Return a process for ``tier``, preferring one that has ``resource_id`` loaded.

        A slower tier never takes a faster tier's process, which would force a cold start there.
        """
        self._idle = [process for process in self._idle if process.is_alive]
        candidates = [
            process
            for process in reversed(self._idle)
            if process.tier == tier.name or (process.tier == tier.borrows_from and resource_id in process.resource_ids)
        ]
        if candidates:
            process = max(candidates, key=lambda idle: (resource_id in idle.resource_ids, idle.tier == tier.name))
            self._idle.remove(process)
        else:
            process = await self._start_process(tier, check)
        if resource_id not in process.resource_ids:
            process.resource_ids.append(resource_id)
        return process

    def release(self, process: ComputeProcess) -> None:
        """Return ``process`` to the idle list."""
        process.idle_since = time.monotonic()
        self._idle.append(process)

    def stop_idle_processes(self) -> None:
        """Kill long-idle processes, freeing their memory and any cached rows of deleted surrogates."""
        for process in self._idle:
            if process.idle_since < time.monotonic() - _IDLE_TIMEOUT_SECONDS:
                process.kill()

    async def _start_process(self, tier: Tier, check: AbortCheck) -> ComputeProcess:
        """Fork a process for ``tier``, and wait until it has started."""
        parent_socket, child_socket = socket.socketpair()
        process = ComputeProcess(*await asyncio.open_unix_connection(sock=parent_socket), tier.name)
        try:
            with child_socket:
                self._request_fork(child_socket, tier.niceness)
            await process.wait_for_start(check)
        except BaseException:
            process.kill()
            raise
        return process

    def _request_fork(self, connection: socket.socket, niceness: int) -> None:
        """Send ``connection`` and ``niceness`` to the fork server. Raise 503 on failure."""
        try:
            socket.send_fds(self._control, [bytes([niceness])], [connection.fileno()])
        except OSError:
            detail = "The service cannot start a compute process. Try again shortly."
            raise Problem("overloaded", detail, retry_after=5) from None

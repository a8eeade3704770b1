"""Assignment of requests to cost tiers, and enforcement of their resource limits.

Each tier has separate slots, so a cheap request never waits behind an expensive one. A request that
takes five times its tier's limit moves to a slower tier. It keeps its process if that tier has a
free slot; otherwise it is killed and queued there. A model call is counted before it starts. It may run
in a server or a child process, so the cost of a request that calls a model is its elapsed time.
"""

import math
import socket
import time
from collections import deque
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass
from pathlib import Path

from cachetools import LRUCache

from functree_service.compute.messages import Header, Operation, encode_arguments, get_operation_name
from functree_service.compute.processes import ComputeProcess, ProcessPool
from functree_service.compute.tiers import SchedulingKey, Tier
from functree_service.jobs.callers import Caller
from functree_workers import logs
from functree_workers.problems import Problem
from functree_workers.settings import Settings

_MAX_REQUEST_KINDS = 4096
_MAX_MEASUREMENTS = 3
_OVERRUN_FACTOR = 5
_MIN_OVERRUN_SECONDS = 0.25
"""No request changes tier before this time, because a new process must first load its model."""
_MAX_IDLE_MEMORY_BYTES = 1 << 30
"""After a request, a process that uses more than this, or half its memory limit, is replaced."""
_MEDIUM_NICENESS, _SLOW_NICENESS = 4, 5
"""Quick requests have priority, but the others still get a quarter of a core beside a fit."""


@dataclass(frozen=True)
class OperationCall:
    """One call of an operation. ``resource_id`` is the id in the request path, if there is one."""

    operation: Operation
    arguments: tuple[object, ...]
    estimated_seconds: float
    resource_id: str
    caller: Caller
    scratch_directory: Path
    is_abandoned: Callable[[], Awaitable[bool]]
    route: str


class Scheduler:
    """Runs operation calls in the tier that matches their expected cost."""

    def __init__(self, control: socket.socket, settings: Settings):
        slot_limit, max_waiting = settings.request_processes, settings.max_waiting_requests
        self.settings = settings
        self.process_pool = ProcessPool(control)
        self.tiers = [
            Tier("quick", 0.02, 2 * slot_limit, 16 * max_waiting, borrows_from="medium"),
            Tier("medium", 2, slot_limit, 4 * max_waiting, niceness=_MEDIUM_NICENESS),
            Tier("slow", math.inf, slot_limit, max_waiting, niceness=_SLOW_NICENESS),
        ]
        self._recent_costs: LRUCache[Hashable, deque[float]] = LRUCache(_MAX_REQUEST_KINDS)
        """The CPU seconds of the last similar requests, which correct a route's model-independent estimate.

        Their minimum is used. An overestimated request waits behind expensive ones, whereas an
        underestimate is detected quickly, and the first request for a model also loads it.
        """

    async def run(self, call: OperationCall) -> tuple[Header, bytes]:
        """Return the reply to ``call``. A rejection by the operation or scheduler raises ``Problem``."""
        cost_bucket = round(math.log(call.estimated_seconds, 4))
        scheduling_key = SchedulingKey(call.caller.tenant_id, call.route, cost_bucket, call.caller.tenant_count > 1)
        cost_key = (scheduling_key, call.resource_id, round(2 * math.log2(call.estimated_seconds)))
        costs = self._recent_costs.setdefault(cost_key, deque([call.estimated_seconds], _MAX_MEASUREMENTS))
        header, payload = await _CallRunner(self, call, scheduling_key, costs).run()
        if header["kind"] == "problem":
            raise Problem(**header["problem"])
        return header, payload

    def select_tier(self, seconds: float) -> Tier:
        """Return the fastest tier whose limit exceeds ``seconds``."""
        return next(tier for tier in self.tiers if seconds < tier.max_seconds)


class _OverrunError(Exception):
    """The request must wait for a slot in a slower tier."""


class _CallRunner:
    """The state of one call, from queueing to its reply."""

    def __init__(self, scheduler: Scheduler, call: OperationCall, scheduling_key: SchedulingKey, costs: deque[float]):
        self._scheduler = scheduler
        self._settings = scheduler.settings
        self._call = call
        self._scheduling_key = scheduling_key
        self._costs = costs
        self._arguments = encode_arguments(call.operation, call.arguments)
        self._spent_seconds = 0.0
        self._is_writing = self._calls_model = False
        self._min_seconds = 0.0
        """The least cost of this call. It keeps one that waits for a live model out of the quick tier."""
        self._tier = scheduler.select_tier(self._expected_seconds)

    async def run(self) -> tuple[Header, bytes]:
        """Run the call, retrying in a slower tier after an overrun, and return its reply."""
        while True:
            await self._tier.acquire_slot(self._scheduling_key, self._expected_seconds, self._check_caller_connected)
            try:
                # Similar requests that finished during the wait may have raised the expected cost.
                if self._expected_seconds < self._tier.max_seconds:
                    return await self._run_attempt()
            except _OverrunError:
                pass
            finally:
                self._tier.release_slot(self._scheduling_key)
            self._tier = self._scheduler.select_tier(self._expected_seconds)

    @property
    def _expected_seconds(self) -> float:
        return max(min(self._costs), self._spent_seconds)

    async def _run_attempt(self) -> tuple[Header, bytes]:
        """Run the call in a pooled process, record its cost, and release or kill the process."""
        pool = self._scheduler.process_pool
        process = await pool.acquire(self._tier, self._call.resource_id, self._check_caller_connected)
        cpu_before, start_time = process.cpu_seconds, time.monotonic()
        try:
            header, payload = await self._execute_call(process)
        except BaseException:
            process.kill()
            raise
        cpu_seconds = process.cpu_seconds - cpu_before
        if self._calls_model:
            self._costs.append(max(time.monotonic() - start_time, self._min_seconds))
        elif header["kind"] == "reply":
            self._costs.append(cpu_seconds)
        max_idle_bytes = min(_MAX_IDLE_MEMORY_BYTES, self._settings.max_request_memory_bytes // 2)
        if cpu_seconds > self._scheduler.tiers[0].max_seconds and process.get_resource_usage()[1] > max_idle_bytes:
            process.kill()
        else:
            pool.release(process)
        return header, payload

    async def _execute_call(self, process: ComputeProcess) -> tuple[Header, bytes]:
        """Send the call to ``process``, and wait for its reply while enforcing the limits."""
        call, start_time, cpu_before = self._call, time.monotonic(), process.cpu_seconds

        async def check_progress(pending_seconds: float = 0.0) -> None:
            cpu_seconds, memory_bytes = process.get_resource_usage()
            _check_limits(self._settings, elapsed_seconds := time.monotonic() - start_time, memory_bytes)
            spent_seconds = elapsed_seconds if self._calls_model else cpu_seconds - cpu_before
            self._check_overrun(max(spent_seconds + pending_seconds, self._min_seconds))
            # An abandoned quick call runs to completion, which is cheaper than replacing its
            # process.
            if not self._is_writing and self._tier is not self._scheduler.tiers[0]:
                await self._check_caller_connected()

        header = {
            "operation": get_operation_name(self._call.operation),
            "caller": call.caller,
            "scratch": str(call.scratch_directory),
            "request_id": logs.request_id.get(),
        }
        process.send_message(header, self._arguments)
        while (message := await process.receive_message(check_progress))[0]["kind"] in ("writing", "calling"):
            if message[0]["kind"] == "writing":
                await self._check_caller_connected()
                self._is_writing = True
            else:
                self._calls_model = True
                self._min_seconds = max(self._min_seconds, _MIN_OVERRUN_SECONDS * message[0]["is_live"])
                await check_progress(message[0]["seconds"])
            process.send_message({})
        return message

    def _check_overrun(self, cpu_seconds: float) -> None:
        """Move the call to a slower tier if ``cpu_seconds`` exceeds the current tier's allowance."""
        if cpu_seconds < max(_OVERRUN_FACTOR * self._tier.max_seconds, _MIN_OVERRUN_SECONDS):
            return
        if self._spent_seconds < self._tier.max_seconds:
            self._costs.append(cpu_seconds)
        self._spent_seconds = cpu_seconds
        if (slower_tier := self._scheduler.select_tier(cpu_seconds)).try_acquire_slot(self._scheduling_key):
            self._tier.release_slot(self._scheduling_key)
            self._tier = slower_tier
        elif not self._is_writing:
            raise _OverrunError

    async def _check_caller_connected(self) -> None:
        if await self._call.is_abandoned():
            raise Problem("request_abandoned", "The client disconnected before the reply was ready.")


def _check_limits(settings: Settings, elapsed_seconds: float, memory_bytes: int) -> None:
    """Raise 413 if ``memory_bytes``, or 504 if ``elapsed_seconds``, exceeds its limit."""
    if memory_bytes > (max_bytes := settings.max_request_memory_bytes):
        detail = (
            f"The request needs more than {max_bytes:,} bytes of memory. Send fewer rows or "
            "columns, or raise FUNCTREE_MAX_REQUEST_MEMORY_BYTES."
        )
        raise Problem("too_large", detail)
    if elapsed_seconds > (timeout_seconds := settings.request_timeout_seconds):
        detail = f"The request ran for more than {timeout_seconds:g} s (FUNCTREE_REQUEST_TIMEOUT_SECONDS)."
        raise Problem("request_timeout", detail)

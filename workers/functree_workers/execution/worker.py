"""An RQ worker that holds a lease on the job that it runs.

It connects only to Redis. The store, and anything else that is not fork-safe, is used only in its
work horses.
"""

import logging
import os
import resource
import signal
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import rq
from redis import RedisError
from rq.job import Job as Entry
from rq.serializers import JSONSerializer

from functree_workers.execution.runner import run_job
from functree_workers.jobs.connection import BLOCK_SECONDS
from functree_workers.jobs.fair_queue import parse_job_id
from functree_workers.jobs.queue import JobQueue, Lane
from functree_workers.jobs.worker_registry import WorkerInfo, WorkerRegistry
from functree_workers.settings import Settings

log = logging.getLogger("functree.worker")


def run_worker(lane: Lane, settings: Settings, pool_pid: int) -> None:
    """Run the jobs of ``lane`` until a stop request, a Redis failure, or the exit of ``pool_pid``."""
    queue = JobQueue(settings)
    while os.getppid() == pool_pid:
        with suppress(RedisError):
            queue.check_writable()
            _LeasingWorker(queue, lane, settings, pool_pid).work()
            return
        time.sleep(BLOCK_SECONDS)


class _JobEntry(Entry):
    @property
    def func(self) -> Callable[[str], None]:
        """``run_job`` for this entry, regardless of the function that the entry names."""
        return partial(run_job, self.id)


class _LeasingWorker(rq.Worker):
    max_connection_wait_time = float(BLOCK_SECONDS)

    def __init__(self, queue: JobQueue, lane: Lane, settings: Settings, pool_pid: int):
        super().__init__(
            [queue.lanes[lane]],
            connection=queue.redis,
            serializer=JSONSerializer,
            job_class=_JobEntry,
            job_monitoring_interval=BLOCK_SECONDS,
            maintenance_interval=60,
            log_job_description=False,
        )
        self._queue = queue
        self._registry = WorkerRegistry(queue.redis)
        self._lane = lane
        self._lease_seconds = settings.lease_seconds
        self._pool_pid = pool_pid
        self._job_id: str | None = None
        self._exit_status: int | None = None

    @property
    def dequeue_timeout(self) -> int:
        return BLOCK_SECONDS

    @property
    def connection_timeout(self) -> int:
        """The minimum to which RQ raises the connection's socket timeout."""
        return BLOCK_SECONDS

    def execute_job(self, job: Entry, queue: rq.Queue) -> None:
        """Run ``job`` under a lease, or drop the entry if another worker holds the lease."""
        job_id = parse_job_id(job.id)
        if not self._queue.acquire_lease(job_id, job.id):
            job.delete()
            return
        self._job_id, self._exit_status = job_id, None
        try:
            with suppress(RedisError):
                self._queue.lanes[self._lane].record_start(job.id)
                self._register_worker()
                super().execute_job(job, queue)
        finally:
            self._job_id = None
            with suppress(RedisError):
                if self._exit_status:
                    reason = _describe_exit_status(self._exit_status)
                    log.warning("A job's process died", extra={"job_id": job_id, "reason": reason})
                    self._queue.record_interruption(job_id, reason)
                self._register_worker()
                self._queue.release_lease(job_id, job.id)
                self._queue.request_sweep(job_id)

    def heartbeat(self, timeout: int | None = None, pipeline: Any = None) -> None:
        """Renew the worker's registration. RQ calls this about once a second, idle or busy."""
        if not self.is_horse and os.getppid() != self._pool_pid:
            raise SystemExit
        with suppress(RedisError):  # The next dequeue detects the failure and reconnects.
            if not self.is_horse:
                self._register_worker()
            super().heartbeat(self._lease_seconds + 60, pipeline)

    def maintain_heartbeats(self, job: Entry, execution: Any) -> None:
        """Renew the lease. The work horse keeps running while Redis is down."""
        with suppress(RedisError):
            self._queue.acquire_lease(parse_job_id(job.id), job.id)
            super().maintain_heartbeats(job, execution)

    def perform_job(self, *arguments: Any, **options: Any) -> bool:
        """Ignore Redis errors around a job: they affect only RQ's records, not the store's."""
        with suppress(RedisError):
            return super().perform_job(*arguments, **options)
        return False

    def wait_for_horse(self) -> Any:
        """Record the exit status, since RQ reports a crash only if Redis still has the entry."""
        pid, self._exit_status, usage = super().wait_for_horse()
        return pid, self._exit_status, usage

    def setup_work_horse_signals(self) -> None:
        """Ignore SIGINT and SIGTERM, so that signaling every process starts a drain and keeps the job running."""
        for signal_number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(signal_number, signal.SIG_IGN)

    def subscribe(self) -> None:
        """Start no listener for RQ commands: a work horse detects cancellation through the store."""

    def set_shutdown_requested_date(self) -> None:
        """Skip RQ's write to Redis, which would abandon the running job if Redis is down."""

    def register_death(self) -> None:
        with suppress(RedisError):
            self._registry.unregister(self.name)
            super().register_death()  # type: ignore[no-untyped-call]

    def _register_worker(self) -> None:
        info = WorkerInfo(lane=self._lane, busy=self._job_id is not None)
        self._registry.register(self.name, info, self._lease_seconds)


def _describe_exit_status(wait_status: int) -> str:
    """Return a message that explains why a job's process exited with ``wait_status``."""
    exit_code = os.waitstatus_to_exitcode(wait_status)
    if exit_code == -signal.SIGKILL:
        return "Its process was killed (SIGKILL), which usually means that memory ran out."
    if exit_code == -signal.SIGABRT:
        return "Its process aborted (SIGABRT), which is how native code stops when memory runs out."
    if exit_code < 0:
        cause = f"Its process was ended by signal {-exit_code} ({signal.strsignal(-exit_code)})."
    else:
        cause = f"Its process exited with code {exit_code}."
    memory_limits = [resource.getrlimit(limit_type)[0] for limit_type in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    if finite_limits := [limit for limit in memory_limits if limit != resource.RLIM_INFINITY]:
        cause += f" Its memory is capped at {min(finite_limits):,} bytes, which may be too little."
    return cause

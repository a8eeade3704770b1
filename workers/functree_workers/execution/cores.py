"""Allocation of CPU cores to a job."""

import os
from contextlib import suppress

import polars as pl
from redis import RedisError

from functree_workers.jobs.queue import JobQueue, Lane
from functree_workers.jobs.worker_registry import WorkerRegistry, count_usable_cores
from functree_workers.settings import Settings

# At this niceness a thread gets about a tenth of a core that a fit is using, and all of an idle
# one.
_BACKGROUND_NICENESS = 10


def allocate_threads(queue: JobQueue, lane: Lane, settings: Settings) -> int:
    """Divide the cores equally among the running jobs of ``lane``, and return this job's thread
    count.

    Call it in the job's process before any work: polars sizes its thread pool once, on first use.
    """
    busy_worker_count = 1
    with suppress(RedisError):
        busy_worker_count = max(1, WorkerRegistry(queue.redis).count_busy_local_workers(lane))
    thread_count = max(1, (settings.cores or count_usable_cores()) // busy_worker_count)
    os.environ["POLARS_MAX_THREADS"] = str(thread_count)
    pl.Config.reload_env_vars()
    if lane == "background":
        os.nice(_BACKGROUND_NICENESS)
    return thread_count

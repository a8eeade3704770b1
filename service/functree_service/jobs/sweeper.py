"""The sweeper, which is the service's only recovery mechanism.

The store lists the pending jobs. Each one that is not queued, and has neither a lease nor a
heartbeat, is advanced one step: it is enqueued, cleaned up, reported by webhook or deleted.
"""

import logging
import os
import time
from collections.abc import Callable, Container
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import datetime, timedelta
from functools import partial

from redis import RedisError

from functree_service.jobs.listing import backfill_index_batch
from functree_service.jobs.manager import JobManager
from functree_service.jobs.notifications import get_webhook_lock_name, process_webhook
from functree_service.jobs.pins import find_pins
from functree_service.jobs.reservation import has_foreign_queue
from functree_workers.jobs.connection import BLOCK_SECONDS
from functree_workers.jobs.records import Submission, get_utc_now
from functree_workers.problems import Problem, suppress_damaged_record
from functree_workers.settings import Settings
from functree_workers.store import is_id, open_store
from functree_workers.store.heartbeats import clear_heartbeat, is_heartbeat_expired, list_heartbeat_ids, lock_record

_EXPIRY_INTERVAL_SECONDS = 60
_BACKGROUND_THREAD_COUNT = 8
_MAX_SUBMISSION_DURATION = timedelta(hours=1)
"""An upper bound on how much older the ids of a job's datasets are than the job's id."""

log = logging.getLogger("functree.sweeper")


def run_sweeper(settings: Settings, parent_pid: int) -> bool:
    """Sweep until process ``parent_pid`` exits. Return False if the queue belongs to another store.

    A lock serializes the sweepers of all machines.
    """
    sweeper = Sweeper(JobManager(open_store(settings), settings))
    while os.getppid() == parent_pid:
        # The reservation of a replaced store expires within one lease.
        if sweeper.foreign_queue_count * BLOCK_SECONDS > settings.lease_seconds + 1:
            return False
        if not _try_action(sweeper.run_iteration) or sweeper.foreign_queue_count:
            time.sleep(BLOCK_SECONDS)
    return True


class Sweeper:
    """Recovers pending jobs, applies retention and backfills the indexes."""

    def __init__(self, jobs: JobManager):
        self._jobs = jobs
        self._records = jobs.records
        self._queue = jobs.queue
        self._settings = jobs.settings
        self._executor = ThreadPoolExecutor(_BACKGROUND_THREAD_COUNT)
        self._background_tasks: dict[str, Future[bool]] = {}
        self._next_expiry_time = 0.0
        self._is_indexed = False
        self.foreign_queue_count = 0

    def run_iteration(self) -> None:
        """Run the tasks that are due, then wait briefly for a request to sweep one job."""
        # Expiry takes no Redis lock: it must free space on a full disk, where Redis fails.
        if (retention := self._settings.retention) and time.monotonic() > self._next_expiry_time:
            self._next_expiry_time = time.monotonic() + min(_EXPIRY_INTERVAL_SECONDS, retention.total_seconds())
            self._start_background_task("expiry", partial(self.expire_records, retention))
        self.foreign_queue_count = self.foreign_queue_count + 1 if has_foreign_queue(self._jobs) else 0
        if self.foreign_queue_count:
            return
        if self._queue.try_lock("sweep", self._settings.sweep_seconds):
            self.sweep()
        if not self._is_indexed and self._queue.try_lock("index", self._settings.lease_seconds):
            self._start_background_task("index", self._backfill_indexes)
        if id := self._queue.pop_sweep_request(self._settings.sweep_seconds):
            self._reconcile_job(id, self._queue.get_positions())

    def sweep(self) -> None:
        """Reconcile all pending and deleted jobs, and clean up after expired heartbeats."""
        pending_ids, deleted_ids = self._records.pending.list_ids(), self._records.tombstones.list_ids()
        queued_ids = self._queue.get_positions().keys() - deleted_ids
        for id in sorted({*pending_ids, *deleted_ids}):
            _try_action(partial(self._reconcile_job, id, queued_ids), id)
        for id in list_heartbeat_ids(self._jobs.store):
            _try_action(partial(self._clean_up_expired_heartbeat, id), id)

    def expire_records(self, retention: timedelta) -> None:
        """Delete the jobs that ended, and the datasets created, more than ``retention`` ago.

        Pinned records, the datasets of pinned jobs and the inputs of unfinished jobs are retained.
        """
        cutoff = get_utc_now() - retention
        protected_ids: set[str] = set()
        for id in self._records.pending.list_ids():
            with suppress_damaged_record():
                if (job := self._records.pending.get(id)) and not self._records.get_outcome(id):
                    protected_ids.update(job.input_ids)
        ids = self._records.catalog.full_index.list_older_than(cutoff + _MAX_SUBMISSION_DURATION)
        successes = [_try_action(partial(self._expire_job, id, cutoff, protected_ids), id) for id in ids]
        # ``protected_ids`` is complete only if every job could be read.
        if all(successes):
            self._jobs.datasets.delete_expired(cutoff, protected_ids)

    def _expire_job(self, id: str, cutoff: datetime, protected_ids: set[str]) -> None:
        """Delete the job ``id`` if it expired. If it is pinned, add its datasets to ``protected_ids``."""
        with suppress_damaged_record():
            if (job := self._records.get_submission(id)) is None:
                return
            if self._is_expired(job, cutoff) and protected_ids.isdisjoint([id, *job.owns_datasets]):
                with lock_record(self._jobs.store, job.lock_id):
                    if self._is_expired(job, cutoff):
                        self._jobs.purge_job(job, "Job expired")
            if self._records.get_labels(job).pinned:
                protected_ids.update(job.owns_datasets)

    def _is_expired(self, job: Submission, cutoff: datetime) -> bool:
        """Return True if ``job`` ended before ``cutoff``, has no children and is protected by no pin."""
        if (outcome := self._records.get_outcome(job.id)) is None or outcome.finished_at >= cutoff:
            return False
        is_pinned = any(any(find_pins(self._records, id)) for id in [job.id, *job.owns_datasets])
        return not is_pinned and not self._records.get_child_index(job.id).list_all()

    def _backfill_indexes(self) -> None:
        while backfill_index_batch(self._records):
            self._queue.extend_lock("index", self._settings.lease_seconds)
        self._is_indexed = True

    def _reconcile_job(self, id: str, queued_ids: Container[str]) -> None:
        """Run the next recovery step for the job ``id``, unless it is queued or in use."""
        if id in queued_ids or self._queue.is_leased(id) or self._jobs.has_heartbeat(id):
            return
        if deleted_job := self._records.tombstones.get(id):
            self._jobs.purge_job(deleted_job)
        elif self._queue.is_locked(get_webhook_lock_name(id)):
            return
        elif job := self._records.get_submission(id):
            self._advance_job(job)
        elif staged_job := self._records.pending.get(id):
            self._reconcile_staged_job(staged_job)

    def _reconcile_staged_job(self, job: Submission) -> None:
        """Commit or erase a staged ``job`` whose submitter has died.

        A staged job that owns its idempotency key is complete, and a retry will request it.
        """
        if job.created_at > get_utc_now() - timedelta(seconds=self._settings.write_heartbeat_seconds):
            return
        if job.key and (key_use := self._records.idempotency_keys.get(job.key)) and key_use.job_id == job.id:
            self._jobs.submissions.commit_staged_job(job.id)
        else:
            self._records.erase_job(job)

    def _clean_up_expired_heartbeat(self, id: str) -> None:
        """If the heartbeat ``id`` has expired, remove it and any partially written dataset."""
        if is_heartbeat_expired(self._jobs.store, id):
            if is_id(id):  # Otherwise it is a lock.
                self._jobs.datasets.remove_if_partial(id)
            clear_heartbeat(self._jobs.store, id)

    def _advance_job(self, job: Submission) -> None:
        """Enqueue ``job`` again if it is unfinished. Otherwise clean up, index and close or notify."""
        if (outcome := self._records.get_outcome(job.id)) is None:
            was_started = self._records.get_attempts(job.id).started_at is not None
            self._queue.enqueue(job.id, job.kind, job.caller, at_front=was_started)
            log.info("Job queued again", extra={"job_id": job.id})
            return
        self._jobs.results.delete_temporary_files(job.id, outcome)
        self._records.reindex_job(job)
        if job.webhook_url:
            self._start_background_task(job.id, partial(process_webhook, self._jobs, job, outcome))
        else:
            self._records.pending.delete(job.id)

    def _start_background_task(self, name: str, action: Callable[[], None]) -> None:
        """Run ``action`` in a thread, unless the task ``name`` is already running."""
        self._background_tasks = {key: future for key, future in self._background_tasks.items() if not future.done()}
        if name not in self._background_tasks:
            self._background_tasks[name] = self._executor.submit(_try_action, action)


def _try_action(action: Callable[[], None], job_id: str | None = None) -> bool:
    """Run ``action``, and return whether it succeeded. Errors are logged; a later sweep retries."""
    try:
        action()
    except (RedisError, Problem) as error:
        reason = error.code if isinstance(error, Problem) else f"Redis: {type(error).__name__}"
        log.warning("A sweep step failed and will be retried", extra={"job_id": job_id, "reason": reason})
    except Exception:
        log.exception("The sweep raised an unexpected error", extra={"job_id": job_id})
    else:
        return True
    return False

"""One attempt at a job, in a process forked for it (RQ's work horse).

The task runs in a daemon thread. The main thread monitors it and can abandon it, because the
process exits when ``run_job`` returns.
"""

import logging
import os
import threading
import time
from concurrent.futures import Future, wait
from contextlib import suppress
from contextvars import copy_context
from functools import cache

from redis import RedisError

from functree import InputError
from functree_common.progress import report_progress
from functree_workers import logs
from functree_workers.execution.cores import allocate_threads
from functree_workers.execution.drain_deadline import is_drain_expired, is_draining
from functree_workers.execution.registry import get_task
from functree_workers.jobs.context import JobContext, TaskResult
from functree_workers.jobs.lifecycle import JobLifecycle
from functree_workers.jobs.metrics import count_retry
from functree_workers.jobs.queue import get_lane
from functree_workers.jobs.records import JobAttempts, JobOutcome, Submission, get_utc_now
from functree_workers.jobs.team_allowlists import get_team_urls
from functree_workers.problems import Problem, to_problem
from functree_workers.process_tree import ProcessTree
from functree_workers.schemas.jobs import INITIAL_PROGRESS, JobProgress, ProblemInfo
from functree_workers.settings import Settings
from functree_workers.store import open_store
from functree_workers.store.heartbeats import Heartbeat

_TICK_SECONDS = 0.1
_TICKS_PER_STORE_POLL = 5
"""The number of ticks between checks of the store for cancellation or deletion."""
_STORE_FAILURE_DELAY_SECONDS = 2
"""The delay after a store failure, so that attempts are not exhausted immediately."""
_TRANSIENT_CODES = ("store_unavailable", "bucket_unavailable")

log = logging.getLogger("functree.jobs")


@cache
def get_inherited_settings() -> Settings:
    """Return the cached settings. The pool calls this before it forks, so that jobs do not parse them."""
    return Settings()


def run_job(holder: str, job_id: str) -> None:
    """Run one attempt, identified by ``holder``, at a job. The sweep requeues an unfinished job."""
    worker_pid = os.getppid()
    logs.job_id.set(job_id)
    settings = get_inherited_settings()
    lifecycle = JobLifecycle(open_store(settings), settings)
    try:
        if (job := lifecycle.records.get_submission(job_id)) is None:
            log.warning("A queued job is not in the store: deleted, or kept in another store")
            return
        logs.request_id.set(job.request_id)
        logs.key_name.set(job.key_name)
        heartbeat = Heartbeat(lifecycle.store, job_id, settings.lease_seconds, holder)
        # After losing a lease, Redis may dispatch a running job. The store's heartbeat decides.
        if heartbeat.try_claim() or not lifecycle.has_heartbeat(job_id):
            with heartbeat:
                if not lifecycle.records.get_outcome(job_id):
                    _JobAttempt(lifecycle, job, worker_pid).run()
    except Exception as error:
        problem = to_problem(error)
        log.exception("The job's outcome could not be stored", extra={"problem": problem.code})
        with suppress(RedisError):
            lifecycle.queue.record_interruption(job_id, problem.detail)
        time.sleep(_STORE_FAILURE_DELAY_SECONDS)


class _JobAttempt:
    """One attempt at a job: it is counted, run under the limits, and its outcome stored."""

    def __init__(self, lifecycle: JobLifecycle, job: Submission, worker_pid: int):
        self._lifecycle = lifecycle
        self._records = lifecycle.records
        self._settings = lifecycle.settings
        self._job = job
        self._worker_pid = worker_pid
        self._previous_attempts = lifecycle.records.get_attempts(job.id)
        self._started_at = self._previous_attempts.started_at or get_utc_now()
        self._progress = INITIAL_PROGRESS
        self._is_counted = True

    def run(self) -> None:
        """Run the task and store the job's outcome, unless the attempt is abandoned."""
        try:
            self._record_attempt()
            if (task_result := self._run_task()) is None:
                return
            output_id = self._lifecycle.results.save_output(self._job, task_result)
            outcome = JobOutcome(status="succeeded", summary=task_result.summary, output=output_id)
        except BaseException as error:  # A polars panic is not an Exception.
            outcome = JobOutcome(status="failed", error=_to_problem_info(error))
        outcome.started_at = self._started_at
        is_stored = self._lifecycle.finish_job(self._job, outcome)
        if not is_stored and (stored_outcome := self._records.get_outcome(self._job.id)):
            self._lifecycle.results.delete_temporary_files(self._job.id, stored_outcome)

    def _record_attempt(self) -> None:
        """Count this attempt, or raise if ``max_tries`` is reached.

        It is counted before it starts, since an attempt that kills its process cannot be counted
        later.
        """
        attempt_count = self._previous_attempts.count
        if attempt_count:
            reason = "Its worker died or was stopped."
            with suppress(RedisError):
                reason = self._lifecycle.queue.pop_interruption(self._job.id) or reason
                if attempt_count < self._settings.max_tries:
                    count_retry(self._lifecycle.queue, self._job.kind)
            if attempt_count >= self._settings.max_tries:
                detail = f"The job was started {attempt_count} times and never finished. {reason}"
                raise Problem("too_many_tries", detail)
        self._records.save_attempts(self._job.id, JobAttempts(count=attempt_count + 1, started_at=self._started_at))

    def _run_task(self) -> TaskResult | None:
        """Run the task in a thread and return its result, or None if the attempt is abandoned."""
        context = JobContext(
            id=self._job.id,
            request=self._lifecycle.submissions.get_request(self._job.id),
            secrets=self._lifecycle.submissions.get_secrets(self._job.id),
            inputs=self._lifecycle.submissions.get_inputs(self._job.id),
            store=self._records.store,
            settings=self._settings.restrict_urls(get_team_urls(self._records, self._job)),
            kind=self._job.kind,
            threads=allocate_threads(self._lifecycle.queue, get_lane(self._job.kind), self._settings),
            progress=self._set_progress,
        )
        if not self._is_job_active():
            return None
        extra = {"kind": self._job.kind, "try": self._previous_attempts.count + 1, "threads": context.threads}
        log.info("Job started", extra=extra)
        future: Future[TaskResult] = Future()
        arguments = (self._execute_task, context, future)
        threading.Thread(target=copy_context().run, args=arguments, daemon=True).start()
        try:
            return self._monitor_task(future)
        finally:
            if not future.done():
                ProcessTree().kill_children()

    def _execute_task(self, context: JobContext, future: Future[TaskResult]) -> None:
        """Run the task in the current thread, and set its result or exception on ``future``."""
        try:
            with report_progress(context.progress):
                future.set_result(get_task(self._job.kind)(context))
        except BaseException as error:
            future.set_exception(error)

    def _monitor_task(self, future: Future[TaskResult]) -> TaskResult | None:
        """Wait for ``future`` while enforcing limits and publishing progress. Return None to abandon it."""
        start_time, process_tree = time.monotonic(), ProcessTree()
        tick_count, published_progress = 0, INITIAL_PROGRESS
        while not wait([future], _TICK_SECONDS).done:
            tick_count += 1
            if is_draining():
                self._revert_attempt_count()
            if os.getppid() != self._worker_pid or is_drain_expired():
                return None
            if (is_poll_tick := tick_count % _TICKS_PER_STORE_POLL == 0) and not self._is_job_active():
                return None
            _check_limits(self._settings, time.monotonic() - start_time, process_tree)
            if is_poll_tick or published_progress != self._progress:
                published_progress = self._progress
                with suppress(RedisError):
                    self._lifecycle.queue.set_progress(self._job.id, published_progress)
        return future.result()

    def _revert_attempt_count(self) -> None:
        """Exclude this attempt from the count, since a graceful shutdown is not a failure.

        This is done when the drain begins, because the process may be killed before it ends.
        """
        if self._is_counted:
            with suppress(Problem):
                attempts = JobAttempts(count=self._previous_attempts.count, started_at=self._started_at)
                self._records.save_attempts(self._job.id, attempts)
                self._is_counted = False

    def _is_job_active(self) -> bool:
        """Return False once the job is canceled, deleted, or finished by another attempt."""
        with suppress(Problem):
            return self._records.has_job(self._job.id) and not self._records.get_outcome(self._job.id)
        return True

    def _set_progress(self, stage: str, fraction: float) -> None:
        self._progress = JobProgress(stage=stage, fraction=round(min(1.0, max(0.0, fraction)), 3))


def _check_limits(settings: Settings, elapsed_seconds: float, process_tree: ProcessTree) -> None:
    """Raise a ``Problem`` if the job exceeds its timeout or its memory limit."""
    if elapsed_seconds > (limit := settings.job_timeout_seconds):
        detail = f"The job ran for more than {limit:g} s (FUNCTREE_JOB_TIMEOUT_SECONDS)."
        raise Problem("job_timeout", detail)
    if (limit := settings.max_job_memory_bytes) and process_tree.get_memory_bytes() > limit:
        detail = (
            f"The job needed more than {limit:,} bytes of memory. Send fewer rows or columns, or "
            "raise FUNCTREE_MAX_JOB_MEMORY_BYTES (0 removes the limit)."
        )
        raise Problem("out_of_memory", detail)


def _to_problem_info(error: BaseException) -> ProblemInfo:
    """Describe the ``error`` that failed the job. A transient one is raised, so that the job is retried."""
    problem = to_problem(error)
    if problem.code in _TRANSIENT_CODES:
        raise problem
    if not isinstance(error, Problem | InputError):
        log.error("A job raised an unexpected error", exc_info=error)
    return ProblemInfo(**problem.to_dict())

"""Job state transitions that both the workers and the API perform."""

import logging
from contextlib import suppress

from redis import RedisError

from functree_workers.jobs.metrics import count_outcome
from functree_workers.jobs.queue import JobQueue
from functree_workers.jobs.records import JobOutcome, JobRecords, Submission
from functree_workers.jobs.results import JobResults
from functree_workers.jobs.submissions import JobSubmissions
from functree_workers.settings import Settings
from functree_workers.store import Store
from functree_workers.store.heartbeats import get_heartbeat_holder

log = logging.getLogger("functree.jobs")


class JobLifecycle:
    def __init__(self, store: Store, settings: Settings):
        self.settings = settings
        self.store = store
        self.records = JobRecords(store)
        self.submissions = JobSubmissions(self.records)
        self.results = JobResults(store)
        self.queue = JobQueue(settings)

    def has_heartbeat(self, job_id: str) -> bool:
        """Return True if the store's heartbeat shows a process working on ``job_id``, even if Redis lost it."""
        if (holder := get_heartbeat_holder(self.store, job_id)) is None:
            return False
        with suppress(RedisError):
            return not self.queue.has_exited(holder)
        return True

    def finish_job(self, job: Submission, outcome: JobOutcome) -> bool:
        """Store ``outcome`` and notify the job's waiters. Return False if the job has already ended."""
        if not self.records.save_outcome(job, outcome):
            return False
        with suppress(RedisError):
            self.queue.signal_end(job.id)
            count_outcome(self.queue, job.kind, outcome)
        problem_type = outcome.error and outcome.error.type
        extra = {"job_id": job.id, "kind": job.kind, "status": outcome.status, "problem": problem_type}
        log.info("Job ended", extra=extra)
        return True

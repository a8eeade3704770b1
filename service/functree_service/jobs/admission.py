"""Admission control and readiness checks."""

from contextlib import suppress

from redis import RedisError

from functree_service.jobs.callers import Caller
from functree_service.jobs.reservation import WRONG_STORE_MESSAGE, reserve_queue
from functree_workers.jobs.fair_queue import parse_caller
from functree_workers.jobs.lifecycle import JobLifecycle
from functree_workers.jobs.queue import get_lane
from functree_workers.jobs.worker_registry import WorkerRegistry
from functree_workers.outbound.allowlist import check_url
from functree_workers.problems import Problem
from functree_workers.schemas.jobs import JobKind
from functree_workers.settings import Settings


def check_admission(jobs: JobLifecycle, kind: JobKind, caller: Caller) -> None:
    """Reject a job of ``kind`` if Redis is unavailable or the queue is full.

    A full queue still accepts jobs if the team of ``caller`` has less than an equal share of it.
    """
    try:
        jobs.queue.check_writable()
        if not reserve_queue(jobs):
            raise Problem("queue_unavailable", WRONG_STORE_MESSAGE, retry_after=5)
        queued_tenants = [parse_caller(entry) for entry in jobs.queue.lanes[get_lane(kind)].get_job_ids()]
    except RedisError as error:
        reason = "its disk is full" if "No space left" in str(error) else "Redis is not responding"
        detail = f"The queue cannot accept jobs: {reason}. Nothing was queued; try again shortly."
        raise Problem("queue_unavailable", detail, retry_after=5) from error
    limit = jobs.settings.max_queued_jobs
    if len(queued_tenants) >= limit and queued_tenants.count(caller.tenant_id) >= limit / caller.tenant_count:
        detail = f"{len(queued_tenants)} jobs are waiting, the limit (FUNCTREE_MAX_QUEUED_JOBS). Try later."
        raise Problem("queue_full", detail, retry_after=10)


def check_webhook(url: str | None, settings: Settings, caller: Caller) -> None:
    """Reject ``url`` if ``caller`` may not use it or no webhook secret is configured."""
    if url is None:
        return
    check_url(url, settings.restrict_urls(caller.team_urls).allowed_urls, field="webhook_url")
    if not settings.webhook_secret:
        detail = "webhook_url cannot be used until the service has a FUNCTREE_WEBHOOK_SECRET."
        raise Problem("webhooks_not_set_up", detail)


def find_readiness_failures(jobs: JobLifecycle) -> list[str]:
    """Return a message for each condition that would prevent a new job from running."""
    failures = []
    try:
        # This tests write access without adding a version to a versioned bucket.
        jobs.store.create_record("ready.json", {})
    except Problem:
        failures.append("the store cannot be used")
    try:
        jobs.queue.check_writable()
        with suppress(Problem):
            if not reserve_queue(jobs):
                failures.append("the queue belongs to another store")
        if not any(worker.lane == "main" for worker in WorkerRegistry(jobs.queue.redis).list_live_workers()):
            failures.append("no worker is alive")
    except RedisError:
        failures.append("Redis does not answer")
    return failures

"""Durable webhook delivery: a job stays pending until its webhook is delivered or abandoned."""

import logging
from datetime import timedelta

from functree_service.jobs.status import build_job_model
from functree_workers.jobs.lifecycle import JobLifecycle
from functree_workers.jobs.records import JobOutcome, Submission, WebhookState, get_utc_now
from functree_workers.jobs.team_allowlists import get_team_urls
from functree_workers.outbound.webhooks import TIMEOUT_SECONDS, DeliveryResult, build_job_event, deliver_webhook

log = logging.getLogger("functree.webhooks")


def get_webhook_lock_name(id: str) -> str:
    """Return the name of the lock that is held while a delivery is in progress or not yet due."""
    return f"webhook:{id}"


def process_webhook(jobs: JobLifecycle, job: Submission, outcome: JobOutcome) -> None:
    """Attempt the webhook of ``job`` if it is due. A crash may cause a duplicate delivery."""
    if not jobs.queue.try_lock(get_webhook_lock_name(job.id), TIMEOUT_SECONDS + 5):
        return
    state = jobs.records.webhooks.get(job.id) or WebhookState()
    if state.due_at and state.due_at <= get_utc_now():
        retry_delay_seconds = _attempt_delivery(jobs, job, outcome, state.attempts).retry_delay_seconds
        due_at = None if retry_delay_seconds is None else get_utc_now() + timedelta(seconds=retry_delay_seconds)
        state = WebhookState(attempts=state.attempts + 1, due_at=due_at)
        jobs.records.webhooks.put(job.id, state)
        jobs.records.undo_if_deleted(job.id)
    if state.due_at:
        jobs.queue.extend_lock(get_webhook_lock_name(job.id), (state.due_at - get_utc_now()).total_seconds())
    else:
        jobs.records.pending.delete(job.id)


def _attempt_delivery(jobs: JobLifecycle, job: Submission, outcome: JobOutcome, attempt: int) -> DeliveryResult:
    """Send the signed webhook of ``job`` once, and log the result."""
    secret = jobs.settings.webhook_secret
    if secret and job.webhook_url:
        delivery = deliver_webhook(
            job.webhook_url,
            build_job_event(build_job_model(jobs, job, outcome).model_dump(mode="json")),
            secret=secret,
            message_id=f"msg_{job.id}",
            attempt=attempt,
            allowlist=jobs.settings.allowed_urls,
            team_urls=get_team_urls(jobs.records, job),
        )
    else:
        delivery = DeliveryResult(False, None, "This process has no FUNCTREE_WEBHOOK_SECRET.")
    extra = {"job_id": job.id, "attempt": attempt + 1, **vars(delivery)}
    log.log(logging.INFO if delivery.delivered else logging.WARNING, "Webhook tried", extra=extra)
    return delivery

"""The current status of jobs, from their stored records and the queue's state."""

import json
from contextlib import suppress

from redis import RedisError

from functree_service.jobs.schemas import Job, JobLinks, JobStatus
from functree_workers.jobs.lifecycle import JobLifecycle
from functree_workers.jobs.records import JobOutcome, Submission
from functree_workers.jobs.results import RESULT_FILE_NAME
from functree_workers.schemas.jobs import INITIAL_PROGRESS, JobProgress


def read_jobs(jobs: JobLifecycle, ids: list[str]) -> list[Job]:
    """Return the jobs in ``ids`` that exist. Redis, if available, adds progress and positions.

    A started job counts as running unless it has neither a lease nor a heartbeat.
    """
    existing_jobs = [job for job in jobs.store.map_items(lambda id: _load_job(jobs, id), ids) if job]
    with suppress(RedisError):
        if started_jobs := [job for job in existing_jobs if job.status == "running"]:
            progress_by_id = jobs.queue.get_running_progress([job.id for job in started_jobs])
            for job in started_jobs:
                if job.id in progress_by_id:
                    job.progress = progress_by_id[job.id] or INITIAL_PROGRESS
                elif not jobs.has_heartbeat(job.id):
                    existing_jobs[existing_jobs.index(job)] = _reload_unleased_job(jobs, job)
        if queued_jobs := [job for job in existing_jobs if job.status == "queued"]:
            positions = jobs.queue.get_positions()
            for job in queued_jobs:
                job.queue_position = positions.get(job.id)
    return existing_jobs


def build_job_model(jobs: JobLifecycle, job: Submission, outcome: JobOutcome | None = None) -> Job:
    """Return the API model of ``job``: queued, or ended with ``outcome``."""
    status: JobStatus = outcome.status if outcome else "queued"
    return Job(
        id=job.id,
        kind=job.kind,
        status=status,
        progress=JobProgress(stage=status, fraction=status == "succeeded"),
        error=outcome and outcome.error,
        summary=outcome and outcome.summary,
        created_at=job.created_at,
        started_at=outcome and outcome.started_at,
        finished_at=outcome and outcome.finished_at,
        links=_build_links(job),
        passed=outcome and _get_verdict(jobs, job, outcome),
        **jobs.records.get_labels(job).model_dump(),
    )


def _get_verdict(jobs: JobLifecycle, job: Submission, outcome: JobOutcome) -> bool | None:
    """Return the ``passed`` value of ``job``. Comparisons of earlier releases have no summary."""
    summary = outcome.summary or {}
    if job.kind == "comparison" and outcome.output and not summary:
        summary = json.loads(jobs.results.read_output_file(job.id, outcome, RESULT_FILE_NAME) or "{}")
    return summary.get("passed")


def _load_job(jobs: JobLifecycle, id: str) -> Job | None:
    """Return the job ``id`` as the store records it, or None if it does not exist."""
    if (submission := jobs.records.get_submission(id)) is None:
        return None
    job = build_job_model(jobs, submission, jobs.records.get_outcome(id))
    if not job.has_ended and (started_at := jobs.records.get_attempts(id).started_at):
        job.status, job.started_at = "running", started_at
        job.progress = JobProgress(stage="running", fraction=0)
    return job


def _reload_unleased_job(jobs: JobLifecycle, job: Job) -> Job:
    """Reload a started ``job`` without a worker: it has either just ended or been interrupted."""
    job = _load_job(jobs, job.id) or job
    if not job.has_ended:
        job.status, job.progress = "queued", JobProgress(stage="interrupted", fraction=0)
    return job


def _build_links(job: Submission) -> JobLinks:
    job_path = f"/v1/jobs/{job.id}"
    result_path = f"/v1/surrogates/{job.id}/report" if job.kind == "surrogate" else f"{job_path}/result"
    return JobLinks(self=job_path, result=result_path)

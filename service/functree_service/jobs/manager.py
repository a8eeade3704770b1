"""Submission, lookup, waiting, cancellation and deletion of jobs."""

import asyncio
import json
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

from redis import RedisError

from functree.backend.tables import Table
from functree.schemas.labels import Labels
from functree_service.jobs.admission import check_admission, check_webhook
from functree_service.jobs.callers import ANONYMOUS_CALLER, Caller
from functree_service.jobs.pins import guard_dataset_deletion, guard_job_deletion
from functree_service.jobs.schemas import Job
from functree_service.jobs.status import build_job_model, read_jobs
from functree_workers import logs
from functree_workers.jobs.lifecycle import JobLifecycle
from functree_workers.jobs.records import IdempotencyRecord, JobOutcome, Submission
from functree_workers.problems import Problem, build_stalled_write_problem, suppress_disk_full
from functree_workers.schemas.jobs import JobKind
from functree_workers.schemas.labels import LabelChanges, StoredLabels
from functree_workers.settings import Settings
from functree_workers.store import Store
from functree_workers.store.datasets import DatasetRepository
from functree_workers.store.heartbeats import Heartbeat, lock_record
from functree_workers.store.ids import compute_digest

# The interval at which a waiter polls the store when Redis notifications are unavailable.
_POLL_SECONDS = 0.25

_NO_LABELS = Labels()


class JobManager(JobLifecycle):
    """The API's job operations. Only ``submit`` needs Redis; ``shutdown_event`` ends all waits."""

    def __init__(self, store: Store, settings: Settings):
        super().__init__(store, settings)
        self.datasets = DatasetRepository(store, settings.write_heartbeat_seconds)
        self.shutdown_event = threading.Event()

    def submit(
        self,
        kind: JobKind,
        request: Mapping[str, Any],
        *,
        labels: Labels = _NO_LABELS,
        secrets: Mapping[str, Any] | None = None,
        webhook_url: str | None = None,
        idempotency_key: str | None = None,
        fingerprint: str | None = None,
        tables: Mapping[str, Table] | None = None,
        output_dataset_ids: Sequence[str] = (),
        inputs: Mapping[str, Path] | None = None,
        input_ids: Sequence[str] = (),
        parent: str | None = None,
        caller: Caller = ANONYMOUS_CALLER,
    ) -> Job:
        """Store and enqueue a job. After this returns, the job ends even if any process crashes.

        An ``idempotency_key`` that was used with the same ``fingerprint`` (by default, the same
        arguments) returns the existing job. ``tables`` are stored as datasets under their ids. They
        and ``output_dataset_ids`` are deleted with the job. ``input_ids`` are the datasets and
        surrogates that the job reads.
        """
        fingerprint = fingerprint or compute_job_fingerprint(kind, request, labels.name, webhook_url, parent)
        if existing_job := self.find_idempotent_job(idempotency_key, fingerprint, caller):
            return existing_job
        check_webhook(webhook_url, self.settings, caller)
        check_admission(self, kind, caller)
        job = Submission(
            kind=kind,
            name=labels.name,
            parent=parent,
            owns_datasets=[*(tables or ()), *output_dataset_ids],
            webhook_url=webhook_url,
            key=None if idempotency_key is None else _hash_idempotency_key(idempotency_key, caller),
            request_id=logs.request_id.get(),
            caller=caller.tenant_id,
            key_name=caller.name,
            team_urls=caller.team_urls,
            input_ids=list(input_ids),
        )
        is_committed = False
        try:
            with Heartbeat(self.store, job.id, self.settings.write_heartbeat_seconds):
                self.submissions.stage_job(job, request, secrets, build_stored_labels(labels, caller))
                # The staged job references its datasets, so a crash cannot orphan them.
                for dataset_id, table in (tables or {}).items():
                    self.datasets.add_table(table, dataset_id, StoredLabels(team=caller.team))
                for name, file in (inputs or {}).items():
                    self.submissions.save_input(job.id, name, file)
                key_use = self._commit_job(job, fingerprint)
            is_committed = key_use.job_id == job.id
        finally:
            if not is_committed:
                with suppress(Problem):  # The sweep erases it later.
                    self.records.erase_job(job)
        return self._enqueue_job(job) if is_committed else self._get_existing_job(key_use, fingerprint)

    def find_idempotent_job(self, idempotency_key: str | None, fingerprint: str, caller: Caller) -> Job | None:
        """Return the job that the team of ``caller`` submitted with ``idempotency_key``, or None."""
        if idempotency_key is None:
            return None
        key_use = self.records.idempotency_keys.get(_hash_idempotency_key(idempotency_key, caller))
        return None if key_use is None else self._get_existing_job(key_use, fingerprint)

    def check_access(self, caller: Caller, id: str | None, kind: str | None = None) -> None:
        """Raise 404 if ``caller`` is restricted to a team that does not own the record ``id``."""
        if (team := caller.restricted_team) is None or id is None:
            return
        if kind == "dataset":
            self.datasets.check_team(id, team)
        else:
            self.records.check_team(id, team, kind)

    def get_job(self, id: str, kind: JobKind | None = None) -> Job:
        """Return the current state of the job ``id``. Raise 404 if no job of ``kind`` has that id."""
        for job in read_jobs(self, [id]):
            if kind in (None, job.kind):
                return job
        return build_job_model(self, self.records.require_submission(id, kind))

    async def wait_for_job(self, id: str, timeout_seconds: float) -> Job:
        """Return the job ``id`` when it ends, or its current state after ``timeout_seconds``."""
        deadline = time.monotonic() + timeout_seconds
        is_signaled = False
        while True:
            job = await asyncio.to_thread(self.get_job, id)
            remaining_seconds = deadline - time.monotonic()
            if job.has_ended or remaining_seconds <= 0 or self.shutdown_event.is_set():
                return job
            if not is_signaled:
                with suppress(RedisError):
                    is_signaled = await self.queue.wait_for_end(id, remaining_seconds)
                    continue
            await asyncio.sleep(min(remaining_seconds, _POLL_SECONDS))

    def change_labels(self, id: str, changes: LabelChanges, kind: JobKind | None = None) -> Job:
        """Apply ``changes`` to the labels of the job ``id``, and return the updated job."""
        with lock_record(self.store, self.records.require_submission(id, kind).lock_id):
            self.records.update_labels(self.records.require_submission(id, kind), changes)
        logs.audit_log.info("Job changed", extra={"job_id": id, "changes": changes.to_log_fields()})
        return self.get_job(id, kind)

    def cancel_job(self, id: str) -> Job:
        """Cancel the job ``id`` unless it has ended. A worker stops a running job within a second."""
        job = self.records.require_submission(id)
        if self.finish_job(job, JobOutcome(status="canceled", started_at=self.records.get_attempts(id).started_at)):
            logs.audit_log.info("Job canceled", extra={"job_id": id})
            with suppress(RedisError):
                self.queue.remove_job(id, job.kind)
                self.queue.request_sweep(id)
        return self.get_job(id)

    def delete_job(self, id: str, kind: JobKind | None = None, caller: Caller = ANONYMOUS_CALLER) -> None:
        """Delete the job ``id`` and its children. Raise 409 if a pin protects them."""
        with guard_job_deletion(self.records, job := self.records.require_submission(id, kind), caller):
            self.purge_job(job, "Job deleted")

    def delete_dataset(self, id: str, caller: Caller = ANONYMOUS_CALLER) -> None:
        """Delete the dataset ``id``. Raise 409 if a pin protects it."""
        exists = self.datasets.has_dataset(id)
        with guard_dataset_deletion(self.records, id, caller) if exists else nullcontext():
            self.datasets.delete(id)

    def purge_job(self, job: Submission, audit_message: str | None = None) -> None:
        """Delete ``job`` and its children. A tombstone remains while a worker may still write."""
        with suppress_disk_full():
            self.records.tombstones.put(job.id, job)
        if audit_message:
            logs.audit_log.info(audit_message, extra={"job_id": job.id, "kind": job.kind})
        self.records.erase_job(job)
        for child_id in self.records.get_child_index(job.id).list_all():
            if child := self.records.get_submission(child_id):
                self.purge_job(child, "Job deleted")
        with suppress(RedisError):
            self.queue.remove_job(job.id, job.kind)
            self.queue.signal_end(job.id)
            if not (self.queue.is_leased(job.id) or self.has_heartbeat(job.id)):
                self.records.tombstones.delete(job.id)

    def _commit_job(self, job: Submission, fingerprint: str) -> IdempotencyRecord:
        """Commit ``job`` unless another job has its idempotency key. Return the key's effective use."""
        new_use = IdempotencyRecord(job_id=job.id, fingerprint=compute_digest(fingerprint))
        if self.records.pending.get(job.id) is None:
            raise build_stalled_write_problem()
        if job.key and (effective_use := self.submissions.claim_idempotency_key(job.key, new_use)) != new_use:
            return effective_use
        self.submissions.commit_job(job)
        if job.parent:
            self.records.require_submission(job.parent)
        return new_use

    def _enqueue_job(self, job: Submission) -> Job:
        """Enqueue ``job`` if Redis is available, and return it with its queue position."""
        accepted_job = build_job_model(self, job)
        with suppress(RedisError):
            self.queue.enqueue(job.id, job.kind, job.caller)
            accepted_job.queue_position = self.queue.get_positions().get(job.id)
        return accepted_job

    def _get_existing_job(self, key_use: IdempotencyRecord, fingerprint: str) -> Job:
        """Return the job of ``key_use``. Raise 422 if it was submitted with another ``fingerprint``."""
        if key_use.fingerprint != compute_digest(fingerprint):
            detail = "This Idempotency-Key was used for a different request. Choose a new key."
            raise Problem("idempotency_key_reused", detail)
        self.submissions.commit_staged_job(key_use.job_id)
        return self.get_job(key_use.job_id)


def build_stored_labels(labels: Labels, caller: Caller) -> StoredLabels:
    """Return ``labels`` with the team of ``caller`` as the owner."""
    return StoredLabels(name=labels.name, tags=labels.tags, pinned=labels.pinned, team=caller.team)


def _hash_idempotency_key(key: str, caller: Caller) -> str:
    """Hash ``key`` within the team of ``caller``. A header cannot contain the newline separator."""
    return compute_digest(key if caller.team is None else f"{caller.team}\n{key}")


def compute_job_fingerprint(
    kind: JobKind, request: Mapping[str, Any], name: str | None, webhook_url: str | None, parent: str | None
) -> str:
    """Serialize a job's arguments. Stored keys hold a digest of this format, so it must not change."""
    return json.dumps([kind, request, name, webhook_url, parent], sort_keys=True)

"""The records of a job in the store.

    pending/<id>                    written first, removed last: the sweep still has work to do
    deleted/<id>                    tombstone of a deletion that may be incomplete
    heartbeats/<id>                 while a process writes or runs the job
    idempotency/<digest>            the job of an idempotency key
    index/...                       sets of ids: by parent, of pins, and the catalog's indexes
    jobs/<id>/job.json              the job exists if and only if this key exists
    jobs/<id>/labels.json           its team, name, tags and pin
    jobs/<id>/request.json
    jobs/<id>/secrets.json          until the job ends
    jobs/<id>/input/<field>         files uploaded with the request, until the job ends
    jobs/<id>/tries.json            the attempt count
    jobs/<id>/output/<attempt>/...  invisible until end.json references the attempt
    jobs/<id>/end.json              created once, so the first outcome wins
    jobs/<id>/webhook.json

``JobRecords`` holds the state of a job, ``JobSubmissions`` its input and ``JobResults`` its output.
Every step is idempotent, so a process may crash between any two.
"""

from datetime import UTC, datetime
from functools import partial
from typing import Any

from pydantic import BaseModel, Field

from functree_workers.problems import Problem, suppress_damaged_record
from functree_workers.schemas.jobs import EndStatus, JobKind, ProblemInfo
from functree_workers.schemas.labels import LabelChanges, StoredLabels
from functree_workers.store import Index, Store, generate_id, is_id
from functree_workers.store.base import RecordCollection
from functree_workers.store.catalog import Catalog, get_pin_index
from functree_workers.store.datasets import DatasetRepository


def get_utc_now() -> datetime:
    return datetime.now(UTC)


class Submission(BaseModel):
    """The immutable attributes of a job. ``key`` is the digest of its idempotency key.

    ``caller`` is the number of its team, or of an API key without a team, and ``key_name`` is the
    name of its API key. ``name`` is its initial name. ``team_urls`` is its team's allow-list at
    submission, or None for an admin's job. ``input_ids`` are the datasets and surrogates that it
    reads.
    """

    id: str = Field(default_factory=generate_id)
    kind: JobKind
    name: str | None = None
    created_at: datetime = Field(default_factory=get_utc_now)
    parent: str | None = None
    owns_datasets: list[str] = []
    webhook_url: str | None = None
    key: str | None = None
    request_id: str | None = None
    caller: int = 0
    key_name: str | None = None
    team_urls: list[str] | None = None
    input_ids: list[str] = []

    @property
    def lock_id(self) -> str:
        """The id to lock. A job shares the lock of its parent, whose deletion also deletes it."""
        return self.parent or self.id


class IdempotencyRecord(BaseModel):
    """The job and the request fingerprint that an idempotency key is bound to."""

    job_id: str
    fingerprint: str


class JobAttempts(BaseModel):
    """The attempts at a job. ``count`` excludes those that a graceful shutdown interrupted."""

    count: int = 0
    started_at: datetime | None = None


class JobOutcome(BaseModel):
    """How a job ended. ``output`` names the output directory of the successful attempt."""

    status: EndStatus
    error: ProblemInfo | None = None
    summary: dict[str, Any] | None = None
    output: str | None = None
    started_at: datetime | None = None
    finished_at: datetime = Field(default_factory=get_utc_now)


class WebhookState(BaseModel):
    """The delivery state of a webhook. ``due_at`` is None once it is delivered or abandoned."""

    attempts: int = 0
    due_at: datetime | None = Field(default_factory=get_utc_now)


class JobRecords:
    """The state of jobs: their submissions, labels, attempts and outcomes, and the indexes of them."""

    def __init__(self, store: Store):
        self.store = store
        self.catalog = Catalog(store, "jobs")
        self.committed = RecordCollection(store, Submission, "jobs", "/job.json")
        self.pending = RecordCollection(store, Submission, "pending")
        self.tombstones = RecordCollection(store, Submission, "deleted")
        self.idempotency_keys = RecordCollection(store, IdempotencyRecord, "idempotency")
        self.webhooks = RecordCollection(store, WebhookState, "jobs", "/webhook.json")
        self._attempts = RecordCollection(store, JobAttempts, "jobs", "/tries.json")
        self._outcomes = RecordCollection(store, JobOutcome, "jobs", "/end.json")

    def get_submission(self, job_id: str) -> Submission | None:
        return self.committed.get(job_id) if is_id(job_id) else None

    def require_submission(self, job_id: str, kind: JobKind | None = None) -> Submission:
        """Return the submission of ``job_id``. Raise ``not_found`` if it is unknown or not of ``kind``."""
        job = self.get_submission(job_id)
        if job is None or kind not in (None, job.kind):
            raise _build_not_found_problem(job_id, kind)
        return job

    def get_labels(self, job: Submission) -> StoredLabels:
        return self.catalog.get_labels(job.id) or StoredLabels(name=job.name)

    def check_team(self, job_id: str, team: str, kind: str | None = None) -> None:
        """Raise ``not_found`` unless ``job_id`` belongs to ``team``."""
        if (self.catalog.get_labels(job_id) or StoredLabels()).team != team:
            raise _build_not_found_problem(job_id, kind)

    def has_job(self, job_id: str) -> bool:
        return is_id(job_id) and self.store.has_key(self.committed.build_key(job_id))

    def get_attempts(self, job_id: str) -> JobAttempts:
        return self._attempts.get(job_id) or JobAttempts()

    def save_attempts(self, job_id: str, attempts: JobAttempts) -> None:
        self._attempts.put(job_id, attempts)
        self.undo_if_deleted(job_id)

    def get_outcome(self, job_id: str) -> JobOutcome | None:
        return self._outcomes.get(job_id)

    def save_outcome(self, job: Submission, outcome: JobOutcome) -> bool:
        """Store ``outcome``, and return False if ``job`` has already ended or is deleted.

        The status indexes are written first, so that a job that is seen as ended is also listed as
        such.
        """
        indexes = self.catalog.get_record_indexes(self.get_labels(job), job.kind, outcome.status)
        self.catalog.add_to_indexes(job.id, indexes)
        is_created = self._outcomes.create(job.id, outcome)
        self.store.delete(f"jobs/{job.id}/secrets.json")
        is_deleted = self.undo_if_deleted(job.id)
        stored_outcome = outcome if is_created else self.get_outcome(job.id)
        if is_deleted or not stored_outcome or stored_outcome.status != outcome.status:
            self.catalog.remove_from_indexes(job.id, indexes)
        return is_created and not is_deleted

    def update_labels(self, job: Submission, changes: LabelChanges) -> None:
        """Apply ``changes`` to the labels of ``job`` and update its indexes. The caller must hold the job's lock."""
        new_labels = self.catalog.change_labels(job.id, self.get_labels(job), changes, partial(self.get_indexes, job))
        self.reindex_job(job, new_labels)

    def reindex_job(self, job: Submission, labels: StoredLabels | None = None) -> None:
        """Add ``job`` to the indexes of its current state; it may have ended or been deleted meanwhile."""
        self.catalog.add_to_indexes(job.id, indexes := self.get_indexes(job, labels))
        if self.undo_if_deleted(job.id):
            self.catalog.remove_from_indexes(job.id, indexes)

    def get_child_index(self, job_id: str) -> Index:
        return Index(self.store, f"index/children/{job_id}")

    def erase_job(self, job: Submission) -> None:
        """Delete ``job`` and the datasets that it owns, but not its tombstone."""
        if job.key and (record := self.idempotency_keys.get(job.key)) and record.job_id == job.id:
            self.idempotency_keys.delete(job.key)
        self.committed.delete(job.id)
        with suppress_damaged_record():
            self.catalog.remove_from_indexes(job.id, self.get_indexes(job))
        self.store.delete_prefix(f"jobs/{job.id}")
        for dataset_id in job.owns_datasets:
            DatasetRepository(self.store).delete(dataset_id, missing_ok=True)
        self.pending.delete(job.id)

    def undo_if_deleted(self, job_id: str) -> bool:
        """Remove the job's keys and return True if it is deleted.

        Call this after each write that can race with a deletion: either this call sees the
        deletion, or the deletion sees the write.
        """
        if is_deleted := not self.has_job(job_id):
            self.store.delete_prefix(f"jobs/{job_id}")
        return is_deleted

    def get_indexes(self, job: Submission, labels: StoredLabels | None = None) -> set[Index]:
        """Return the indexes that should contain ``job``, with ``labels`` or its stored labels."""
        labels, outcome = labels or self.get_labels(job), self.get_outcome(job.id)
        indexes = self.catalog.get_record_indexes(labels, job.kind)
        indexes |= self.catalog.get_record_indexes(labels, job.kind, outcome.status) if outcome else set()
        if labels.pinned:
            indexes |= {get_pin_index(self.store, input_id) for input_id in job.input_ids + job.owns_datasets}
        return indexes | {self.get_child_index(job.parent)} if job.parent else indexes


def _build_not_found_problem(job_id: str, kind: str | None) -> Problem:
    return Problem("not_found", f"There is no {kind or 'job'} {job_id[:64]!r}.")

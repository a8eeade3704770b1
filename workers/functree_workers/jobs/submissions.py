"""The input of a job, and the two steps that store it: staging and commit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from functree_workers.jobs.records import IdempotencyRecord, JobRecords, Submission
from functree_workers.logs import audit_log
from functree_workers.schemas.labels import StoredLabels


class JobSubmissions:
    """The requests, secrets and input files of jobs. ``records.py`` describes their keys."""

    def __init__(self, records: JobRecords):
        self._records = records
        self._store = records.store

    def stage_job(
        self, job: Submission, request: Mapping[str, Any], secrets: Mapping[str, Any] | None, labels: StoredLabels
    ) -> None:
        """Write the request, secrets and labels of ``job``. It is invisible until ``commit_job``."""
        self._records.pending.put(job.id, job)
        self._store.put_record(f"jobs/{job.id}/request.json", {"values": request})
        if secrets:
            self._store.put_record(f"jobs/{job.id}/secrets.json", {"values": secrets})
        self._records.catalog.save_labels(job.id, labels)
        self._records.catalog.add_to_indexes(job.id, self._records.get_indexes(job))

    def save_input(self, job_id: str, name: str, file: Path) -> None:
        self._store.put(f"jobs/{job_id}/input/{name}", file)

    def claim_idempotency_key(self, key_digest: str, record: IdempotencyRecord) -> IdempotencyRecord:
        """Bind ``key_digest`` to ``record`` unless it is already bound, and return the stored record."""
        self._records.idempotency_keys.create(key_digest, record)
        return self._records.idempotency_keys.get(key_digest) or record

    def commit_job(self, job: Submission) -> None:
        """Make the staged ``job`` visible."""
        self._records.committed.put(job.id, job)
        audit_log.info("Job accepted", extra={"job_id": job.id, "kind": job.kind, "key": job.key_name})

    def commit_staged_job(self, job_id: str) -> None:
        """Commit a staged job that holds its idempotency key, in case its submitter crashed before doing so."""
        records = self._records
        if (job := records.pending.get(job_id)) and not records.has_job(job_id) and not records.tombstones.get(job_id):
            self.commit_job(job)

    def get_request(self, job_id: str) -> dict[str, Any]:
        return self._read_values(f"jobs/{job_id}/request.json")

    def get_secrets(self, job_id: str) -> dict[str, Any]:
        return self._read_values(f"jobs/{job_id}/secrets.json")

    def get_inputs(self, job_id: str) -> dict[str, bytes]:
        """Return the content of the files uploaded with the job, by field name."""
        prefix = f"jobs/{job_id}/input"
        return {name: self._store.get(f"{prefix}/{name}") or b"" for name in self._store.list_keys(prefix)}

    def _read_values(self, key: str) -> dict[str, Any]:
        return dict((self._store.get_record(key) or {}).get("values", {}))

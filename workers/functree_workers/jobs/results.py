"""The output of jobs, which requires only the store."""

import json
from collections.abc import Callable, Mapping
from typing import Any

from functree.backend.tables import check_format
from functree_workers.jobs.context import TaskResult
from functree_workers.jobs.records import JobOutcome, JobRecords, Submission
from functree_workers.jobs.submissions import JobSubmissions
from functree_workers.problems import Problem
from functree_workers.schemas.jobs import JobKind
from functree_workers.schemas.labels import StoredLabels
from functree_workers.store import Store, generate_id
from functree_workers.store.base import encode_record
from functree_workers.store.datasets import DatasetRepository

RESULT_FILE_NAME = "result.json"
_CURRENT_FORMAT_PREFIX = encode_record({}).replace(b"}", b",")


class JobResults:
    """The output files of jobs. ``records.py`` describes their keys."""

    def __init__(self, store: Store):
        self._store = store
        self._records = JobRecords(store)

    def has_job(self, job_id: str) -> bool:
        return self._records.has_job(job_id)

    def get_request(self, job_id: str) -> dict[str, Any]:
        return JobSubmissions(self._records).get_request(self._records.require_submission(job_id).id)

    def read_result(self, job_id: str, kind: JobKind | None = None) -> bytes:
        """Return the job's result as JSON bytes, after checking its format version."""
        data = self.get_file_reader(job_id, kind)(RESULT_FILE_NAME)
        # Parsing a large result would block the API.
        if not data.startswith(_CURRENT_FORMAT_PREFIX):
            check_format(json.loads(data))
        return data

    def get_file_reader(self, job_id: str, kind: JobKind | None = None) -> Callable[[str], bytes]:
        """Return a function that reads an output file of the job by name.

        Raise a ``Problem`` if the job is unknown, is not of ``kind`` or has not succeeded.
        """
        job = self._records.require_submission(job_id, kind)
        outcome = self._records.get_outcome(job_id)
        if outcome is None or outcome.status != "succeeded":
            self._records.require_submission(job_id, kind)
            raise _build_no_result_problem(f"The {job.kind} {job_id}", outcome)

        def read_file(file_name: str) -> bytes:
            if (data := self.read_output_file(job_id, outcome, file_name)) is None:
                self._records.require_submission(job_id, kind)
                raise Problem("damaged_record", f"The store has lost {file_name} of job {job_id}.")
            return data

        return read_file

    def read_output_file(self, job_id: str, outcome: JobOutcome, file_name: str) -> bytes | None:
        return self._store.get(f"jobs/{job_id}/output/{outcome.output}/{file_name}")

    def save_output(self, job: Submission, task_result: TaskResult) -> str:
        """Write ``task_result`` under a new output id, and return that id for the ``JobOutcome``."""
        output_id, owner_labels = generate_id(), StoredLabels(team=self._records.get_labels(job).team)
        prefix, datasets = f"jobs/{job.id}/output/{output_id}", DatasetRepository(self._store)
        try:
            for file_name, data in task_result.files.items():
                self._store.put(f"{prefix}/{file_name}", data)
            for dataset_id, parquet_file in task_result.datasets.items():
                datasets.add_file(parquet_file, dataset_id, owner_labels)
                # The job may have been deleted before the dataset existed.
                if not self.has_job(job.id):
                    datasets.delete(dataset_id, missing_ok=True)
            self._store.put_record(f"{prefix}/{RESULT_FILE_NAME}", task_result.result)
        except Problem:
            self._store.delete_prefix(prefix)
            raise
        return output_id

    def add_output(self, job_id: str, files: Mapping[str, bytes]) -> None:
        """Add ``files`` to the output of an ended job. Concurrent writers must write identical content."""
        if outcome := self._records.get_outcome(job_id):
            for file_name, data in files.items():
                self._store.put(f"jobs/{job_id}/output/{outcome.output}/{file_name}", data)
            self._records.undo_if_deleted(job_id)

    def delete_temporary_files(self, job_id: str, outcome: JobOutcome) -> None:
        """Delete the secrets and inputs of an ended job, and the output of its other attempts."""
        self._store.delete_prefix(f"jobs/{job_id}/input")
        self._store.delete(f"jobs/{job_id}/secrets.json")
        for output_id in set(self._store.list_subdirectories(f"jobs/{job_id}/output")) - {outcome.output}:
            self._store.delete_prefix(f"jobs/{job_id}/output/{output_id}")


def _build_no_result_problem(job_description: str, outcome: JobOutcome | None) -> Problem:
    """Return the error for a job without a result: unfinished, failed or canceled."""
    if outcome is None:
        detail = f"{job_description} has not finished. Wait for its job with the header 'Prefer: wait=60'."
        return Problem("not_finished", detail, retry_after=1)
    if outcome.error:
        return Problem("job_failed", f"{job_description} failed: {outcome.error.detail}")
    return Problem("job_canceled", f"{job_description} was canceled, so it has no result.")

"""The check that a deletion neither removes nor breaks a pinned job or dataset."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from functree_service.jobs.callers import Caller
from functree_workers.jobs.records import JobRecords, Submission
from functree_workers.problems import Problem, suppress_damaged_record
from functree_workers.schemas.labels import StoredLabels
from functree_workers.store.catalog import Catalog, get_pin_index
from functree_workers.store.heartbeats import lock_record


@contextmanager
def guard_job_deletion(records: JobRecords, job: Submission, caller: Caller) -> Iterator[None]:
    """Raise 409 if a pin protects the job, its children or their datasets. Else hold the locks."""
    with ExitStack() as locks:
        locks.enter_context(lock_record(records.store, job.lock_id))
        children = map(records.get_submission, records.get_child_index(job.id).list_all())
        deleted_ids = []
        for member in [job, *filter(None, children)]:
            deleted_ids += [member.id, *member.owns_datasets]
            for dataset_id in member.owns_datasets:
                locks.enter_context(lock_record(records.store, dataset_id))
        _check_pins(records, deleted_ids, caller)
        yield


@contextmanager
def guard_dataset_deletion(records: JobRecords, id: str, caller: Caller) -> Iterator[None]:
    """Raise 409 if a pin protects the dataset. Else hold its lock."""
    with lock_record(records.store, id):
        _check_pins(records, [id], caller)
        yield


def find_pins(records: JobRecords, id: str) -> Iterator[tuple[str, StoredLabels]]:
    """Yield the id and labels of each pinned record that is, or depends on, the record ``id``."""
    for candidate_id in [id, *get_pin_index(records.store, id).list_all()]:
        with suppress_damaged_record():
            job = records.get_submission(candidate_id)
            labels = Catalog(records.store, "jobs" if job else "datasets").get_labels(candidate_id)
            if labels and labels.pinned and (job is None or _depends_on(records, job, id)):
                yield candidate_id, labels


def _depends_on(records: JobRecords, job: Submission, id: str) -> bool:
    """A finished job has a copy of what it needs from its inputs, but not of its output dataset."""
    is_output = id in job.owns_datasets and job.kind != "surrogate"
    return id == job.id or is_output or records.get_outcome(job.id) is None


def _check_pins(records: JobRecords, deleted_ids: list[str], caller: Caller) -> None:
    """``deleted_ids[0]`` is the record that the request names."""
    for id in deleted_ids:
        for pinned_id, labels in find_pins(records, id):
            if pinned_id == deleted_ids[0]:
                detail = f"{pinned_id} is pinned."
            else:
                is_visible = caller.restricted_team in (None, labels.team)
                name = pinned_id if is_visible else "a record of an admin"
                detail = f"Deleting {deleted_ids[0]} would remove or break {name}, which is pinned."
            raise Problem("pinned", f'{detail} Unpin it first: PATCH {{"pinned": false}}.')

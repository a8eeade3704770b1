"""Job listing, and the index backfill for jobs that earlier releases stored."""

from dataclasses import replace
from typing import get_args

from functree_service.jobs.schemas import Job, Page
from functree_service.jobs.status import read_jobs
from functree_workers.jobs.lifecycle import JobLifecycle
from functree_workers.jobs.records import JobRecords
from functree_workers.problems import suppress_damaged_record
from functree_workers.schemas.jobs import EndStatus
from functree_workers.store.catalog import IdSource, ListFilter, read_page

_BACKFILL_PROGRESS_KEY = "indexed.json"
_BACKFILL_BATCH_SIZE = 200
_INDEX_VERSION = 2
"""Increment this after adding an index, so that existing jobs are indexed again."""


def list_jobs(jobs: JobLifecycle, job_filter: ListFilter, cursor: str | None, limit: int) -> Page[Job]:
    """Return up to ``limit`` jobs that match ``job_filter``, starting after ``cursor``.

    Until the backfill is complete, a status filter is correct but reads more records.
    """
    records, is_terminal_status = jobs.records, job_filter.status in get_args(EndStatus)
    use_status_index = is_terminal_status and (job_filter.team is not None or _get_backfill_cursor(records) is None)
    indexes = records.catalog.get_filter_indexes(job_filter if use_status_index else replace(job_filter, status=None))
    sources: list[IdSource] = [index.list_after for index in indexes]
    if job_filter.status and not is_terminal_status:
        ids = records.pending.list_ids()[::-1]
        sources.append(lambda after, max_count: [id for id in ids if not after or id < after][:max_count])

    def read_matching_jobs(ids: list[str]) -> list[Job]:
        return list(filter(job_filter.matches_item, read_jobs(jobs, ids)))

    items, next_cursor = read_page(sources, read_matching_jobs, cursor, limit)
    return Page[Job](items=items, next=next_cursor)


def backfill_index_batch(records: JobRecords) -> bool:
    """Index the next batch of jobs, newest first. Return False if the backfill was complete."""
    if (cursor := _get_backfill_cursor(records)) is None:
        return False
    ids = records.catalog.full_index.list_after(cursor, _BACKFILL_BATCH_SIZE)
    for id in ids:
        with suppress_damaged_record():
            if job := records.get_submission(id):
                records.reindex_job(job)
    cursor = ids[-1] if len(ids) == _BACKFILL_BATCH_SIZE else None
    records.store.put_record(_BACKFILL_PROGRESS_KEY, {"after": cursor, "index_version": _INDEX_VERSION})
    return True


def _get_backfill_cursor(records: JobRecords) -> str | None:
    """Return the last indexed job id, "" before the backfill starts, or None once it is
    complete.
    """
    progress = records.store.get_record(_BACKFILL_PROGRESS_KEY) or {}
    return progress["after"] if progress.get("index_version") == _INDEX_VERSION else ""

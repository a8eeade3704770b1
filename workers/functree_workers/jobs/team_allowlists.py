"""The teams' allow-lists, for processes that do not have the keys file.

A job records its team's list when it is accepted. The API saves all lists to the store whenever the
file changes, so that a change also applies to queued jobs and pending webhooks.
"""

from datetime import datetime

from pydantic import BaseModel, Field

from functree_workers.jobs.records import JobRecords, Submission, get_utc_now
from functree_workers.store import Store

_STORE_KEY = "allowlists.json"


class TeamAllowlists(BaseModel):
    team_urls: dict[str, list[str]]
    loaded_at: datetime = Field(default_factory=get_utc_now)


def save_allowlists(store: Store, allowlists: TeamAllowlists) -> None:
    store.put_record(_STORE_KEY, allowlists.model_dump())


def get_team_urls(records: JobRecords, job: Submission) -> list[str] | None:
    """Return the latest allow-list of the job's team, or None if an admin submitted the job."""
    if job.team_urls is not None and (record := records.store.get_record(_STORE_KEY)):
        allowlists = TeamAllowlists.model_validate(record)
        if allowlists.loaded_at > job.created_at:
            return allowlists.team_urls.get(records.get_labels(job).team or "", [])
    return job.team_urls

"""The API models of a job and of a page of results."""

from datetime import datetime
from typing import Any, Literal

from pydantic import Field

from functree.schemas.base import ReplyModel
from functree_workers.schemas.jobs import EndStatus, JobKind, JobProgress, ProblemInfo
from functree_workers.schemas.labels import StoredLabels

JobStatus = Literal["queued", "running", EndStatus]


class JobLinks(ReplyModel):
    self: str
    result: str


class _Job(ReplyModel):
    id: str
    kind: JobKind
    status: JobStatus
    progress: JobProgress
    error: ProblemInfo | None = Field(description="The cause, if the job failed.")
    summary: dict[str, Any] | None = Field(description="A summary of the result, if the job succeeded.")
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    links: JobLinks
    queue_position: int | None = Field(
        None, description="The position of a queued job; 1 starts next. Other teams' jobs may overtake it."
    )
    passed: bool | None = Field(None, description="The verdict of a comparison or a drift.")


class Job(StoredLabels, _Job):
    """An accepted job. It ends as succeeded, failed with a reason, or canceled."""

    @property
    def has_ended(self) -> bool:
        return self.finished_at is not None


class Page[Item](ReplyModel):
    """One page of a list, newest first."""

    items: list[Item]
    next: str | None = Field(None, description="The `cursor` of the next page, if there is one.")

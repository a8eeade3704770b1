"""Models of query strings."""

from pydantic import Field

from functree.backend.tables import TableFormat
from functree.schemas.base import RequestModel
from functree.schemas.labels import MAX_TAGS, Name, parse_tags
from functree.schemas.read_options import ReadOptions
from functree_service.jobs.callers import Caller
from functree_service.jobs.schemas import JobStatus
from functree_workers.problems import Problem
from functree_workers.schemas.jobs import JobKind
from functree_workers.store.catalog import ListFilter


class PageQuery(RequestModel):
    cursor: str | None = Field(None, description="The `next` of the previous page.")
    limit: int = Field(50, ge=1, le=1000, description="The maximum number of items on a page.")
    name: str | None = Field(None, max_length=200, description="Only those with this name.")
    tag: list[str] = Field([], max_length=MAX_TAGS, description="Only those with this KEY:VALUE.")
    team: str | None = Field(None, max_length=100, description="For an admin: only this team's.")

    @property
    def estimated_seconds(self) -> float:
        """The estimated CPU time to read the page."""
        return 0.0003 * self.limit

    def build_filter(self, caller: Caller) -> ListFilter:
        """Return the catalog filter for ``caller``. Only an admin may filter by another team."""
        if caller.restricted_team and self.team not in (None, caller.team):
            raise Problem("forbidden", "team: Only an admin key may list another team's records.")
        return ListFilter(name=self.name, tags=parse_tags(self.tag), team=caller.restricted_team or self.team)


class JobPageQuery(PageQuery):
    status: JobStatus | None = Field(None, description="Only those with this status.")


class UploadQuery(ReadOptions):
    name: Name | None = Field(None, description="A label by which lists can be filtered.")
    tag: list[str] = Field([], description="One of its tags, as KEY:VALUE.")
    pinned: bool = Field(False, description="Protect it from retention and deletion.")


class DownloadQuery(RequestModel):
    format: TableFormat = Field("json", description="Parquet keeps types exactly.")


class JobsQuery(JobPageQuery):
    kind: JobKind | None = Field(None, description="Only jobs of this kind.")

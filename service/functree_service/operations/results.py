"""Operations that read jobs and their stored results."""

from dataclasses import replace

from functree.backend.analyses import export_analysis
from functree.backend.rendering import render_page
from functree.schemas.reports import Report
from functree_service.compute.messages import Content
from functree_service.jobs import listing
from functree_service.jobs.schemas import Job, Page
from functree_service.operations.content import build_content
from functree_service.operations.workspace import Workspace
from functree_service.schemas.parameters import JobPageQuery
from functree_workers.schemas.jobs import JobKind
from functree_workers.tasks.queries import QUERY_TYPES_BY_JOB_KIND
from functree_workers.tasks.stored_models import StoredScorer


def list_job_page(workspace: Workspace, kind: JobKind | None, query: JobPageQuery) -> Page[Job]:
    """Return the page of the caller's jobs of ``kind`` that ``query`` selects."""
    job_filter = replace(query.build_filter(workspace.caller), kind=kind, status=query.status)
    return listing.list_jobs(workspace.jobs, job_filter, query.cursor, query.limit)


def get_full_report(workspace: Workspace, id: str) -> Report:
    """Return the report of the surrogate ``id``, fitting its summary tree if necessary."""
    return workspace.surrogates.get(id).full_report


def export_surrogate(workspace: Workspace, id: str) -> Content:
    return Content(export_analysis(workspace.surrogates.get(id)))


def render_job_page(workspace: Workspace, id: str, kind: JobKind) -> Content:
    """Render the result of the job ``id`` as an HTML page."""
    if kind in workspace.result_caches:
        result = workspace.result_caches[kind].get(id)
        # A page is cached and shared, so it must not depend on a live model or on an allow-list.
        if kind == "surrogate" and isinstance(result.scorer, StoredScorer) and result.scorer.is_live:
            result = result.surrogate
    else:
        reply_type = QUERY_TYPES_BY_JOB_KIND[kind].get_reply_type()
        result = reply_type.model_validate_json(workspace.jobs.results.read_result(id, kind))
    return build_content(render_page(result).encode(), "html")

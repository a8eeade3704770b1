"""Routes for jobs of every kind, and for each kind whose result has an HTML page."""

from functools import reduce
from operator import or_
from typing import Annotated, Any, get_args

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import HTMLResponse

from functree.backend import ROUTES, load_query_class
from functree.schemas.comparisons import ComparisonResult
from functree.schemas.reports import Report
from functree_service.api.access import get_caller
from functree_service.api.dispatch import DispatcherDependency
from functree_service.api.job_headers import JobWaiterDependency
from functree_service.api.responses import build_json_response
from functree_service.api.services import ServicesDependency
from functree_service.api.strict_route import Id, create_router
from functree_service.jobs.schemas import Job, Page
from functree_service.operations.results import list_job_page
from functree_service.schemas.parameters import JobPageQuery, JobsQuery
from functree_workers.schemas.jobs import JobKind
from functree_workers.schemas.labels import LabelChanges
from functree_workers.tasks.queries import QUERY_TYPES_BY_JOB_KIND

router = create_router("Jobs", "/v1")
results_router = create_router("Results with a page", "/v1")

_QUERY_CLASSES = map(load_query_class, ROUTES)
_JOB_REPLY_MODELS = [query_class.get_reply_type() for query_class in _QUERY_CLASSES if query_class.job_kind]
JobResult = reduce(or_, [Report, *_JOB_REPLY_MODELS, ComparisonResult])


def _add_job_routes(router: APIRouter, kind: JobKind | None, query_model: type[JobPageQuery]) -> None:
    """Register the list, read, change and delete routes for jobs of ``kind``, or of every kind if it is None."""
    name = kind or "job"

    async def list_jobs(query: Any, dispatcher: DispatcherDependency) -> Response:
        """List the jobs, newest first."""
        arguments = getattr(query, "kind", kind), query
        return await dispatcher.run_operation(list_job_page, *arguments, estimated_seconds=query.estimated_seconds)

    list_jobs.__annotations__["query"] = Annotated[query_model, Query()]
    router.get(f"/{name}s", name=f"list_{name}s", response_model=Page[Job])(list_jobs)

    @router.get(f"/{name}s/{{id}}", name=f"read_{name}", response_model=Job)
    async def read_job(id: Id, job_waiter: JobWaiterDependency) -> Response:
        """Return the job's status and progress, and its summary once it has succeeded."""
        return await job_waiter.respond_with_job(id, kind)

    @router.patch(f"/{name}s/{{id}}", name=f"change_{name}")
    def change_labels(id: Id, changes: LabelChanges, services: ServicesDependency) -> Job:
        """Rename, tag or pin the job."""
        return services.jobs.change_labels(id, changes, kind)

    @router.delete(f"/{name}s/{{id}}", name=f"delete_{name}", status_code=204)
    def delete_job(id: Id, request: Request, services: ServicesDependency) -> None:
        """Delete the job, its result, its rows and the jobs derived from it. A running job is stopped."""
        services.jobs.delete_job(id, kind, get_caller(request.scope))


def _add_result_routes(kind: JobKind) -> None:
    """Register the routes of a job ``kind`` whose result has an HTML page."""
    _add_job_routes(results_router, kind, JobPageQuery)
    name = "read_report_page" if kind == "surrogate" else f"read_{kind}_page"

    @results_router.get(f"/{kind}s/{{id}}/report.html", name=name, response_class=HTMLResponse)
    async def read_page(id: Id, dispatcher: DispatcherDependency) -> Response:
        """Return the result as a self-contained HTML page."""
        return await dispatcher.render_page(id, kind)


_add_job_routes(router, None, JobsQuery)
_add_result_routes("surrogate")
_add_result_routes("comparison")
for _kind in get_args(JobKind):
    if _kind in QUERY_TYPES_BY_JOB_KIND and QUERY_TYPES_BY_JOB_KIND[_kind].has_page:
        _add_result_routes(_kind)


@router.get("/jobs/{id}/result", response_model=JobResult)
def read_result(id: Id, services: ServicesDependency) -> Response:
    """Return a job's result, or 409 unless the job has succeeded."""
    return build_json_response(services.jobs.results.read_result(id))


@router.post("/jobs/{id}/cancel")
def cancel_job(id: Id, services: ServicesDependency) -> Job:
    """Cancel a queued or running job."""
    return services.jobs.cancel_job(id)

"""Routes that create a surrogate and return its stored artifacts."""

from typing import Annotated

from anyio.to_thread import run_sync
from fastapi import Query, Response

from functree.backend.analyses import Export
from functree.schemas.measurement import MeasuringRequest
from functree.schemas.read_options import ReadOptions
from functree.schemas.reports import Report
from functree_service.api.dispatch import DispatcherDependency
from functree_service.api.job_headers import JOB_ROUTE_OPTIONS, SubmitterDependency
from functree_service.api.openapi import build_table_body_schema
from functree_service.api.responses import build_json_response
from functree_service.api.routes.datasets import estimate_probe_seconds
from functree_service.api.strict_route import Id, create_router
from functree_service.operations.datasets import generate_measuring_probes
from functree_service.operations.results import export_surrogate, get_full_report
from functree_service.operations.submissions import submit_surrogate
from functree_workers.schemas.datasets import DatasetInfo
from functree_workers.schemas.requests import SurrogateRequest

router = create_router("Surrogates", "/v1/surrogates")


@router.post("", **JOB_ROUTE_OPTIONS, openapi_extra=build_table_body_schema(SurrogateRequest))
async def create_surrogate(
    query: Annotated[ReadOptions, Query()], dispatcher: DispatcherDependency, submitter: SubmitterDependency
) -> Response:
    """Fit a function tree, search its effects and store the report. The id is the job's id."""
    response = await dispatcher.run_upload_operation(
        submit_surrogate, query, submitter.idempotency_key, seconds_per_mb=0.2
    )
    return await submitter.build_response(response)


@router.post("/{id}/probes", status_code=201, response_model=DatasetInfo)
async def create_measuring_probes(id: Id, request: MeasuringRequest, dispatcher: DispatcherDependency) -> Response:
    """Create additional rows to score, chosen to measure this surrogate's effects on the model."""
    seconds = estimate_probe_seconds(request.rows)
    return await dispatcher.run_operation(generate_measuring_probes, id, request, estimated_seconds=seconds)


@router.get("/{id}/report", response_model=Report)
async def read_report(id: Id, dispatcher: DispatcherDependency) -> Response:
    """Return fidelity, effects and warnings. A summary tree that the job skipped is fitted first."""
    jobs = dispatcher.services.jobs
    stored_report = await run_sync(jobs.results.read_result, id, "surrogate")
    summary = getattr(await run_sync(jobs.records.get_outcome, id), "summary", None) or {}
    if summary.get("source") != "model" or any(output["fidelity"]["rows"] for output in summary["outputs"]):
        return build_json_response(stored_report)
    return await dispatcher.run_operation(get_full_report, id, estimated_seconds=1.0)


@router.get("/{id}/export", response_model=Export)
async def read_export(id: Id, dispatcher: DispatcherDependency) -> Response:
    """Return the report with the `tree` and its `reference` rows: a file for `functree compare`."""
    return await dispatcher.run_operation(export_surrogate, id, estimated_seconds=0.3)

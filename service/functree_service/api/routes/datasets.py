"""Routes for stored datasets and for the probes generated from them."""

from typing import Annotated, Any

from fastapi import Query, Request, Response

from functree.backend.tables import MEDIA_TYPES
from functree.schemas.requests import ProbesRequest
from functree_service.api.access import get_caller
from functree_service.api.dispatch import DispatcherDependency
from functree_service.api.openapi import build_table_body_schema
from functree_service.api.services import ServicesDependency
from functree_service.api.strict_route import Id, create_router
from functree_service.jobs.schemas import Page
from functree_service.operations.datasets import (
    export_rows,
    generate_probes,
    get_dataset_info,
    list_dataset_page,
    store_dataset,
)
from functree_service.schemas.bodies import RowsBody
from functree_service.schemas.parameters import DownloadQuery, PageQuery, UploadQuery
from functree_workers.schemas.datasets import DatasetInfo
from functree_workers.schemas.labels import LabelChanges

router = create_router("Datasets", "/v1/datasets")

_UPLOAD_BODY_SCHEMA = build_table_body_schema(RowsBody, allow_raw_file=True, json_field="data")
_ROWS_CONTENT: dict[str, Any] = {media_type.partition(";")[0]: {} for media_type in MEDIA_TYPES.values()}


@router.post("", status_code=201, response_model=DatasetInfo, openapi_extra=_UPLOAD_BODY_SCHEMA)
async def create_dataset(query: Annotated[UploadQuery, Query()], dispatcher: DispatcherDependency) -> Response:
    """Store a table from the request body, the form part `data`, or the location in `data_uri`."""
    return await dispatcher.run_upload_operation(store_dataset, query, seconds_per_mb=0.1)


@router.get("", response_model=Page[DatasetInfo])
async def list_datasets(query: Annotated[PageQuery, Query()], dispatcher: DispatcherDependency) -> Response:
    """List datasets, newest first."""
    return await dispatcher.run_operation(list_dataset_page, query, estimated_seconds=query.estimated_seconds)


@router.get("/{id}", response_model=DatasetInfo)
async def read_dataset(id: Id, dispatcher: DispatcherDependency) -> Response:
    """Return a dataset's size, its columns and the read options that were inferred."""
    return await dispatcher.run_operation(get_dataset_info, id, estimated_seconds=0.001)


@router.patch("/{id}")
def change_dataset(id: Id, changes: LabelChanges, services: ServicesDependency) -> DatasetInfo:
    """Rename, tag or pin a dataset."""
    return services.jobs.datasets.update_labels(id, changes)


@router.delete("/{id}", status_code=204)
def delete_dataset(id: Id, request: Request, services: ServicesDependency) -> None:
    """Delete a dataset. Surrogates that were fitted to it keep working."""
    services.jobs.delete_dataset(id, get_caller(request.scope))


@router.get("/{id}/rows", responses={200: {"content": _ROWS_CONTENT}})
async def download_rows(id: Id, query: Annotated[DownloadQuery, Query()], dispatcher: DispatcherDependency) -> Response:
    """Download the stored rows. CSV is escaped against spreadsheet formulas, except for probes."""
    return await dispatcher.run_operation(export_rows, id, query.format, estimated_seconds=0.5)


@router.post("/{id}/probes", status_code=201, response_model=DatasetInfo)
async def create_probes(id: Id, request: ProbesRequest, dispatcher: DispatcherDependency) -> Response:
    """Create a dataset of real and spliced rows. Score it, then post the predictions with its id."""
    seconds = estimate_probe_seconds(request.rows)
    return await dispatcher.run_operation(generate_probes, id, request, estimated_seconds=seconds)


def estimate_probe_seconds(row_count: int | None) -> float:
    """Estimate the CPU seconds to generate ``row_count`` probes, or the default number if None."""
    return 0.1 + 3e-6 * (row_count or 100_000)

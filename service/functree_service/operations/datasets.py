"""Operations that store, list and export datasets, including probes."""

from functree.backend.analyses import build_dataset_probes
from functree.backend.tables import MEDIA_TYPES, Table, TableFormat, write_chunks
from functree.schemas.base import validate_fields
from functree.schemas.labels import Labels, parse_tags
from functree.schemas.measurement import MeasuringRequest
from functree.schemas.requests import ProbesRequest
from functree_service.compute.messages import Content
from functree_service.jobs.manager import build_stored_labels
from functree_service.jobs.schemas import Page
from functree_service.operations.table_requests import ParsedRequest, is_rows_body
from functree_service.operations.uploads import parse_upload
from functree_service.operations.workspace import Workspace
from functree_service.schemas.bodies import Body, RowsBody
from functree_service.schemas.parameters import PageQuery, UploadQuery
from functree_workers.schemas.datasets import DatasetInfo
from functree_workers.tasks.surrogates import build_measuring_probes


def store_dataset(workspace: Workspace, body: Body, query: UploadQuery) -> Content:
    """Parse the table in ``body`` and store it with the labels from ``query`` and ``body``."""
    upload, fields = parse_upload(body, workspace.scratch_directory), query.model_dump(exclude_defaults=True)
    fields |= {"tags": parse_tags(fields.pop("tag"))} if query.tag else {}
    is_table = not is_rows_body(upload, workspace.limits)
    parsed = ParsedRequest.parse(workspace, upload, RowsBody, fields, body_is_table=is_table)
    labels = validate_fields(Labels, parsed.fields)
    return _store_table(workspace, parsed.require_source("data").read(), labels)


def list_dataset_page(workspace: Workspace, query: PageQuery) -> Page[DatasetInfo]:
    """Return the page of the caller's datasets that ``query`` selects."""
    items, next_cursor = workspace.datasets.list_page(query.build_filter(workspace.caller), query.cursor, query.limit)
    return Page[DatasetInfo](items=items, next=next_cursor)


def get_dataset_info(workspace: Workspace, id: str) -> DatasetInfo:
    return workspace.datasets.get_info(id)


def export_rows(workspace: Workspace, id: str, format: TableFormat) -> Content:
    """Serialize the dataset ``id`` in ``format`` as a chunked attachment."""
    table = workspace.datasets.load_table(id)
    chunks = write_chunks(table.frame, format, spreadsheet_safe=table.splices is None)
    headers = {"Content-Disposition": f'attachment; filename="{id}.{format}"'}
    return Content(chunks, MEDIA_TYPES[format], headers=headers)


def generate_probes(workspace: Workspace, id: str, request: ProbesRequest) -> Content:
    """Generate probes from the dataset ``id`` and store them as a new dataset."""
    probes = build_dataset_probes(workspace.datasets.load_table(id), request, workspace.limits)
    return _store_table(workspace, probes, Labels())


def generate_measuring_probes(workspace: Workspace, id: str, request: MeasuringRequest) -> Content:
    """Generate and store probes that measure the effects of the surrogate ``id``."""
    return _store_table(
        workspace, build_measuring_probes(workspace.jobs.store, id, request, workspace.limits), Labels()
    )


def _store_table(workspace: Workspace, table: Table, labels: Labels) -> Content:
    """Store ``table`` as a dataset with ``labels``, and return the 201 response content."""
    workspace.begin_writing()
    dataset = workspace.datasets.add_table(table, labels=build_stored_labels(labels, workspace.caller))
    headers = {"Location": f"/v1/datasets/{dataset.id}"}
    return Content(dataset.model_dump_json().encode(), status=201, headers=headers)

"""Operations that validate a request as far as possible and then enqueue its job."""

from pathlib import Path
from typing import Any

from functree import InputError
from functree.backend.analyses import Analysis, check_build_inputs
from functree.backend.queries import check_query
from functree.backend.tables import Limits, parse_json, read_prediction_fields
from functree.schemas.base import validate_fields
from functree.schemas.labels import Labels
from functree.schemas.read_options import ReadOptions
from functree_common.fields import Json
from functree_common.files import list_directory_files, write_zip
from functree_common.s3 import download_path
from functree_service.jobs.manager import compute_job_fingerprint
from functree_service.jobs.schemas import Job
from functree_service.operations.table_requests import ParsedRequest, resolve_reference
from functree_service.operations.uploads import UploadedFile, parse_upload
from functree_service.operations.workspace import Workspace
from functree_service.schemas.bodies import Body, build_body_model
from functree_service.schemas.fields import add_error_context
from functree_workers.outbound.live_models import check_endpoint
from functree_workers.problems import Problem
from functree_workers.schemas.jobs import JobKind
from functree_workers.schemas.requests import SurrogateRequest
from functree_workers.store import generate_id
from functree_workers.tasks.queries import (
    QUERY_TYPES_BY_JOB_KIND,
    TABLE_ID_FIELD,
    get_dataset_id_field,
    get_stored_sources,
    load_pair,
    write_input_tables,
)
from functree_workers.tasks.surrogates import load_parent_surrogate


def submit_surrogate(workspace: Workspace, body: Body, read_options: ReadOptions, idempotency_key: str | None) -> Job:
    """Validate the surrogate request in ``body`` and enqueue its job.

    A repeated ``idempotency_key`` returns the existing job.
    """
    options = read_options.model_dump(exclude_defaults=True)
    parsed = ParsedRequest.parse(workspace, parse_upload(body, workspace.scratch_directory), SurrogateRequest, options)
    fingerprint = parsed.compute_fingerprint()
    if existing_job := workspace.jobs.find_idempotent_job(idempotency_key, fingerprint, workspace.caller):
        return _drop_summary(existing_job)
    request = _validate_surrogate_request(parsed)
    if request.model:
        headers = request.model.get_secret_headers()
        check_endpoint(request.model, headers=headers, allowlist=workspace.settings.allowed_urls)
    workspace.jobs.check_access(workspace.caller, stored_dataset_id := request.dataset_id, "dataset")
    model_path = _resolve_model_path(workspace, parsed, request)
    preprocessor_paths = [file.get_path() for file in parsed.upload.preprocessor_files]
    if stored_dataset_id is None:
        table = parsed.require_source("data").read()
    else:
        table = workspace.datasets.load_table(stored_dataset_id)
    if predictions_file := parsed.upload.files.get("predictions"):
        prediction_fields = _parse_predictions(predictions_file, table.frame.height, workspace.limits)
        request = validate_fields(SurrogateRequest, prediction_fields | _get_request_fields(parsed))
    if table.splices:
        workspace.jobs.check_access(workspace.caller, table.splices.surrogate_id, "surrogate")
    parent = load_parent_surrogate(workspace.jobs.store, table)
    check_build_inputs(
        table,
        request,
        model_path,
        preprocessor=preprocessor_paths,
        has_scorer=request.model is not None,
        limits=workspace.limits,
        parent=parent,
        scratch_directory=model_path and model_path.parent,
    )
    dataset_id = stored_dataset_id or generate_id()
    measured_surrogate_id = table.splices and table.splices.surrogate_id
    workspace.begin_writing()
    job = workspace.jobs.submit(
        "surrogate",
        request.to_job_request(dataset_id),
        labels=request,
        secrets=request.get_secrets(),
        webhook_url=request.webhook_url,
        idempotency_key=idempotency_key,
        fingerprint=fingerprint,
        tables=None if stored_dataset_id else {dataset_id: table},
        inputs=dict(zip(request.list_input_files(), [model_path, *preprocessor_paths], strict=True))
        if model_path
        else None,
        input_ids=[dataset_id, measured_surrogate_id] if measured_surrogate_id else [dataset_id],
        caller=workspace.caller,
    )
    return _drop_summary(job)


def submit_query(
    workspace: Workspace, body: Body, kind: JobKind, id: str | None, query_parameters: Json, idempotency_key: str | None
) -> Job:
    """Validate the query in ``body`` and enqueue a job of ``kind`` on the surrogate ``id``.

    A repeated ``idempotency_key`` returns the existing job without checking the records that the
    request references, because they may have been deleted.
    """
    body_model = build_body_model(QUERY_TYPES_BY_JOB_KIND[kind])
    parsed = ParsedRequest.parse(
        workspace, parse_upload(body, workspace.scratch_directory), body_model, query_parameters
    )
    parsed.check_read_options()
    request = validate_fields(body_model, parsed.fields | dict.fromkeys(parsed.sources, ()))
    excluded_fields = {"webhook_url", *parsed.sources}
    record = request.model_dump(mode="json", exclude_unset=True, exclude=excluded_fields)
    record |= {"surrogate_id": id} if id else {}
    labels = Labels(**{name: record[name] for name in Labels.model_fields.keys() & record})
    webhook_url = parsed.fields.get("webhook_url")
    upload_fields = {"upload": parsed.compute_fingerprint()} if parsed.sources else {}
    fingerprint = compute_job_fingerprint(kind, record | upload_fields, labels.name, webhook_url, id)
    if existing_job := workspace.jobs.find_idempotent_job(idempotency_key, fingerprint, workspace.caller):
        return _drop_summary(existing_job)
    input_ids = [record[field] for field in map(get_dataset_id_field, request.tables) if record.get(field)]
    for dataset_id in input_ids:
        workspace.jobs.check_access(workspace.caller, dataset_id, "dataset")

    def get_surrogate(id: str) -> Analysis:
        workspace.jobs.check_access(workspace.caller, id, "surrogate")
        input_ids.append(id)
        return workspace.surrogates.get(id)

    subject = get_surrogate(id) if id else load_pair(record, get_surrogate)
    dataset_sources = get_stored_sources(workspace.jobs.store, request, record)
    if duplicate_tables := dataset_sources.keys() & parsed.sources:
        name = min(duplicate_tables)
        raise InputError(f"Give either {name} or {get_dataset_id_field(name)}, not both.", "invalid_request")
    tables = check_query(subject, request, dataset_sources | parsed.sources, parsed.sources.keys(), workspace.limits)
    output_ids = {TABLE_ID_FIELD: generate_id()} if request.writes_table else {}
    inputs = write_input_tables(tables, record, workspace.scratch_directory)
    workspace.begin_writing()
    job = workspace.jobs.submit(
        kind,
        record | output_ids,
        output_dataset_ids=list(output_ids.values()),
        labels=labels,
        webhook_url=webhook_url,
        idempotency_key=idempotency_key,
        fingerprint=fingerprint,
        inputs=inputs,
        input_ids=input_ids,
        parent=id,
        caller=workspace.caller,
    )
    return _drop_summary(job)


def _drop_summary(job: Job) -> Job:
    """Return a copy of ``job`` without its summary, which may be too large for a message."""
    return job.model_copy(update={"summary": None})


def _resolve_model_path(workspace: Workspace, parsed: ParsedRequest, request: SurrogateRequest) -> Path | None:
    """Return the uploaded or referenced model as one file to store with the job, or None."""
    file = parsed.upload.files.get("model_file")
    if request.model_uri is None:
        return file.get_path() if file else None
    if file:
        raise InputError("Give either model_file or model_uri, not both.", "invalid_request")
    path = resolve_reference(workspace, request.model_uri, "model_uri")
    path = download_path(path, workspace.scratch_directory / "model", workspace.limits.check_model_bytes)
    if path.is_file():
        return path
    with (archive_path := workspace.scratch_directory / "model.zip").open("wb") as archive:
        write_zip(list_directory_files(path), archive)
    return archive_path


def _validate_surrogate_request(parsed: ParsedRequest) -> SurrogateRequest:
    """Validate ``parsed`` as a ``SurrogateRequest``.

    An uploaded predictions file is read after the rows, so an empty list is its placeholder here.
    """
    placeholder: dict[str, Any] = {"predictions": []} if "predictions" in parsed.upload.files else {}
    for name, example in (("model_file", "model.ubj"), ("preprocessor_file", "scaler.pkl")):
        if name in parsed.fields:
            raise Problem("invalid_request", f"{name}: Send it as a file in a form, as in curl -F {name}=@{example}.")
    request = validate_fields(SurrogateRequest, _get_request_fields(parsed) | placeholder)
    if (not parsed.sources) == (request.dataset_id is None):
        source_description = "both" if parsed.sources else "neither"
        detail = f"Give the rows as either data (or data_uri) or dataset_id; the request has {source_description}."
        raise Problem("invalid_request", detail)
    parsed.check_read_options()
    return request


def _get_request_fields(parsed: ParsedRequest) -> dict[str, Any]:
    """Return the fields of ``parsed``, with whether a model was supplied and the number of preprocessor files."""
    has_model = "model_file" in parsed.upload.files or parsed.fields.get("model_uri") is not None
    return parsed.fields | {"model_file": has_model, "preprocessor_file": len(parsed.upload.preprocessor_files)}


def _parse_predictions(file: UploadedFile, row_count: int, limits: Limits) -> dict[str, Any]:
    """Parse ``file``, a JSON array or a table, into request fields for ``row_count`` predictions."""
    try:
        if file.first_content_byte == b"[" and b"{" not in file.head:
            limits.check_json_bytes(file.size)
            return {"predictions": parse_json(file.read(), limits)}
        return read_prediction_fields(file.get_path(), row_count, limits)
    except (InputError, Problem) as error:
        raise add_error_context(error, prefix="predictions:") from None

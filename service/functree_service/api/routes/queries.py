"""The routes of every query, generated from its declaration."""

from typing import Annotated, Any

from anyio.to_thread import run_sync
from fastapi import Depends, Request, Response
from fastapi import Query as QueryParameters
from pydantic import BaseModel, Field, create_model

from functree.backend import ROUTES, load_query_class
from functree.backend.queries import IMAGE_FORMATS, ComparisonRequest, Query
from functree.schemas.base import RequestModel, validate_fields
from functree.schemas.read_options import ReadOptions
from functree_common.fields import Json
from functree_service.api.dispatch import DispatcherDependency
from functree_service.api.job_headers import JOB_ROUTE_OPTIONS, SubmitterDependency
from functree_service.api.openapi import build_table_body_schema
from functree_service.api.responses import negotiate_format
from functree_service.api.strict_route import READ_ROLE_EXTRA, Id, create_router
from functree_service.operations.content import MEDIA_TYPES
from functree_service.operations.queries import execute_query, execute_upload_query
from functree_service.operations.submissions import submit_query
from functree_service.schemas.bodies import build_body_model, build_format_field
from functree_service.schemas.fields import merge_fields

router = create_router("Queries", "/v1")

_PLOT_SECONDS = 0.3
_VALIDATION_SECONDS = 0.2
_MAX_SHORT_BODY_LENGTH_DIGITS = 5
_RELEASED_OPERATION_IDS = {"read_ale": "read_surrogate_ale", "attributions": "attribute"}


def _add_query_routes(resource: str, route: str, query_class: type[Query]) -> None:
    """Register the synchronous routes of ``query_class`` at ``/{resource}s/{id}/{route}``.

    A query gets a POST route if it accepts tables or declares a ``query_string_model``, and a GET route
    unless it requires a table.
    """
    has_required_table = any(table.required for table in query_class.tables.values())

    async def dispatch_query(id: str, fields: Json, dispatcher: DispatcherDependency) -> Response:
        format = fields.pop("format", "json")
        seconds = validate_fields(query_class, fields).estimate_seconds() + _PLOT_SECONDS * (format in IMAGE_FORMATS)
        return await dispatcher.run_operation(
            execute_query, resource, id, route, fields, format, estimated_seconds=seconds
        )

    async def handle_get(id: Id, query: Any, dispatcher: DispatcherDependency) -> Response:
        to_fields = query_class.query_string_model.to_request_fields if query_class.query_string_model else dict
        return await dispatch_query(id, to_fields(_dump_non_default_fields(query)), dispatcher)

    async def handle_json_post(id: Id, request: Any, query: Any, dispatcher: DispatcherDependency) -> Response:
        fields = merge_fields(_dump_non_default_fields(request), _dump_non_default_fields(query))
        return await dispatch_query(id, fields, dispatcher)

    async def handle_upload(id: Id, query: Any, dispatcher: DispatcherDependency) -> Response:
        content_length = dispatcher.request.headers.get("content-length", "")
        # Check the id first, so that a large body is not received and then rejected.
        if not 0 < len(content_length) <= _MAX_SHORT_BODY_LENGTH_DIGITS:
            await run_sync(dispatcher.services.jobs.results.get_file_reader, id, "surrogate")
        accepted_format = negotiate_format(dispatcher.request.headers.get("accept", ""), query_class.formats)
        fields = query.model_dump(include=query.model_fields_set & {"format"}) | _dump_non_default_fields(query)
        arguments, seconds_per_mb = (id, route, fields, accepted_format), query_class.seconds_per_mb
        # The other queries estimate their cost from fields that may be in the body.
        estimate = {"base_seconds": query.estimate_seconds()} if has_required_table else {}
        return await dispatcher.run_upload_operation(
            execute_upload_query, *arguments, seconds_per_mb=seconds_per_mb, **estimate
        )

    def register_route(method: str, name: str, endpoint: Any, query: type[BaseModel], **options: Any) -> None:
        endpoint.__annotations__["query"] = Annotated[query, QueryParameters()]
        router.add_api_route(
            f"/{resource}s/{{id}}/{route}",
            endpoint,
            methods=[method],
            name=_RELEASED_OPERATION_IDS.get(name, name).replace("-", "_"),
            description=query_class.__doc__,
            response_model=query_class.get_reply_type(),
            responses={200: {"content": {MEDIA_TYPES[format_name]: {} for format_name in query_class.formats}}},
            **options,
        )

    name = f"{resource}_{route}" if query_class.supports_comparisons else route
    if query_class.tables:
        body_schema = build_table_body_schema(build_body_model(query_class), allow_raw_file=True) | READ_ROLE_EXTRA
        # Required fields may be in the body instead.
        optional_fields: Json = {
            field_name: (field_info.annotation, Field(None, description=field_info.description))
            for field_name, field_info in query_class.model_fields.items()
            if field_info.is_required()
        }
        optional_model = create_model("Either", __base__=query_class, **optional_fields)
        query = _build_parameters_model(query_class, ReadOptions, optional_model)
        register_route("POST", name, handle_upload, query, openapi_extra=body_schema)
    if has_required_table:
        return
    query = _build_parameters_model(query_class, query_class.query_string_model or query_class)
    register_route("GET", f"read_{name}", handle_get, query)
    if query_class.query_string_model:
        handle_json_post.__annotations__["request"] = query_class
        query = _build_parameters_model(query_class, RequestModel)
        register_route("POST", f"evaluate_{name}", handle_json_post, query, openapi_extra=READ_ROLE_EXTRA)


def _add_job_route(path: str, query_class: type[Query]) -> None:
    """Register the POST route at ``path`` that enqueues the job of ``query_class``."""

    async def create_job(
        request: Request, query: Any, dispatcher: DispatcherDependency, submitter: SubmitterDependency
    ) -> Response:
        id, fields = request.path_params.get("id"), _dump_non_default_fields(query)
        arguments = query_class.job_kind, id, fields, submitter.idempotency_key
        cost_estimate = {"seconds_per_mb": query_class.seconds_per_mb, "base_seconds": _VALIDATION_SECONDS}
        response = await dispatcher.run_upload_operation(submit_query, *arguments, **cost_estimate)
        return await submitter.build_response(response)

    query = _build_parameters_model(query_class, ReadOptions if query_class.tables else RequestModel)
    create_job.__annotations__["query"] = Annotated[query, QueryParameters()]
    body_schema = build_table_body_schema(build_body_model(query_class))
    dependencies = [Depends(_declare_id_parameter)] if "{id}" in path else []
    options: Json = {"description": query_class.__doc__, "openapi_extra": body_schema, "dependencies": dependencies}
    router.post(path, name=f"create_{query_class.job_kind}", **options, **JOB_ROUTE_OPTIONS)(create_job)


async def _declare_id_parameter(id: Id) -> None:
    """Add the ``id`` path parameter to a route's OpenAPI schema."""


def _build_parameters_model(query_class: type[Query], *bases: Any) -> type[BaseModel]:
    """Build the query-string model for ``query_class`` from ``bases``.

    ``output``, ``basis`` and ``units`` are accepted in the query string of a POST as well as a GET.
    """
    model_fields = query_class.model_fields
    fields: Json = {
        field_name: (model_fields[field_name].annotation, model_fields[field_name])
        for field_name in ("output", "basis", "units")
        if field_name in model_fields
    }
    return create_model("Parameters", __base__=bases, **fields, **build_format_field(query_class))


def _dump_non_default_fields(query: BaseModel) -> Json:
    return query.model_dump(exclude_defaults=True)


_add_job_route("/comparisons", ComparisonRequest)
for _route in ROUTES:
    _query_class = load_query_class(_route)
    if _query_class.job_kind:
        _add_job_route(f"/surrogates/{{id}}/{_route}", _query_class)
    elif _route != "report":  # The report is served as stored, without loading a model.
        _add_query_routes("surrogate", _route, _query_class)
        if _query_class.supports_comparisons:
            _add_query_routes("comparison", _route, _query_class)

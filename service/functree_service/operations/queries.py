"""Operations that run a synchronous query."""

from functree import InputError
from functree.backend import format_list, load_query_class
from functree.backend.queries import build_context, serialize_reply
from functree.schemas.base import validate_fields
from functree_common.fields import Json
from functree_service.compute.messages import Content
from functree_service.operations.content import build_content
from functree_service.operations.table_requests import ParsedRequest
from functree_service.operations.uploads import parse_upload
from functree_service.operations.workspace import Workspace
from functree_service.schemas.bodies import Body, build_body_model


def execute_query(workspace: Workspace, resource: str, id: str, route: str, fields: Json, format: str) -> Content:
    """Run the query of ``route`` on the surrogate or comparison ``id``, and reply in ``format``."""
    subject = workspace.result_caches[resource].get(id)
    request = validate_fields(load_query_class(route), fields)
    context = build_context(subject, request, {}, workspace.limits)
    return build_content(serialize_reply(subject, request, context, format).content, format)


def execute_upload_query(
    workspace: Workspace, body: Body, id: str, route: str, query_parameters: Json, accepted_format: str
) -> Content:
    """Run the query of ``route`` on the surrogate ``id`` with the tables in ``body``.

    A body that is neither a form nor a JSON object is the table itself.
    """
    analysis, query_class = workspace.surrogates.get(id), load_query_class(route)
    upload, body_model = parse_upload(body, workspace.scratch_directory), build_body_model(query_class)
    parsed = ParsedRequest.parse(
        workspace, upload, body_model, query_parameters, body_is_table=not upload.is_json_object
    )
    if (format := parsed.fields.pop("format", accepted_format)) not in ("json", *query_class.formats):
        raise InputError(f"format: Give one of {format_list(['json', *query_class.formats])}.", "invalid_request")
    request = validate_fields(query_class, parsed.fields)
    sources = {name: parsed.require_source(name) for name, table in query_class.tables.items() if table.required}
    sources |= parsed.sources
    context = build_context(analysis, request, sources, workspace.limits)
    content, warnings = serialize_reply(analysis, request, context, format)
    return build_content(content, format, warnings)

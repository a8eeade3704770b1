"""The route class that authorizes callers, validates query strings and ignores content types."""

from collections import Counter
from collections.abc import Callable, Coroutine
from contextlib import ExitStack
from typing import Annotated, Any

from fastapi import APIRouter, Path, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.routing import APIRoute
from starlette.datastructures import MutableHeaders, QueryParams

from functree.schemas.base import format_unknown_name, get_json_types
from functree_service.api.access import READ_METHODS, get_caller
from functree_service.api.bodies import MAX_SMALL_BODY_BYTES, iter_body_batches
from functree_service.api.services import get_services
from functree_service.schemas.bodies import MAX_FIELD_BYTES
from functree_service.schemas.fields import build_duplicate_field_problem, parse_json_object
from functree_workers.problems import Problem

# `missing=` means that only empty cells are missing, and an empty filter must not list everything.
_PARAMETERS_ALLOWING_EMPTY = ("missing", "name", "tag", "status", "team")

READ_ROLE_EXTRA = {"x-role": "read"}
"""The ``openapi_extra`` of a non-GET route that a key with the read role may call."""

Id = Annotated[str, Path(description="The `id` from the reply that created it.")]


def create_router(tag: str, prefix: str = "") -> APIRouter:
    """Return a router of ``StrictRoute`` routes under ``prefix``, with the OpenAPI ``tag``."""
    return APIRouter(prefix=prefix, tags=[tag], route_class=StrictRoute)


class StrictRoute(APIRoute):
    """A route that checks the caller and the query string, and parses any body as JSON."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        """Return a handler that checks authorization and query parameters, and parses the body,
        before the route runs.
        """
        base_handler = super().get_route_handler()

        async def handle_request(request: Request) -> Response:
            await self._authorize_request(request)
            if request.scope["query_string"]:
                path_item = request.app.openapi()["paths"][self.path]
                operation = path_item[request.method.lower().replace("head", "get")]
                _check_query_parameters(request.query_params, operation)
                request = _drop_empty_parameters(request)
            with ExitStack() as exit_stack:
                if self.body_field:
                    request = await _parse_json_request(request, exit_stack)
                return await base_handler(request)

        return handle_request

    async def _authorize_request(self, request: Request) -> None:
        """Check the caller's role and team before the body or any cache is read.

        Ids in the body are checked later, by the operation.
        """
        caller, required_role = (get_caller(request.scope), (self.openapi_extra or {}).get("x-role", "write"))
        if caller.role == "read" and required_role != "read" and request.method not in READ_METHODS:
            detail = f"The key {caller.name} may only read. This route needs the role 'write'."
            raise Problem("forbidden", detail)
        if caller.restricted_team is None or (id := request.path_params.get("id")) is None:
            return
        services, kind = await get_services(request), self.path.split("/")[2].removesuffix("s")
        if not services.ownership_cache.get((caller.team, kind, id)):
            await run_in_threadpool(services.jobs.check_access, caller, id, kind)
            services.ownership_cache[caller.team, kind, id] = True


def _check_query_parameters(query: QueryParams, operation: dict[str, Any]) -> None:
    """Reject unknown and repeated single-value parameters in ``query``, which FastAPI accepts."""
    parameters = operation.get("parameters", ())
    schemas = {parameter["name"]: parameter["schema"] for parameter in parameters if parameter["in"] == "query"}
    for name, value_count in Counter(name for name, _ in query.multi_items()).items():
        if name not in schemas:
            detail = format_unknown_name("query parameter", name, schemas)
            if "requestBody" in operation:
                detail += " Other fields go in the body."
            raise Problem("invalid_request", detail)
        if value_count > 1 and "array" not in get_json_types(schemas[name]):
            raise build_duplicate_field_problem(name)


def _drop_empty_parameters(request: Request) -> Request:
    """Return ``request`` without empty query parameters, except where empty is meaningful."""
    pairs = request.query_params.multi_items()
    retained_pairs = [(name, text) for name, text in pairs if text or name in _PARAMETERS_ALLOWING_EMPTY]
    if len(retained_pairs) == len(pairs):
        return request
    request.scope["query_string"] = str(QueryParams(retained_pairs)).encode()
    return Request(request.scope, request.receive)


class _JsonRequest(Request):
    """A request whose JSON body has already been read and parsed."""

    def __init__(self, request: Request, fields: dict[str, Any]):
        super().__init__(request.scope, request.receive)
        MutableHeaders(scope=self.scope)["content-type"] = "application/json"
        self._fields = fields

    async def body(self) -> bytes:
        return b"{}"

    async def json(self) -> dict[str, Any]:
        return self._fields


async def _parse_json_request(request: Request, exit_stack: ExitStack) -> Request:
    """Read the body of ``request`` as a JSON object.

    A large body counts toward the caller's quota until ``exit_stack`` is closed.
    """
    services = await get_services(request)
    limits = services.settings.limits
    size_hint = "This route takes no table; name a stored dataset where rows are needed."
    format_hint = 'This route takes a JSON object, as in curl -d \'{"field": "value"}\'.'
    body_batches = iter_body_batches(request, MAX_FIELD_BYTES, size_hint)
    if len(body := await anext(body_batches, b"")) <= MAX_SMALL_BODY_BYTES:
        return _JsonRequest(request, parse_json_object(body, limits, format_hint))
    exit_stack.enter_context(services.json_body_quota.acquire_slot(get_caller(request.scope).tenant_id, retry_after=1))
    body += b"".join([batch async for batch in body_batches])
    return _JsonRequest(request, await run_in_threadpool(parse_json_object, body, limits, format_hint))

"""Conversion of every error to an RFC 9457 problem response."""

import json
import logging
from difflib import get_close_matches
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import compile_path

from functree.schemas.base import describe_errors
from functree_service.api.access import READ_METHODS
from functree_workers.problems import Problem, log_and_convert_error

PROBLEM_MEDIA_TYPE = "application/problem+json"

log = logging.getLogger("functree.http")


def build_problem_response(problem: Problem) -> Response:
    """Serialize ``problem``, with a Retry-After header if it specifies a delay."""
    response = Response(json.dumps(problem.to_dict()), problem.status, media_type=PROBLEM_MEDIA_TYPE)
    if problem.retry_after is not None:
        response.headers["Retry-After"] = str(problem.retry_after)
    return response


def build_error_response(error: BaseException, method: str) -> Response:
    """Return the problem response for an ``error`` raised by a route. Unexpected errors are logged."""
    if isinstance(error, ClientDisconnect):
        error = Problem("incomplete_body", "The connection closed before the body ended.")
    response = build_problem_response(log_and_convert_error(error, log))
    if response.status_code == HTTPStatus.UNAUTHORIZED:
        response.headers["WWW-Authenticate"] = "Bearer"
        if method in READ_METHODS:
            response.headers.append("WWW-Authenticate", 'Basic realm="functree", charset="UTF-8"')
    return response


def replace_framework_errors(app: FastAPI) -> None:
    """Make ``app`` report validation and routing errors as problems."""
    app.exception_handler(RequestValidationError)(_handle_validation_error)
    app.exception_handler(HTTPException)(_handle_routing_error)


async def _handle_validation_error(request: Request, error: RequestValidationError) -> Response:
    # Drop the leading "body", "query" or "header" from each location; the field name is enough.
    errors: list[Any] = [{**item, "loc": item["loc"][1:]} for item in error.errors()]
    return build_problem_response(Problem("invalid_request", describe_errors(errors)))


async def _handle_routing_error(request: Request, error: HTTPException) -> Response:
    """Convert ``error`` to a problem response. A 404 suggests the closest route."""
    path = request.scope["path"][:200]
    routes = request.app.openapi()["paths"]
    if error.status_code == HTTPStatus.NOT_FOUND:
        (closest_route,) = get_close_matches(path, routes, n=1, cutoff=0)
        detail = f"There is no route {path!r}; the nearest is {closest_route}. See /docs."
        return build_problem_response(Problem("unknown_route", detail))
    if error.status_code == HTTPStatus.METHOD_NOT_ALLOWED:
        return _build_method_not_allowed_response(request.method, path, routes)
    return build_problem_response(Problem("bad_request", error.detail, status=error.status_code))


def _build_method_not_allowed_response(method: str, path: str, routes: dict[str, dict[str, Any]]) -> Response:
    """Return the 405 response that lists the methods which ``routes`` allows for ``path``."""
    matching_methods = (methods for route, methods in routes.items() if compile_path(route)[0].match(path))
    allowed_methods = ", ".join(sorted(next(matching_methods, ["get"]))).upper()
    detail = f"{path!r} does not take {method}; it takes {allowed_methods}."
    response = build_problem_response(Problem("method_not_allowed", detail))
    response.headers["Allow"] = allowed_methods
    return response

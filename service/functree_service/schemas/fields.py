"""Parsing and merging of request fields."""

from collections.abc import Mapping
from typing import Any

from functree import InputError
from functree.backend.tables import Limits, parse_json
from functree_workers.problems import Problem, to_problem


def parse_json_object(body: bytes, limits: Limits, hint: str, table_field: str | None = None) -> dict[str, Any]:
    """Parse ``body`` as a JSON object, deferring ``table_field``. An empty body has no fields."""
    try:
        value = parse_json(body, limits, lazy_key=table_field) if body and not body.isspace() else {}
    except InputError as error:
        raise add_error_context(error, suffix=hint if error.code == "invalid_json" else "") from None
    if not isinstance(value, dict):
        raise Problem("invalid_request", f"The body must be a JSON object. {hint}")
    return value


def merge_fields(body: Mapping[str, Any], query: Mapping[str, Any]) -> dict[str, Any]:
    """Merge ``body`` and ``query``. Raise 422 if they have different values for a field."""
    for name, value in query.items():
        if body.get(name) not in (None, value):
            raise Problem("invalid_request", f"{name}: The query and the body disagree.")
    return {**body, **query}


def build_duplicate_field_problem(name: str) -> Problem:
    return Problem("invalid_request", f"{name}: Given more than once; it takes one value.")


def add_error_context(error: Exception, *, prefix: str = "", suffix: str = "") -> Problem:
    """Convert ``error`` to a problem whose detail is wrapped in ``prefix`` and ``suffix``."""
    problem = to_problem(error)
    detail = " ".join(filter(None, (prefix, problem.detail, suffix)))
    return Problem(problem.code, detail, retry_after=problem.retry_after, status=problem.status)

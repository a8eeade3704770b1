"""The HTTP representation of error codes, as RFC 9457 problems.

The service replies with it, and the record of a failed job stores it for the service to return.
"""

from http import HTTPStatus
from typing import Any

_CODES_BY_STATUS = {
    400: ("incomplete_body", "malformed_body", "request_abandoned"),
    401: ("unauthorized",),
    403: ("forbidden", "foreign_origin", "unexpected_host"),
    404: ("not_found", "unknown_route"),
    405: ("method_not_allowed",),
    409: ("job_canceled", "job_failed", "not_finished", "pinned"),
    413: ("too_large",),
    429: ("queue_full", "too_many_requests"),
    500: ("damaged_record", "internal_error", "out_of_memory", "request_crashed", "too_many_tries", "unknown_format"),
    502: ("model_changed", "model_down", "model_error", "model_reply_invalid", "model_reply_too_large"),
    503: ("bucket_unavailable", "not_ready", "overloaded", "queue_unavailable", "store_unavailable"),
    504: ("job_timeout", "model_timeout", "request_timeout"),
    507: ("disk_full",),
}
_STATUS_BY_CODE = {code: status for status, codes in _CODES_BY_STATUS.items() for code in codes}


def get_http_status(code: str) -> int:
    """Return the HTTP status of an error ``code``. Any code that is not listed denotes invalid input: 422."""
    return _STATUS_BY_CODE.get(code, 422)


def build_problem_document(code: str, detail: str, status: int) -> dict[str, Any]:
    """Return the JSON object that represents an error in a reply."""
    title = HTTPStatus(status).phrase
    return {"type": f"urn:functree:problem:{code}", "title": title, "status": status, "detail": detail}

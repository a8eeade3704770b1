"""The outermost middleware: request ids, error responses, request logs and latency metrics."""

import logging
import re
import time
import uuid
from http import HTTPMethod

from prometheus_client import CollectorRegistry, Histogram
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from functree_service.api.access import HEALTH_PATHS
from functree_service.api.errors import build_error_response
from functree_workers.logs import job_id, key_name, request_id
from functree_workers.store import is_id

_REQUEST_ID_PATTERN = re.compile(r"[A-Za-z0-9._:-]{1,100}")
_DURATION_BUCKETS_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60, 600)
_POLLED_PATHS = (*HEALTH_PATHS, "/metrics")

log = logging.getLogger("functree.http")


class TelemetryMiddleware:
    """Logs and times each request by its route template.

    The path and query string are not logged, because they may contain column names and values.
    """

    def __init__(self, app: ASGIApp, registry: CollectorRegistry):
        self._app = app
        self._durations = Histogram(
            "functree_request_duration_seconds",
            "Time from the start of a request to the end of its reply.",
            ["method", "route", "status"],
            buckets=_DURATION_BUCKETS_SECONDS,
            registry=registry,
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        start_time = time.perf_counter()
        sender = _ResponseSender(send, _resolve_request_id(scope))
        request_id.set(sender.request_id)
        job_id.set(None)
        key_name.set(None)
        try:
            await self._app(scope, receive, sender.send)
        except Exception as error:
            if sender.status is not None:
                raise
            await build_error_response(error, scope["method"])(scope, receive, sender.send)
        finally:
            if sender.status is not None:
                self._record_request(scope, sender.status, time.perf_counter() - start_time)

    def _record_request(self, scope: Scope, status: int, seconds: float) -> None:
        """Log the request in ``scope``, and add ``seconds`` to the duration histogram."""
        method = scope["method"] if scope["method"] in HTTPMethod.__members__ else "OTHER"
        route = getattr(scope.get("route"), "path", "other")
        self._durations.labels(method, route, status).observe(seconds)
        fields = {"method": method, "route": route, "status": status, "seconds": round(seconds, 4)}
        if is_id(resource_id := scope.get("path_params", {}).get("id", "")):
            fields["dataset_id" if route.startswith("/v1/datasets") else "job_id"] = resource_id
        if submitted_job_id := job_id.get():
            fields["job_id"] = submitted_job_id
        is_successful_poll = route in _POLLED_PATHS and status == 200
        log.log(logging.DEBUG if is_successful_poll else logging.INFO, "request", extra=fields)


class _ResponseSender:
    """Wraps ASGI ``send`` to add the common response headers and record the status code."""

    def __init__(self, send: Send, request_id: str):
        self._send = send
        self.request_id = request_id
        self.status: int | None = None

    async def send(self, message: Message) -> None:
        """Forward ``message``, recording the response's status and adding the request id and `nosniff` headers."""
        if message["type"] == "http.response.start":
            self.status = int(message["status"])
            message["headers"] = [
                *message.get("headers", ()),
                (b"x-request-id", self.request_id.encode()),
                (b"x-content-type-options", b"nosniff"),
            ]
        await self._send(message)


def _resolve_request_id(scope: Scope) -> str:
    """Return the caller's ``X-Request-ID`` if it is safe to log, or else a new id."""
    header_value = Headers(scope=scope).get("x-request-id", "")
    return header_value if _REQUEST_ID_PATTERN.fullmatch(header_value) else uuid.uuid4().hex

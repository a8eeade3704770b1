"""JSON requests to one model server, with bounded retries and descriptive errors."""

import json
import re
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any, Protocol

import httpx

from functree.backend import escape_control_characters
from functree_common.backoff import compute_backoff
from functree_workers.outbound.allowlist import format_safe_url, is_allowed
from functree_workers.outbound.redaction import redact_secrets
from functree_workers.outbound.transport import HttpResponse, NoResponseError, send_request
from functree_workers.problems import Problem

_MAX_BACKOFF_SECONDS = 30.0
_MAX_RETRY_AFTER_SECONDS = 120.0
"""The maximum Retry-After. A longer one fails the job, which would otherwise keep a worker idle."""

_TRANSIENT_STATUSES = frozenset({408, 429, *range(500, 600)}) - {501, 505}
_BODY_ERROR_STATUSES = frozenset({400, 413, 415, 422, 500})
_MODEL_NOT_READY = re.compile(rb"(?i)\bis not ready\b")
"""MLServer's message, with status 400, for a model that is still loading."""
_ADVICE_BY_STATUS = {
    401: "Check `model.headers`.",
    403: "Check `model.headers`.",
    404: "Check that `model.url` is the whole scoring route.",
    405: "Check that `model.url` is the whole scoring route.",
    413: "Lower `model.batch_size`.",
}
_MAX_QUOTED_CHARACTERS = 300
_MAX_SCANNED_CHARACTERS = 8192
_MIN_QUERY_SECRET_CHARACTERS = 5
"""Masking a shorter value, as in ``?version=2``, would hide unrelated words."""


class CallSettings(Protocol):
    """The settings that apply to model calls."""

    @property
    def allowed_urls(self) -> Sequence[str]: ...
    @property
    def model_retries(self) -> int: ...
    @property
    def model_timeout_seconds(self) -> float: ...
    @property
    def max_model_reply_bytes(self) -> int: ...


class BodyRejectedError(Exception):
    """The server rejected this request body, and might accept the same rows in another layout.

    The message completes "The model ...", and is safe to show.
    """


@dataclass
class ModelConnection:
    """A client for an allow-listed ``url``. ``on_wait`` is called repeatedly during backoff, and may raise."""

    url: httpx.URL
    headers: Mapping[str, str] = field(repr=False)
    settings: CallSettings = field(repr=False)
    on_wait: Callable[[], None] = lambda: None

    def post(self, payload: object, *, tentative: bool = False) -> Any:
        """POST ``payload`` and return the JSON response, or raise ``BodyRejectedError`` or
        ``Problem``.

        Many servers return 500 or disconnect on a body that they cannot use. If ``tentative``, that
        counts as a rejection and not as a transient error.
        """
        body = json.dumps(payload, separators=(",", ":")).encode()
        outcome, attempt_count = self._send_with_retries(self.url, body, tentative)
        if isinstance(outcome, HttpResponse) and outcome.is_success:
            return self._parse_response(outcome)
        raise self._build_error(outcome, attempt_count, tentative)

    def fetch_json(self, url: httpx.URL) -> Any:
        """GET the JSON at ``url``. Return {} if the server has none, and None if that is unknown."""
        if not is_allowed(url, self.settings.allowed_urls):
            return None
        outcome, _ = self._send_with_retries(url, None, tentative=False)
        if isinstance(outcome, NoResponseError):
            return None
        if not outcome.is_success:
            return {} if outcome.status in (404, 405, 501) else None
        try:
            return self._parse_response(outcome)
        except Problem:
            return {}

    def sanitize_text(self, text: str) -> str:
        """Return the server's ``text`` as one short line, with request headers and query values redacted."""
        if len(text) > 2 * _MAX_SCANNED_CHARACTERS:
            text = f"{text[:_MAX_SCANNED_CHARACTERS]} {text[-_MAX_SCANNED_CHARACTERS:]}"
        query_values = [
            value for _, value in self.url.params.multi_items() if len(value) >= _MIN_QUERY_SECRET_CHARACTERS
        ]
        sanitized = " ".join(redact_secrets(text, [*self.headers.values(), *query_values]).split())
        # The cause usually follows a dump of the rows.
        if len(sanitized) > _MAX_QUOTED_CHARACTERS:
            sanitized = f"{sanitized[: _MAX_QUOTED_CHARACTERS // 3]} … {sanitized[-2 * _MAX_QUOTED_CHARACTERS // 3 :]}"
        return escape_control_characters(sanitized)

    def format_message(self, predicate: str) -> str:
        """Return a sentence with the model's URL as its subject, completed by ``predicate``."""
        return f"The model at {format_safe_url(self.url)} {predicate}"

    def _send_with_retries(
        self, url: httpx.URL, body: bytes | None, tentative: bool
    ) -> tuple[HttpResponse | NoResponseError, int]:
        """Send ``body``, retrying transient errors. Return the last outcome and the attempt count."""
        attempt_count = 1
        while _is_retryable(outcome := self._send_once(url, body), tentative):
            delay = compute_backoff(attempt_count - 1, _MAX_BACKOFF_SECONDS, outcome.retry_after)
            if delay > _MAX_RETRY_AFTER_SECONDS or attempt_count > self.settings.model_retries:
                break
            self._wait_for_retry(delay)
            attempt_count += 1
        return outcome, attempt_count

    def _send_once(self, url: httpx.URL, body: bytes | None) -> HttpResponse | NoResponseError:
        timeout, max_bytes = self.settings.model_timeout_seconds, self.settings.max_model_reply_bytes
        try:
            return send_request(url, body, headers=self.headers, timeout=timeout, max_bytes=max_bytes)
        except NoResponseError as error:
            return error

    def _wait_for_retry(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while (remaining_seconds := deadline - time.monotonic()) > 0:
            self.on_wait()
            time.sleep(min(remaining_seconds, 1.0))

    def _parse_response(self, response: HttpResponse) -> Any:
        """Return the JSON body of ``response``, or raise a ``Problem`` if it is truncated or invalid."""
        if response.truncated:
            message = (
                f"sent a reply of more than {len(response.body):,} bytes. "
                "Lower `model.batch_size`, or raise FUNCTREE_MAX_MODEL_REPLY_BYTES."
            )
            raise Problem("model_reply_too_large", self.format_message(message))
        try:
            return json.loads(response.body)
        except ValueError, RecursionError:
            message = f"did not answer in JSON.{self._quote_response(response)}"
            raise Problem("model_reply_invalid", self.format_message(message)) from None

    def _build_error(self, outcome: HttpResponse | NoResponseError, attempt_count: int, tentative: bool) -> Exception:
        """Return the exception that describes the failed ``outcome``."""
        attempts_text = f", after {attempt_count} tries" if attempt_count > 1 else ""
        if isinstance(outcome, NoResponseError):
            if tentative and outcome.dropped:
                return BodyRejectedError(f"{outcome}.")
            code = "model_timeout" if outcome.timed_out else "model_down"
            advice = " Lower `model.batch_size`, or raise FUNCTREE_MODEL_TIMEOUT_SECONDS."
            message = f"{outcome}{attempts_text}.{advice if outcome.timed_out else ''}"
            return Problem(code, self.format_message(message))
        message = f"answered {outcome.status}{attempts_text}.{_get_advice(outcome)}{self._quote_response(outcome)}"
        if _is_retryable(outcome, tentative=True):
            return Problem("model_down", self.format_message(message))
        if outcome.status in _BODY_ERROR_STATUSES:
            return BodyRejectedError(message)
        return Problem("model_error", self.format_message(message))

    def _quote_response(self, response: HttpResponse) -> str:
        """Return a sanitized excerpt of ``response``. A 401 or 403 is never quoted: it may echo credentials."""
        if response.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            return ""
        excerpt = self.sanitize_text(_extract_error_message(response.body))
        return f" It said: {excerpt}" if excerpt else ""


def _is_retryable(outcome: HttpResponse | NoResponseError, tentative: bool) -> bool:
    """Return True if another attempt could have a different ``outcome``."""
    if isinstance(outcome, NoResponseError):
        return not (tentative and outcome.dropped)
    if outcome.status == HTTPStatus.BAD_REQUEST:
        return _MODEL_NOT_READY.search(outcome.body[:_MAX_QUOTED_CHARACTERS]) is not None
    return outcome.status in _TRANSIENT_STATUSES and not (tentative and outcome.status in _BODY_ERROR_STATUSES)


def _get_advice(response: HttpResponse) -> str:
    if 300 <= response.status < 400:
        return " Redirects are not followed: give the final URL."
    if response.retry_after is not None and response.retry_after > _MAX_RETRY_AFTER_SECONDS:
        return f" It asks for a wait of more than {_MAX_RETRY_AFTER_SECONDS:g} s."
    return f" {_ADVICE_BY_STATUS[response.status]}" if response.status in _ADVICE_BY_STATUS else ""


def _extract_error_message(body: bytes) -> str:
    """Return the message of a JSON error, or else the whole ``body``. Of a traceback, keep only the exception."""
    try:
        error = json.loads(body)
        text = str(next(error[key] for key in ("message", "error", "detail") if key in error))
        trace = str(error.get("stack_trace"))
    except ValueError, RecursionError, TypeError, StopIteration:
        text = trace = body.decode(errors="replace")
    _, frame_marker, last_frame = trace.rpartition('\n  File "')
    exception_start = re.search(r"\n(?=\w)", last_frame) if frame_marker else None
    return text if exception_start is None else last_frame[exception_start.end() :]

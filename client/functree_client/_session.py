"""An HTTP session with idempotent requests and retries."""

import time
import uuid
from typing import Any

import httpx

from functree_client._errors import ServiceError, format_origin, parse_error_response
from functree_common.backoff import compute_backoff
from functree_common.fields import Json

_MAX_DELAY_SECONDS = 60.0
_MAX_INITIAL_CONNECT_RETRIES = 2
"""If a service has never responded, a wrong URL is more likely than a restart."""


class Session:
    """A session with one service. Each POST has an idempotency key, so a retry queues no second job."""

    def __init__(self, url: str, api_key: str | None, timeout: float, max_retries: int) -> None:
        headers = {"Authorization": f"Bearer {_validate_api_key(api_key)}"} if api_key else {}
        timeouts = httpx.Timeout(timeout, connect=min(timeout, 10.0))
        self._http_client = httpx.Client(base_url=_parse_base_url(url), headers=headers, timeout=timeouts)
        self._max_retries = max_retries
        self._has_responded = False

    def close(self) -> None:
        self._http_client.close()

    def send_request(self, method: str, path: str, *, retry: bool = True, **options: Any) -> httpx.Response:
        """Return a successful response, or raise ``ServiceError``. ``options`` are passed to ``httpx.Request``."""
        if not path.startswith("/") or path.startswith("//"):
            raise ValueError(f"A path starts with one slash, as in '/v1/jobs'; got {path!r}.")
        request = self._http_client.build_request(method, path, **options)
        if request.method == "POST":
            request.headers.setdefault("Idempotency-Key", uuid.uuid4().hex)
        attempt = 0
        while True:
            try:
                response = self._http_client.send(request)
            except httpx.RequestError as error:
                if not retry or attempt >= self._get_retry_limit(error):
                    origin, reason = format_origin(self._http_client.base_url), str(error) or type(error).__name__
                    raise ServiceError(f"No answer from {origin}: {reason}") from None
                retry_after = ""
            else:
                self._has_responded = True
                if response.is_success:
                    return response
                if not retry or attempt >= self._max_retries or not _is_transient(response):
                    raise parse_error_response(response)
                retry_after = response.headers.get("Retry-After", "")
            min_delay = min(float(retry_after), _MAX_DELAY_SECONDS) if retry_after.isdecimal() else None
            time.sleep(compute_backoff(attempt, _MAX_DELAY_SECONDS, min_delay))
            attempt += 1

    def request_json(self, method: str, path: str, **options: Any) -> Json:
        """Send a request and return its decoded JSON body."""
        response = self.send_request(method, path, **options)
        try:
            body: Json = response.json()
        except ValueError:
            raise parse_error_response(response) from None
        return body

    def _get_retry_limit(self, error: httpx.RequestError) -> int:
        """Return the maximum number of retries after the transport ``error``."""
        if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout) and not self._has_responded:
            return min(self._max_retries, _MAX_INITIAL_CONNECT_RETRIES)
        return self._max_retries


def _is_transient(response: httpx.Response) -> bool:
    """Return whether ``response`` may be retried. The service's own 502 and 504 come from a job's
    model and would recur, unlike a proxy's.
    """
    is_problem = "problem+json" in response.headers.get("Content-Type", "")
    status = response.status_code
    return status in (429, 503) or (status in (502, 504) and not is_problem)


def _parse_base_url(text: str) -> httpx.URL:
    """Return ``text`` as an HTTP or HTTPS URL. The scheme defaults to HTTP."""
    try:
        url = httpx.URL(text if "://" in text else f"http://{text}")
    except httpx.InvalidURL:
        url = httpx.URL()
    if url.scheme not in ("http", "https") or not url.host:
        raise ServiceError("The service's URL must be like http://127.0.0.1:8000.")
    return url


def _validate_api_key(key: str) -> str:
    """Return ``key`` stripped, or reject it if it is malformed. The HTTP library's error would expose the key."""
    key = key.strip()
    if not (key.isascii() and key.isprintable()):
        raise ServiceError("The API key must be one line of ASCII.")
    return key

"""Webhooks for ended jobs, signed according to the Standard Webhooks specification."""

import base64
import hmac
import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any

from functree_common.backoff import add_jitter
from functree_workers.outbound.allowlist import check_url, is_allowed
from functree_workers.outbound.transport import NoResponseError, send_request
from functree_workers.problems import Problem

RETRY_DELAYS_SECONDS = (2, 10, 60, 300, 1800, 7200, 18_000, 36_000, 50_400)
"""Seconds to wait after each failed attempt: ten attempts over about 32 hours."""
TIMEOUT_SECONDS = 15
_MIN_KEY_BYTES = 24


@dataclass(frozen=True)
class DeliveryResult:
    """The result of a delivery attempt. ``retry_delay_seconds`` is None if no retry follows."""

    delivered: bool
    retry_delay_seconds: float | None
    detail: str


def parse_signing_key(secret: str) -> bytes:
    """Decode the key of a ``whsec_...`` secret, or raise a ValueError that does not quote it."""
    encoded = secret.removeprefix("whsec_").rstrip("=")
    try:
        key = base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)
    except ValueError:
        key = b""
    if len(key) < _MIN_KEY_BYTES:
        raise ValueError(
            f"A webhook secret is whsec_ and the base64 of at least {_MIN_KEY_BYTES} random bytes. "
            "Make one with: echo whsec_$(openssl rand -base64 32)"
        )
    return key


def parse_signing_keys(secrets: str) -> list[bytes]:
    """Decode comma-separated ``secrets``. During a rotation both the old and the new one are listed."""
    return [parse_signing_key(secret.strip()) for secret in secrets.split(",")]


def build_job_event(job: Mapping[str, Any]) -> bytes:
    """Return the webhook body for the JSON of an ended ``job``."""
    event = {"type": f"job.{job['status']}", "timestamp": job["finished_at"], "data": job}
    return json.dumps(event, separators=(",", ":")).encode()


def deliver_webhook(
    url: str,
    body: bytes,
    *,
    secret: str,
    message_id: str,
    attempt: int,
    allowlist: Sequence[str],
    team_urls: Sequence[str] | None = None,
) -> DeliveryResult:
    """Make the zero-based delivery ``attempt`` of ``body`` to ``url``.

    ``message_id`` is the same on every attempt, so that a receiver can drop duplicates.
    ``allowlist`` is checked each time, since it may have changed since the job was accepted. A URL
    outside ``team_urls`` is retried, because an invalid keys file empties that list until it is
    fixed.
    """
    headers = _build_signature_headers(body, parse_signing_keys(secret), message_id)
    try:
        target_url = check_url(url, allowlist, field="webhook_url")
        if team_urls is not None and not is_allowed(target_url, team_urls):
            detail = "The URL is not under the team's allowed_urls."
            return DeliveryResult(False, _compute_retry_delay(attempt, None), detail)
        response = send_request(target_url, body, headers=headers, timeout=TIMEOUT_SECONDS, max_bytes=0)
    except Problem:
        return DeliveryResult(False, None, "The URL is not under FUNCTREE_ALLOWED_URLS.")
    except NoResponseError as error:
        return DeliveryResult(False, _compute_retry_delay(attempt, None), f"The receiver {error}.")
    is_final = response.is_success or response.status == HTTPStatus.GONE
    retry_in = None if is_final else _compute_retry_delay(attempt, response.retry_after)
    return DeliveryResult(response.is_success, retry_in, f"The receiver answered {response.status}.")


def _build_signature_headers(body: bytes, keys: list[bytes], message_id: str) -> dict[str, str]:
    """Return the Standard Webhooks headers for ``body``, with one signature for each of ``keys``."""
    timestamp = int(time.time())
    signed_content = f"{message_id}.{timestamp}.".encode() + body
    digests = (base64.b64encode(hmac.digest(key, signed_content, "sha256")).decode() for key in keys)
    return {
        "webhook-id": message_id,
        "webhook-timestamp": str(timestamp),
        "webhook-signature": " ".join(f"v1,{digest}" for digest in digests),
    }


def _compute_retry_delay(attempt: int, retry_after: float | None) -> float | None:
    """Return the seconds to wait after ``attempt``, or None after the last."""
    if attempt >= len(RETRY_DELAYS_SECONDS):
        return None
    return max(add_jitter(RETRY_DELAYS_SECONDS[attempt]), min(retry_after or 0.0, RETRY_DELAYS_SECONDS[-1]))

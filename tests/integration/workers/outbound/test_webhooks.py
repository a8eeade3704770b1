import base64

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from functree_workers.outbound.webhooks import RETRY_DELAYS_SECONDS, build_job_event, deliver_webhook, parse_signing_key
from tests.support.mock_servers import Response, reserve_closed_port, respond_in_sequence, run_mock_server

SECRET = "whsec_" + base64.b64encode(bytes(range(32))).decode()
JOB = {"id": "j1", "name": "Zürich", "status": "failed", "finished_at": "2026-01-02T03:04:05Z"}


def attempt_delivery(url, attempt=0, allowlist=None, secret=SECRET):
    allowlist = [url] if allowlist is None else allowlist
    return deliver_webhook(
        f"{url}/hook", build_job_event(JOB), secret=secret, message_id="msg_j1", attempt=attempt, allowlist=allowlist
    )


def test_the_reference_library_verifies_a_message_and_only_that_message():
    with run_mock_server(respond_in_sequence(Response(status=204))) as receiver:
        delivery = attempt_delivery(receiver.url)
    (request,) = receiver.requests
    assert (delivery.delivered, delivery.retry_delay_seconds) == (True, None)
    assert request.headers["content-type"] == "application/json"
    assert Webhook(SECRET).verify(request.body, request.headers) == {
        "type": "job.failed",
        "timestamp": JOB["finished_at"],
        "data": JOB,
    }
    with pytest.raises(WebhookVerificationError):
        Webhook(SECRET).verify(request.body.replace(b"failed", b"passed"), request.headers)
    with pytest.raises(WebhookVerificationError):
        Webhook(bytes(32)).verify(request.body, request.headers)


def test_old_and_new_secrets_both_verify_during_rotation():
    new_secret = "whsec_" + base64.b64encode(bytes(range(1, 33))).decode()
    with run_mock_server(respond_in_sequence({})) as receiver:
        attempt_delivery(receiver.url, secret=f"{new_secret}, {SECRET}")
    (request,) = receiver.requests
    for secret in (SECRET, new_secret):
        assert Webhook(secret).verify(request.body, request.headers)["data"] == JOB


def test_failed_attempts_back_off_under_one_id_and_then_stop():
    with run_mock_server(respond_in_sequence(Response(status=500))) as receiver:
        delays = [
            attempt_delivery(receiver.url, attempt).retry_delay_seconds
            for attempt in range(len(RETRY_DELAYS_SECONDS) + 1)
        ]
    assert delays.pop() is None
    assert delays == sorted(delays)
    assert all(
        base_delay <= delay <= 1.2 * base_delay for base_delay, delay in zip(RETRY_DELAYS_SECONDS, delays, strict=True)
    )
    assert {request.headers["webhook-id"] for request in receiver.requests} == {"msg_j1"}


def test_retry_after_extends_delay_up_to_maximum():
    rate_limited_responses = [
        Response(status=429, headers={"retry-after": retry_after}) for retry_after in (500, 10**12)
    ]
    with run_mock_server(respond_in_sequence(*rate_limited_responses)) as receiver:
        assert attempt_delivery(receiver.url).retry_delay_seconds == 500
        assert attempt_delivery(receiver.url).retry_delay_seconds == RETRY_DELAYS_SECONDS[-1]


def test_status_410_is_not_retried():
    with run_mock_server(respond_in_sequence(Response(status=410))) as receiver:
        delivery = attempt_delivery(receiver.url)
    assert (delivery.delivered, delivery.retry_delay_seconds) == (False, None)


def test_unreachable_receiver_is_retried():
    with reserve_closed_port() as url:
        delivery = attempt_delivery(url)
    assert not delivery.delivered
    assert delivery.retry_delay_seconds > 0
    assert "cannot be reached" in delivery.detail


def test_a_redirect_is_a_failure_and_is_not_followed():
    with run_mock_server(respond_in_sequence(Response(status=308, headers={"location": "/new"}), {})) as receiver:
        assert not attempt_delivery(receiver.url).delivered
    assert len(receiver.requests) == 1


def test_url_removed_from_allowlist_is_not_called():
    with run_mock_server(respond_in_sequence({})) as receiver:
        delivery = attempt_delivery(receiver.url, allowlist=[f"{receiver.url}/other"])
    assert (delivery.delivered, delivery.retry_delay_seconds, receiver.requests) == (False, None, [])


def test_a_secret_is_read_with_or_without_prefix_and_padding():
    assert parse_signing_key(SECRET) == parse_signing_key(SECRET[6:].rstrip("=")) == bytes(range(32))


@pytest.mark.parametrize("secret", ["", "whsec_c2hvcnQ=", "a pass phrase that is not base64, é"])
def test_weak_or_malformed_secret_is_rejected_with_instructions(secret):
    with pytest.raises(ValueError, match="openssl rand"):
        parse_signing_key(secret)

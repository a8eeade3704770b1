import gzip
import ssl
import subprocess
import time
import tracemalloc

import pytest

from functree_workers.outbound import transport
from tests.support.harness import require_program
from tests.support.mock_servers import Response, reserve_closed_port, respond_in_sequence, run_mock_server

VALID_RESPONSE = {"predictions": [1.5] * 5}
GZIP_HEADERS = {"content-encoding": "gzip"}


def iter_slow_bytes(prefix):
    """Yield ``prefix`` and then one byte at a time, so that no single read times out."""
    yield prefix
    for _ in range(1500):
        time.sleep(0.02)
        yield b" "


@pytest.mark.parametrize(
    "error_response", [*(Response(status=code) for code in (408, 429, 500, 502, 503, 504, 555)), Response(raw=[])]
)
def test_transient_error_is_retried_with_the_same_body(frame_scorer, error_response):
    with run_mock_server(respond_in_sequence(error_response, error_response, VALID_RESPONSE)) as server:
        assert frame_scorer(server.url).values.tolist() == VALID_RESPONSE["predictions"]
    assert len(server.posts) == 3
    assert len({request.body for request in server.posts}) == 1


def test_retries_are_bounded(problem_catcher):
    with run_mock_server(respond_in_sequence(Response({"error": "warming up"}, 503))) as server:
        problem = problem_catcher(server.url)
    assert len(server.posts) == 3
    assert problem.code == "model_down"
    assert "answered 503, after 3 tries. It said: warming up" in problem.detail


@pytest.mark.parametrize(
    ("status", "expected_advice"),
    [(400, "`ignore`"), (401, "`model.headers`"), (404, "`model.url`"), (413, "batch_size")],
)
def test_client_error_is_not_retried_and_includes_advice(problem_catcher, status, expected_advice):
    with run_mock_server(respond_in_sequence(Response(status=status))) as server:
        assert expected_advice in problem_catcher(server.url).detail
    assert len(server.posts) == 1


def test_long_error_message_keeps_its_end_and_omits_stack_trace(problem_catcher):
    error = {"message": f"Bad data {'1 2 3 ' * 900}: lacks 'age'\x1b[2J", "stack_trace": "File x"}
    with run_mock_server(respond_in_sequence(Response(error, 400))) as server:
        detail = problem_catcher(server.url).detail
    assert "lacks 'age'\\x1b[2J. It is sent" in detail
    assert "File x" not in detail
    assert len(detail) < 800


def test_retry_after_delays_the_retry(frame_scorer):
    with run_mock_server(
        respond_in_sequence(Response(status=429, headers={"retry-after": 1}), VALID_RESPONSE)
    ) as server:
        frame_scorer(server.url)
    assert server.posts[1].time - server.posts[0].time >= 1


@pytest.mark.parametrize("retry_after", ["3600", "9" * 400, "Fri, 01 Jan 2100 00:00:00 GMT"])
def test_retry_after_above_maximum_fails_immediately(problem_catcher, retry_after):
    with run_mock_server(respond_in_sequence(Response(status=503, headers={"retry-after": retry_after}))) as server:
        assert "asks for a wait" in problem_catcher(server.url).detail
    assert len(server.posts) == 1


@pytest.mark.parametrize("retry_after", ["soon", "-1", "nan", "Mon, 01 Jan 1990 00:00:00 GMT"])
def test_invalid_retry_after_is_ignored(frame_scorer, retry_after):
    with run_mock_server(
        respond_in_sequence(Response(status=503, headers={"retry-after": retry_after}), VALID_RESPONSE)
    ) as server:
        assert len(frame_scorer(server.url).values) == 5


def test_progress_callback_can_cancel_backoff(frame_scorer):
    def raise_interrupt(fraction):
        raise InterruptedError

    rate_limited_response = Response(status=429, headers={"retry-after": 100})
    with run_mock_server(respond_in_sequence(rate_limited_response)) as server, pytest.raises(InterruptedError):
        frame_scorer(server.url, progress=raise_interrupt)
    assert len(server.posts) == 1


def test_unreachable_model_error_includes_url_without_query(problem_catcher):
    with reserve_closed_port() as url:
        problem = problem_catcher(url, url=f"{url}/score?code=s3cret")
    assert (problem.status, problem.code) == (502, "model_down")
    assert f"{url}/score cannot be reached" in problem.detail
    assert "s3cret" not in problem.detail


@pytest.mark.parametrize("prefix", [b"HTTP/1.1 200 OK\r\nx: ", b"HTTP/1.1 200 OK\r\n\r\n"])
def test_timeout_applies_to_slowly_streamed_response(problem_catcher, prefix):
    with run_mock_server(lambda request: Response(raw=iter_slow_bytes(prefix))) as server:
        problem = problem_catcher(server.url, settings={"model_timeout_seconds": 0.3, "model_retries": 0})
    assert (problem.status, problem.code) == (504, "model_timeout")


def test_gzip_response_is_decompressed_and_corrupt_gzip_is_reported(frame_scorer, problem_catcher):
    compressed_response = Response(gzip.compress(b"[1.5, 1.5, 1.5, 1.5, 1.5]"), headers=GZIP_HEADERS)
    with run_mock_server(
        respond_in_sequence(compressed_response, Response(b"not gzip", headers=GZIP_HEADERS))
    ) as server:
        assert frame_scorer(server.url).values.tolist() == VALID_RESPONSE["predictions"]
        assert "cannot be unpacked" in problem_catcher(server.url).detail


@pytest.mark.parametrize("is_compressed", [False, True])
def test_response_size_limit_applies_after_decompression_and_bounds_memory(
    frame_scorer, problem_catcher, is_compressed
):
    body = b" " * 30_000_000
    large_response = Response(gzip.compress(body), headers=GZIP_HEADERS) if is_compressed else Response(body)
    with run_mock_server(respond_in_sequence(VALID_RESPONSE, large_response)) as server:
        frame_scorer(server.url)
        tracemalloc.start()
        problem = problem_catcher(server.url, settings={"max_model_reply_bytes": 100_000})
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert problem.code == "model_reply_too_large"
    assert peak_bytes < 5_000_000


def test_a_redirect_is_not_followed_even_to_an_allowed_url(problem_catcher):
    with run_mock_server(
        respond_in_sequence(Response(status=307, headers={"location": "/other"}), VALID_RESPONSE)
    ) as server:
        assert "Redirects are not followed" in problem_catcher(server.url).detail
    assert len(server.requests) == 1


def test_a_url_outside_the_allow_list_is_never_called(problem_catcher):
    with run_mock_server(respond_in_sequence(VALID_RESPONSE)) as server:
        assert problem_catcher(f"{server.url}/m", url=f"{server.url}/more").status == 422
    assert server.requests == []


def test_proxy_environment_variables_are_ignored(frame_scorer, monkeypatch):
    with (
        run_mock_server(respond_in_sequence(VALID_RESPONSE)) as proxy,
        run_mock_server(respond_in_sequence(VALID_RESPONSE)) as server,
    ):
        for name in ("http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"):
            monkeypatch.setenv(name, proxy.url)
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        frame_scorer(server.url)
    assert (len(server.requests), proxy.requests) == (1, [])


@pytest.mark.integration
def test_a_certificate_must_come_from_a_trusted_authority(frame_scorer, problem_catcher, monkeypatch, tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    options = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    command = [require_program("openssl"), *options.split(), "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    tls_context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls_context.load_cert_chain(certificate, key)
    with run_mock_server(respond_in_sequence(VALID_RESPONSE), tls_context) as server:
        assert "CERTIFICATE_VERIFY_FAILED" in problem_catcher(server.url).detail
        assert server.requests == []
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        monkeypatch.setattr(transport, "_get_ssl_context", transport._get_ssl_context.__wrapped__)
        assert frame_scorer(server.url).values.tolist() == VALID_RESPONSE["predictions"]

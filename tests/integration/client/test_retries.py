"""The client against scripted servers: retries, polling and errors."""

import pickle
import sys

import numpy as np
import pytest

from functree_client import Client, ServiceError, _jobs
from tests.support.mock_servers import Response, reserve_closed_port, respond_in_sequence, run_mock_server


def make_problem_response(status, **headers):
    body = {"type": "urn:x", "title": "Title", "status": status, "detail": "The cause."}
    return Response(body, status, {"content-type": "application/problem+json"} | headers)


def make_job(status, fraction=0.0, error=None):
    progress = {"stage": status, "fraction": fraction}
    return {"id": "j1", "status": status, "progress": progress, "error": error}


@pytest.fixture(autouse=True)
def short_delays(monkeypatch):
    monkeypatch.setattr("functree_common.backoff.FIRST_DELAY_SECONDS", 0.001)
    monkeypatch.setattr(_jobs, "MIN_POLL_SECONDS", 0.001)


def test_retries_reuse_the_idempotency_key_and_each_job_gets_a_new_one():
    faults = Response(raw=[]), make_problem_response(503), Response(b"Bad Gateway", 502)
    with run_mock_server(respond_in_sequence(*faults, make_job("succeeded"))) as server, Client(server.url) as client:
        assert client.compare("a", "b").id == "j1"
        client.compare("a", "b")
    keys = [request.headers["idempotency-key"] for request in server.posts]
    assert keys[:4] == [keys[0]] * 4
    assert keys[4] != keys[0]


def test_complete_file_is_uploaded_on_each_attempt(tmp_path):
    (tmp_path / "rows.csv").write_bytes(b"a;y\r\n1,5;\xe9\r\n")
    responder = respond_in_sequence(make_problem_response(429), {"id": "d1"}, make_job("succeeded"))
    with run_mock_server(responder) as server, Client(server.url) as client:
        client.explain(tmp_path / "rows.csv", target="y", read={"missing": ["-", "?"]})
    first_request, second_request, _ = server.posts
    assert first_request.body == second_request.body
    assert b"a;y\r\n1,5;\xe9\r\n" in second_request.body
    assert second_request.path == "/v1/datasets?missing=-&missing=%3F"


def test_retry_after_header_is_respected():
    responder = respond_in_sequence(make_problem_response(429, **{"retry-after": 1}), {})
    with run_mock_server(responder) as server, Client(server.url) as client:
        client.request("GET", "/v1/jobs")
    assert server.requests[1].time - server.requests[0].time >= 1


@pytest.mark.parametrize(("status", "attempt_count"), [(503, 3), (422, 1), (500, 1), (502, 1)])
def test_only_transient_problems_are_retried(status, attempt_count):
    with (
        run_mock_server(respond_in_sequence(make_problem_response(status))) as server,
        Client(server.url, retries=2) as client,
    ):
        with pytest.raises(ServiceError, match=r"^The cause\.$") as exception_info:
            client.surrogate("s1").report()
        assert len(server.requests) == attempt_count
    error = pickle.loads(pickle.dumps(exception_info.value))
    assert (error.status, error.type, error.title) == (status, "urn:x", "Title")


def test_connection_error_names_the_url_without_its_password():
    with reserve_closed_port() as url, Client(url.replace("//", "//me:s3cret@"), retries=10**6) as client:
        with pytest.raises(ServiceError, match=f"No answer from {url}") as exception_info:
            client.surrogate("s1").report()
        assert exception_info.value.status is None


@pytest.mark.parametrize("status", [200, 301, 404])
def test_response_from_another_kind_of_server_is_reported(status):
    page = Response(b"<html>\nWelcome</html>", status, {"location": "/elsewhere"})
    with run_mock_server(respond_in_sequence(page)) as server, Client(server.url) as client:
        with pytest.raises(ServiceError, match="not a functree reply: '<html> Welcome"):
            client.surrogate("s1").report()
        assert len(server.requests) == 1


def test_api_key_is_read_from_the_environment_and_sent_only_to_the_service(monkeypatch):
    monkeypatch.setenv("FUNCTREE_API_KEY", "key-1\n")
    with run_mock_server(respond_in_sequence({})) as server, Client(f"{server.url}/behind/a/proxy") as client:
        client.surrogate("../x?").report()
        with pytest.raises(ValueError, match="one slash"):
            client.request("GET", f"{server.url}/elsewhere")
    (request,) = server.requests
    assert request.headers["authorization"] == "Bearer key-1"
    assert request.path == "/behind/a/proxy/v1/surrogates/..%2Fx%3F/report"


def test_polling_reports_progress_and_survives_a_service_restart():
    responses = (
        make_job("queued"),
        make_job("running", 0.5),
        Response(raw=[]),
        make_problem_response(503),
        make_job("succeeded"),
    )
    progress_updates = []
    with run_mock_server(respond_in_sequence(*responses)) as server, Client(server.url) as client:
        client.compare("a", "b", progress=lambda *step: progress_updates.append(step))
    assert progress_updates == [("queued", 0.0), ("running", 0.5), ("done", 1.0)]


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_is_drawn_on_a_terminal_only(capsys, monkeypatch, is_terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setattr("functree_client._jobs.MIN_POLL_SECONDS", 0.2)
    # A short call shows no progress bar.
    responses = *[make_job("running", 0.4)] * 8, make_job("succeeded")
    with run_mock_server(respond_in_sequence(*responses)) as server, Client(server.url) as client:
        client.compare("a", "b")
    assert ("running 40%" in capsys.readouterr().err) == is_terminal


@pytest.mark.parametrize(
    ("final_job", "expected_message"),
    [(make_job("failed", error=make_problem_response(502).body), "cause"), (make_job("canceled"), "cancel")],
)
def test_unsuccessful_job_raises_an_error_with_its_id(final_job, expected_message):
    with run_mock_server(respond_in_sequence(make_job("queued"), final_job)) as server, Client(server.url) as client:
        with pytest.raises(ServiceError, match=expected_message) as exception_info:
            client.compare("a", "b")
        assert exception_info.value.job_id == "j1"


def test_job_timeout_cancels_the_job_and_deletes_the_dataset():
    responder = respond_in_sequence({"id": "d1"}, make_job("running"))
    with run_mock_server(responder) as server, Client(server.url, job_timeout=0.05) as client:
        with pytest.raises(TimeoutError, match="j1"):
            client.explain(np.eye(3), target="x0")
        last_requests = [(request.method, request.path) for request in server.requests[-2:]]
    assert last_requests == [("POST", "/v1/jobs/j1/cancel"), ("DELETE", "/v1/datasets/d1")]


@pytest.mark.parametrize(
    ("data", "fields", "expected_message"),
    [
        (np.eye(3), {}, "exactly one of predict"),
        (np.eye(3), {"predict": len, "target": "x0"}, "exactly one of predict"),
        (np.eye(3), {"predict": "model"}, "must be a function"),
        (np.eye(3), {"target": "x0", "probe_rows": 100}, "requires predict"),
        (np.eye(3), {"target": [1, 2]}, "2 values for 3 rows"),
        (np.ones(3), {"target": "x0"}, "two-dimensional"),
        ("rows.csv", {"predict": len}, "frame or an array"),
        ("rows.csv", {"target": [1, 2]}, "name of a column"),
    ],
)
def test_invalid_call_is_rejected_before_any_request(data, fields, expected_message):
    with run_mock_server(respond_in_sequence({})) as server, Client(server.url) as client:
        with pytest.raises((TypeError, ValueError), match=expected_message):
            client.explain(data, **fields)
        assert server.requests == []

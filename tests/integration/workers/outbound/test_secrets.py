import base64
import json
import logging
import traceback
from urllib.parse import quote

import pytest
from pydantic import ValidationError

from functree_workers.outbound.redaction import redact_secrets
from functree_workers.schemas.model_endpoint import ModelEndpoint
from tests.support.mock_servers import Response, respond_in_sequence, run_mock_server

TOKEN = 'Zq7/x9+Kp2"Vw4&Yt8=Jm5'
HEADERS = {"Authorization": f"Bearer {TOKEN}"}


def test_headers_reach_the_model(frame_scorer):
    with run_mock_server(respond_in_sequence([1.5] * 5)) as server:
        frame_scorer(server.url, headers=HEADERS)
    assert server.posts[0].headers["authorization"] == f"Bearer {TOKEN}"


@pytest.mark.parametrize(
    "echo",
    [
        lambda headers: Response({"error": f"no good: {headers}"}, 400),
        lambda headers: Response(f"no good: {headers}".encode(), 401),
        lambda headers: Response({"request": headers}, 500, {"x-echo": TOKEN}),
        lambda headers: Response(f"<pre>{headers}</pre>".encode()),
        lambda headers: Response(headers),
        lambda headers: Response({"predictions": [TOKEN] * 5}),
        lambda headers: Response({"predictions": [TOKEN, "a", "a", "a", "a"]}),
        lambda headers: Response({"predictions": [{TOKEN: 0.5, "a": 0.5}] * 5}),
        lambda headers: Response(status=302, headers={"location": f"/login?token={TOKEN}"}),
        lambda headers: Response(raw=[f"{TOKEN}\r\n\r\n".encode()]),
    ],
)
def test_echoed_headers_reach_no_problem_traceback_or_log(problem_catcher, caplog, echo):
    caplog.set_level(logging.DEBUG)
    with run_mock_server(lambda request: echo(request.headers)) as server:
        problem = problem_catcher(server.url, headers=HEADERS)
    error_text = json.dumps(problem.to_dict()) + "".join(traceback.format_exception(problem))
    for fragment in ("Zq7", "Kp2", "Vw4", "Jm5"):
        assert fragment not in error_text + caplog.text


@pytest.mark.parametrize(
    "encoded_secret",
    [
        TOKEN,
        TOKEN[:9],
        TOKEN[-7:],
        TOKEN.upper(),
        json.dumps(TOKEN)[1:-1],
        quote(TOKEN, safe=""),
        TOKEN.encode().hex(),
        *(base64.b64encode(f"{lead}{TOKEN}".encode()).decode() for lead in ("", "a", "ab")),
    ],
)
def test_secret_is_masked_in_any_encoding_and_other_text_is_preserved(encoded_secret):
    masked = redact_secrets(f"column age is missing, {encoded_secret} refused", HEADERS.values())
    assert masked.replace("[redacted]", "").replace('"', "") == "column age is missing,  refused"


def test_an_echoed_query_value_is_masked(problem_catcher):
    with run_mock_server(lambda request: Response({"error": f"2 faults in {request.path}"}, 404)) as server:
        problem = problem_catcher(server.url, url=f"{server.url}/m?version=2&code={quote(TOKEN, safe='')}")
    assert problem.detail.endswith("2 faults in [redacted]")


def test_a_short_secret_and_a_decoded_password_are_masked():
    basic = "Basic " + base64.b64encode(b"carol:hunter2").decode()
    assert redact_secrets("key k9 for hunter2", ["k9", basic, ""]) == "key [redacted] for [redacted]"


def test_serialized_endpoint_omits_headers():
    endpoint = ModelEndpoint(url="http://127.0.0.1/", protocol="mlflow", headers=HEADERS)
    assert "Zq7" not in f"{endpoint!r}{endpoint.model_dump()}{endpoint.model_dump_json()}"
    assert endpoint.get_secret_headers() == HEADERS


@pytest.mark.parametrize(
    "headers", [{"X-Key": "Zq7\r\nOther: 1"}, {"X-Key": "Zq7é"}, {"X-Key: Zq7": ""}, {"Content-Length": "1"}]
)
def test_invalid_header_is_rejected_without_being_quoted(headers):
    with pytest.raises(ValidationError) as caught:
        ModelEndpoint(url="http://127.0.0.1/", protocol="mlflow", headers=headers)
    assert "Zq7" not in str(caught.value)

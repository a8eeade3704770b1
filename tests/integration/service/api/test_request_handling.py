"""Middleware and parser behavior that cannot be triggered through a healthy service."""

import asyncio
import errno
import hashlib
import json
from unittest.mock import Mock, patch

import httpx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from prometheus_client import CollectorRegistry
from starlette.requests import Request

from functree_service.api import bodies
from functree_service.api.telemetry import TelemetryMiddleware
from functree_service.operations import uploads
from functree_service.schemas.bodies import Body
from functree_workers.problems import Problem
from tests.integration.service.api.helpers import get_problem_detail


@pytest.mark.parametrize(
    ("error", "status"), [(KeyError("a cell"), 500), (OSError(errno.ENOSPC, "No space left on device", "/a cell"), 507)]
)
def test_unexpected_error_returns_a_problem_without_its_message(error, status, caplog):
    async def raise_error(scope, receive, send):
        raise error

    async def send_request():
        transport = httpx.ASGITransport(TelemetryMiddleware(raise_error, CollectorRegistry()))
        async with httpx.AsyncClient(transport=transport) as client:
            return await client.get("http://localhost/")

    response = asyncio.run(send_request())
    assert "a cell" not in get_problem_detail(response, status)
    assert "x-request-id" in response.headers
    assert caplog.records[0].exc_info[1] is error


def test_stalled_body_times_out_with_408(monkeypatch):
    async def receive_batches():
        request = Request({"type": "http", "headers": []}, asyncio.Event().wait)
        return [batch async for batch in bodies.iter_body_batches(request, 100, "")]

    monkeypatch.setattr(bodies, "INACTIVITY_TIMEOUT_SECONDS", 0.01)
    with pytest.raises(Problem) as error_info:
        asyncio.run(receive_batches())
    assert error_info.value.status == 408


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(
    content=st.lists(st.sampled_from([b"\r\n", b"--", b"cu", b"\r\n--c", b"\0\xff"])).map(b"".join),
    names=st.lists(st.text(st.sampled_from('é";\\ a\r\n')), min_size=1, max_size=3),
    chunk_size=st.integers(1, 50),
)
def test_multipart_parsing_is_independent_of_chunk_size(tmp_path_factory, content, names, chunk_size):
    headers = {"Content-Type": "multipart/form-data; boundary=cut"}
    form = {"files": {"data": content}, "data": {"ignore": names}, "headers": headers}
    body = httpx.Request("POST", "http://localhost/", **form).read()
    with patch.object(uploads, "_CHUNK_BYTES", chunk_size):
        upload = parse_form(body, tmp_path_factory.getbasetemp())
    assert (upload.files["data"].read(), upload.fields) == (content, {"ignore": names})


def parse_form(content, directory):
    body = Body(content_type="multipart/form-data; boundary=cut", size=len(content), content=content)
    return uploads.parse_upload(body, directory)


def encode_form(**form):
    headers = {"Content-Type": "multipart/form-data; boundary=cut"}
    return httpx.Request("POST", "http://localhost/", headers=headers, **form).read()


@pytest.mark.parametrize("row_count", [1, 600_000])
def test_form_fingerprint_has_the_stored_format(tmp_path, row_count):
    rows = b"1\n" * row_count
    form = encode_form(files={"data": rows}, data={"predictions": ["1", "2"], "model_file": "", "name": "é"})
    digests = {"data": hashlib.sha256(rows).hexdigest(), "predictions": hashlib.sha256(b"1\n2").hexdigest()}
    assert parse_form(form, tmp_path).compute_fingerprint() == json.dumps([None, digests, {"name": ["é"]}])


def test_full_disk_is_not_reported_as_a_malformed_form(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.NamedTemporaryFile", Mock(side_effect=OSError(errno.ENOSPC, "No space")))
    with pytest.raises(OSError, match="No space"):
        parse_form(encode_form(files={"data": b"1\n" * 600_000}), tmp_path)

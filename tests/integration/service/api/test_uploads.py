import gzip
import io
import json
import socket
from contextlib import contextmanager

import httpx
import polars as pl
import pytest

from tests.integration.service.api.helpers import encode_csv, get_problem_detail, make_columns, parse_strict_json
from tests.support.harness import wait_until

TABLE = make_columns(30)
CSV = encode_csv(TABLE)
MULTIPART_HEADERS = {"Content-Type": "multipart/form-data; boundary=cut"}
DATA_PART = b'--cut\r\nContent-Disposition: form-data; name="data"; filename="t"\r\n\r\n' + CSV


def encode_parquet():
    buffer = io.BytesIO()
    pl.DataFrame(TABLE).write_parquet(buffer)
    return buffer.getvalue()


def download_columns(client, dataset):
    response = client.get(f"/v1/datasets/{dataset['id']}/rows?format=parquet")
    return pl.read_parquet(response.content).to_dict(as_series=False)


@pytest.mark.parametrize(
    "request_kwargs",
    [
        {"content": CSV},
        {"content": CSV, "headers": {"Content-Type": "application/x-www-form-urlencoded"}},
        {"content": CSV, "headers": {"Content-Type": "application/json"}},
        {"content": gzip.compress(CSV), "headers": {"Content-Encoding": "gzip"}},
        {"content": encode_parquet()},
        {"content": DATA_PART + b"\r\n--cut--\r\n", "headers": MULTIPART_HEADERS},
        {"files": {"data": ("../../rows.xlsx", CSV, "image/png")}},
        {"files": {"data": (None, json.dumps(TABLE))}},
        {"json": TABLE},
        {"json": {"data": TABLE}},
        {"json": pl.DataFrame(TABLE).to_dicts()},
        {"json": {"columns": list(TABLE), "data": pl.DataFrame(TABLE).rows()}},
    ],
    ids=range(12),
)
def test_every_upload_encoding_stores_the_same_table(client, request_kwargs):
    response = client.post("/v1/datasets", **request_kwargs)
    dataset = parse_strict_json(response, 201)
    assert parse_strict_json(client.get(response.headers["location"])) == dataset
    assert download_columns(client, dataset) == TABLE


def test_body_spooled_to_disk_is_stored_intact(service, client):
    table = make_columns(60_000)
    content = encode_csv(table)
    chunks = (content[start : start + 70_001] for start in range(0, len(content), 70_001))
    for request_kwargs in ({"content": chunks}, {"files": {"data": content}}):
        dataset = parse_strict_json(client.post("/v1/datasets", **request_kwargs), 201)
        assert download_columns(client, dataset) == table
    assert not list_scratch_directories(service)


def test_read_options_are_accepted_in_query_or_form(client):
    options = {"text": ["a", "b"], "delimiter": "semicolon"}
    content = encode_csv(TABLE, ";")
    for request_kwargs in ({"params": options, "content": content}, {"data": options, "files": {"data": content}}):
        dataset = parse_strict_json(client.post("/v1/datasets", **request_kwargs), 201)
        types = [column["type"] for column in dataset["columns"]]
        assert types[:3] == ["categorical", "categorical", "numeric"]


@pytest.mark.parametrize(
    ("request_kwargs", "status", "expected_message"),
    [
        ({"content": b""}, 422, "empty"),
        ({"files": {"data": (None, "rows.csv")}}, 422, "put @"),
        ({"files": {"file": CSV}}, 422, "Unknown field 'file'"),
        ({"files": {"sheet": (None, "x")}}, 422, "data:"),
        ({"files": [("data", CSV), ("data", CSV)]}, 422, "more than once"),
        ({"files": {"data": CSV, "sheet": b"\xff\xfe"}}, 422, "not UTF-8"),
        ({"files": {"data": CSV, "sheet": b"x" * (5 << 20)}}, 413, "fields"),
        ({"files": {"data": CSV}, "data": {"decimal": ","}, "params": {"decimal": "."}}, 422, "disagree"),
        ({"content": DATA_PART, "headers": MULTIPART_HEADERS}, 400, "closing boundary"),
        ({"content": CSV, "headers": MULTIPART_HEADERS}, 400, "boundary"),
        ({"content": CSV, "headers": {"Content-Type": "multipart/form-data"}}, 400, "no boundary"),
        ({"content": b"--cut\r\nA: b\r\n\r\nx\r\n--cut--", "headers": MULTIPART_HEADERS}, 400, "no name"),
    ],
    ids=range(12),
)
def test_invalid_upload_is_rejected_with_its_cause(client, request_kwargs, status, expected_message):
    assert expected_message in get_problem_detail(client.post("/v1/datasets", **request_kwargs), status)


def test_newlines_stripped_by_curl_are_detected(client):
    headers = {"Content-Type": "application/x-www-form-urlencoded"}
    response = client.post("/v1/datasets", content=CSV.replace(b"\n", b""), headers=headers)
    assert "--data-binary" in get_problem_detail(response)


def list_scratch_directories(service):
    return list((service.data_dir / "scratch").glob("*/*"))


@contextmanager
def start_upload(service, content_length):
    url = httpx.URL(service.url)
    with socket.create_connection((url.host, url.port), timeout=120) as connection:
        request_head = "POST /v1/datasets HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer first-key"
        connection.sendall(f"{request_head}\r\nContent-Length: {content_length}\r\n\r\n".encode())
        yield connection


def test_oversized_content_length_is_rejected_before_the_body(keyed_service):
    with start_upload(keyed_service, 10**12) as connection:
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_upload_streams_to_disk_and_is_removed_on_disconnect(keyed_service):
    initial_datasets = keyed_service.client.get("/v1/datasets").json()
    with start_upload(keyed_service, 3 << 20) as connection:
        connection.sendall(b"1,2\n" * 700_000)
        wait_until(lambda: list_scratch_directories(keyed_service))
        assert keyed_service.client.get("/v1/jobs").status_code == 200
    wait_until(lambda: not list_scratch_directories(keyed_service))
    assert keyed_service.client.get("/v1/datasets").json() == initial_datasets


@pytest.mark.parametrize(
    ("path", "build_request_kwargs", "setting"),
    [
        ("/v1/datasets", lambda: {"content": (b"1,2\n" * 9999 for _ in range(99))}, "MAX_BYTES"),
        ("/v1/datasets", lambda: {"content": gzip.compress(b"1,2\n" * 10**6)}, "MAX_BYTES"),
        ("/v1/datasets", lambda: {"content": encode_csv(make_columns(1001))}, "MAX_ROWS"),
        ("/v1/surrogates", lambda: {"json": {"data": {"a": ["x" * 300_000]}}}, "MAX_JSON_BYTES"),
        ("/v1/datasets/a/probes", lambda: {"json": {"weights": "x" * (5 << 20)}}, "takes no table"),
    ],
    ids=["chunked", "compressed", "rows", "json", "no table"],
)
def test_oversized_request_gets_413_naming_the_limit(keyed_service, path, build_request_kwargs, setting):
    assert setting in get_problem_detail(keyed_service.client.post(path, **build_request_kwargs()), 413)
    assert not list_scratch_directories(keyed_service)


def test_csv_is_safe_for_spreadsheets_but_probes_are_exact(client):
    table = TABLE | {"group": ["=1+1", "plain"] * 15}
    dataset = client.post("/v1/datasets", json=table).headers["location"]
    probes = client.post(f"{dataset}/probes", json={"ignore": ["y"], "rows": 60})
    assert [column["name"] for column in parse_strict_json(probes, 201)["columns"]] == ["a", "b", "noise", "group"]
    assert "'=1+1" in client.get(f"{dataset}/rows?format=csv").text
    probe_response = client.get(f"{probes.headers['location']}/rows?format=csv")
    assert set(pl.read_csv(probe_response.content)["group"]) == {"=1+1", "plain"}
    assert parse_strict_json(client.get(f"{dataset}/rows"))["columns"] == list(table)


def test_deleted_dataset_returns_404(client):
    dataset = client.post("/v1/datasets", content=CSV).headers["location"]
    assert client.delete(dataset).status_code == 204
    for response in (client.get(dataset), client.get(f"{dataset}/rows"), client.delete(dataset)):
        get_problem_detail(response, 404)

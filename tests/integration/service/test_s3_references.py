"""Data and models by s3:// reference, on the mock and on a real server."""

import json
import socket
import subprocess

import pandas as pd
import pytest
import xgboost

import functree
from functree.tables import Limits, read_table
from functree_client import Client
from functree_common.frames import normalize_data
from functree_common.s3 import BucketError
from tests.integration.service.api.helpers import get_problem_detail, make_columns, parse_strict_json, wait_for_success
from tests.support.harness import FUNCTREE_EXECUTABLE, Service, build_environment

ROWS = pd.DataFrame(make_columns(120)).drop(columns="group").assign(month=["a:1"] * 60 + ["b"] * 60)
MODEL = xgboost.XGBRegressor(n_estimators=5, max_depth=3, n_jobs=1).fit(ROWS[["a", "b"]], ROWS.y)
LAKE_URI = "s3://functree/lake"
FILE_URI, DIRECTORY_URI, MODEL_URI = (f"{LAKE_URI}/rows ü+%41.csv", f"{LAKE_URI}/table/", f"{LAKE_URI}/model/model.ubj")


@pytest.fixture(scope="module")
def data_bucket(any_bucket):
    put_object = any_bucket.put_object
    put_object(FILE_URI.removeprefix("s3://functree/"), ROWS.to_csv(index=False).encode())
    for name, start, end in [("a%3A1/part-2", 0, 30), ("a%3A1/part-10", 30, 60), ("b/0", 60, 120)]:
        part = ROWS[start:end].drop(columns="month").to_parquet(index=False)
        put_object(f"lake/table/month={name}.parquet", part)
    for marker in ("lake/table/", "lake/table/month=b/", "lake/table/_SUCCESS"):
        put_object(marker, b"")
    put_object("lake/table-2/rows.csv", b"other\n1\n")
    put_object("lake/model/model.ubj", bytes(MODEL.get_booster().save_raw("ubj")))
    put_object("lake/model/notes.md", b"# Notes")
    for part_name in "12":
        put_object(f"lake/large/{part_name}.csv", b"a\n" + b"1\n" * 300_000)
    return any_bucket


@pytest.fixture(scope="module")
def s3_service(data_bucket, tmp_path_factory):
    """A service whose store is in the same bucket, under the allowed prefix."""
    settings = {"store_url": f"{LAKE_URI}/own/store", "allowed_urls": LAKE_URI, "max_bytes": 1_000_000}
    with Service(tmp_path_factory.mktemp("served"), workers=1, **settings, **data_bucket.aws_environment) as service:
        yield service


@pytest.fixture
def s3_environment(data_bucket, monkeypatch):
    data_bucket.patch_environment(monkeypatch)


@pytest.mark.parametrize("uri", [FILE_URI, DIRECTORY_URI, DIRECTORY_URI.rstrip("/")])
def test_file_or_directory_uri_creates_a_dataset(s3_service, uri):
    for request_kwargs in ({"json": {"data_uri": uri}}, {"files": {"data_uri": (None, uri)}}):
        dataset = s3_service.client.post("/v1/datasets", **request_kwargs)
        parse_strict_json(dataset, 201)
        rows = s3_service.client.get(f"{dataset.headers['location']}/rows").json()
        pd.testing.assert_frame_equal(pd.DataFrame(**rows), ROWS)


@pytest.mark.parametrize("model_uri", [MODEL_URI, f"{LAKE_URI}/model"])
def test_model_rows_and_query_tables_are_accepted_by_uri(s3_service, model_uri):
    body, idempotency_headers = ({"data_uri": DIRECTORY_URI, "model_uri": model_uri}, {"Idempotency-Key": model_uri})
    job = wait_for_success(s3_service, s3_service.client.post("/v1/surrogates", json=body, headers=idempotency_headers))
    assert s3_service.client.post("/v1/surrogates", json=body, headers=idempotency_headers).json()["id"] == job["id"]
    path = f"/v1/surrogates/{job['id']}"
    result = parse_strict_json(s3_service.client.post(f"{path}/predict", json={"data_uri": FILE_URI}))
    assert result["predictions"] == pytest.approx(MODEL.predict(ROWS[["a", "b"]]), abs=1e-5)
    tables = {"data_uri": FILE_URI, "baseline_uri": DIRECTORY_URI}
    drift_job = wait_for_success(s3_service, s3_service.client.post(f"{path}/drifts", json=tables))
    (group,) = s3_service.client.get(drift_job["links"]["result"]).json()["groups"]
    assert (group["rows"], group["outputs"][0]["change"]) == (120, pytest.approx(0, abs=1e-9))


@pytest.mark.parametrize(
    ("uri", "status", "expected_message"),
    [
        ("s3://functree/ready", 422, "FUNCTREE_ALLOWED_URLS"),
        (f"{LAKE_URI}/own/store/identity.json", 422, "own store"),
        (f"{LAKE_URI}/own", 422, "own store"),
        (LAKE_URI, 422, "own store"),
        (f"{LAKE_URI}/table/../own/store", 422, "'..'"),
        ("example.csv", 422, "s3://bucket/key"),
        (f"{LAKE_URI}/tab", 422, "no such file or directory"),
        (f"{LAKE_URI}/large", 413, "FUNCTREE_MAX_BYTES"),
    ],
)
def test_invalid_uri_is_rejected_with_its_cause(s3_service, uri, status, expected_message):
    assert expected_message in get_problem_detail(
        s3_service.client.post("/v1/datasets", json={"data_uri": uri}), status
    )
    if status == 422:
        body = {"data_uri": FILE_URI, "model_uri": uri}
        assert expected_message in get_problem_detail(s3_service.client.post("/v1/surrogates", json=body))
    assert not list(s3_service.data_dir.glob("scratch/*/*/*"))


def test_upload_and_uri_are_mutually_exclusive(s3_service):
    form = {"data_uri": FILE_URI, "model_uri": MODEL_URI}
    for part in ("data", "model_file"):
        response = s3_service.client.post("/v1/surrogates", data=form, files={part: b"a\n1\n"})
        assert "not both" in get_problem_detail(response)


def test_client_forwards_uris_without_fetching_them(s3_service, monkeypatch, tmp_path):
    monkeypatch.setattr("functree_common.s3.connect_s3", None)
    with Client(s3_service.url) as client:
        surrogate = client.explain(DIRECTORY_URI, model=MODEL_URI)
        assert (surrogate.predict(FILE_URI) == surrogate.predict(ROWS)).all()
        assert client.compare(surrogate, surrogate, data=FILE_URI).result["rows"] == 120
        surrogate.batch(DIRECTORY_URI, tmp_path / "reasons.parquet")
    assert len(pd.read_parquet(tmp_path / "reasons.parquet")) == 120


def test_python_api_accepts_uris_as_paths(s3_environment, tmp_path):
    explanation = functree.explain(DIRECTORY_URI, model=MODEL_URI, features=["a", "b"])
    local_explanation = functree.explain(ROWS, model=MODEL)
    parts = [f"{DIRECTORY_URI}month=a%3A1", f"{DIRECTORY_URI}month=b"]
    assert (explanation.predict(FILE_URI) == explanation.predict(parts)).all()
    assert explanation.strengths()[0]["strength"] == pytest.approx(local_explanation.strengths()[0]["strength"])
    explanation.save(saved_uri := "s3://functree/out/march.json")
    assert functree.load(saved_uri).report() == explanation.report()
    explanation.batch(FILE_URI, output_uri := "s3://functree/out/reasons.parquet")
    assert read_table(normalize_data(output_uri)).frame.height == 120


@pytest.mark.parametrize("any_bucket", ["real_bucket"], indirect=True)
@pytest.mark.integration
def test_cli_accepts_uris_as_paths(data_bucket):
    saved_uri = "s3://functree/out/saved"
    for arguments in (
        ["explain", DIRECTORY_URI, "--model", MODEL_URI, "--out", f"{saved_uri}.json", "--format", "table"],
        ["predict", f"{saved_uri}.json", FILE_URI],
    ):
        result = subprocess.run(
            [FUNCTREE_EXECUTABLE, *arguments], env=build_environment(**data_bucket.aws_environment), capture_output=True
        )
        assert result.returncode == 0, result.stderr
    assert len(json.loads(result.stdout)["predictions"]) == 120


def test_oversized_input_is_rejected_before_download(s3_environment, monkeypatch):
    monkeypatch.setattr("functree_common.s3.ThreadPoolExecutor", None)
    with pytest.raises(functree.InputError, match="1,000,000 bytes"):
        read_table(normalize_data(f"{LAKE_URI}/large"), limits=Limits(max_bytes=1_000_000))


@pytest.mark.parametrize("keys", [["a//b"], ["../../../a"], ["a", "a/b"], ["a" * 300]])
def test_directory_with_a_key_that_is_not_a_valid_path_is_rejected(bucket, monkeypatch, keys):
    bucket.patch_environment(monkeypatch)
    directory_uri = bucket.generate_store_url()
    for key in keys:
        bucket.put_object(f"{directory_uri.rpartition('/')[2]}/{key}", b"a\n1\n")
    with pytest.raises(functree.InputError, match="not a valid path"):
        read_table(normalize_data(directory_uri))


def test_missing_bucket_raises_input_error(s3_environment):
    with pytest.raises(functree.InputError, match="no such file"):
        functree.load("s3://no-such-bucket/march.json")


def test_wrong_credentials_and_unreachable_server_raise_different_errors(real_bucket, monkeypatch):
    real_bucket.patch_environment(monkeypatch)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    with pytest.raises(functree.InputError, match="rejected the AWS credentials"):
        functree.load("s3://functree/ready")
    with socket.socket() as bound_socket:
        bound_socket.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{bound_socket.getsockname()[1]}")
        with pytest.raises(BucketError, match="cannot be reached"):
            functree.load("s3://functree/ready")

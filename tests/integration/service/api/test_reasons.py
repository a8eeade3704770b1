"""Reasons as tables, batch jobs, and summary trees that are fitted on first use."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from xgboost import XGBRegressor

import functree
from functree_client import Client

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(400, 3)).round(3), columns=["a", "b", "c"])
MODEL = XGBRegressor(n_estimators=10, max_depth=3).fit(X, X.a * X.b + X.c)
FAST_FIT_OPTIONS = {"probe_rows": 800, "options": {"max_nodes": 4, "trees": 1}}
FIELDS = {"top": 2, "direction": "down", "keep": ["id"]}


@pytest.fixture(scope="module")
def client(service):
    with Client(service.url) as api_client:
        yield api_client


@pytest.fixture(scope="module")
def remote_explanation(client):
    return client.explain(X, model=MODEL, **FAST_FIT_OPTIONS)


@pytest.fixture(scope="module")
def local_explanation():
    return functree.explain(X, model=MODEL, **FAST_FIT_OPTIONS)


def sample_rows(row_count):
    return X.sample(row_count, replace=True, random_state=0).assign(id=[f"r{index}" for index in range(row_count)])


def parse_parquet(content):
    return pd.read_parquet(io.BytesIO(content))


def test_the_format_is_chosen_by_field_query_or_accept(service, remote_explanation, local_explanation):
    path, rows = f"/v1/surrogates/{remote_explanation.id}/attributions", sample_rows(5)
    body, expected = (
        FIELDS | {"data": rows.to_dict("records")},
        local_explanation.attributions(rows, format="csv", **FIELDS),
    )
    for response in (
        service.client.post(path, json=body | {"format": "csv"}),
        service.client.post(path, json=body, params={"format": "csv"}),
        service.client.post(path, json=body, headers={"Accept": "text/csv, */*"}),
    ):
        assert response.headers["content-type"].startswith("text/csv")
        pd.testing.assert_frame_equal(*(pd.read_csv(io.BytesIO(content)) for content in (response.content, expected)))
    for accept, params in (("text/csv;q=0.5, application/json", {}), ("text/csv", {"format": "json"})):
        response = service.client.post(path, json=body, headers={"Accept": accept}, params=params)
        assert response.json()["kept"] == {"id": rows.id.tolist()}
    assert service.client.post(path, json=body | {"format": "xml"}).status_code == 422
    with pytest.warns(UserWarning, match="outside the range"):
        table = parse_parquet(remote_explanation.attributions(rows.assign(a=99.0), format="parquet", **FIELDS))
    assert list(table) == ["id", "prediction", "reason_1", "value_1", "reason_2", "value_2"]


def run_batch_job(service, id, rows):
    dataset = service.client.post("/v1/datasets", content=rows.to_parquet(index=False)).json()["id"]
    body = FIELDS | {"dataset_id": dataset}
    job = service.wait_for_job(service.client.post(f"/v1/surrogates/{id}/batches", json=body))
    assert job["status"] == "succeeded", job
    return job, service.client.get(job["links"]["result"]).json()


def test_batch_job_creates_a_dataset_that_is_deleted_with_it(service, remote_explanation, local_explanation):
    job, result = run_batch_job(service, remote_explanation.id, rows := sample_rows(70_000))
    table, path = (
        parse_parquet(service.client.get(result["download"]).content),
        f"/v1/datasets/{result['dataset_id']}",
    )
    pd.testing.assert_frame_equal(
        table, parse_parquet(local_explanation.attributions(rows, format="parquet", **FIELDS))
    )
    info = service.client.get(path).json()
    assert info["rows"] == result["rows"] == len(rows)
    assert {column["name"]: column["missing"] for column in info["columns"]} == table.isna().sum().to_dict()
    service.client.delete(job["links"]["self"]).raise_for_status()
    assert service.client.get(path).status_code == 404


def test_invalid_batch_is_rejected_before_queueing(service, remote_explanation):
    path, data = (f"/v1/surrogates/{remote_explanation.id}/batches", sample_rows(3).to_dict("records"))
    for body, expected_message in (
        ({"keep": ["nope"], "data": data}, "nope"),
        ({"data": [{"a": 1}]}, "lack"),
        ({"dataset_id": "0" * 32}, "no dataset"),
    ):
        response = service.client.post(path, json=body)
        assert response.is_client_error
        assert expected_message in response.json()["detail"]


def test_client_and_library_write_the_same_batch(remote_explanation, local_explanation, tmp_path):
    results = [
        explanation.batch(sample_rows(50), tmp_path / f"{index}.csv", **FIELDS)
        for index, explanation in enumerate((remote_explanation, local_explanation))
    ]
    assert results[0] == results[1] | {key: pytest.approx(results[1][key]) for key in ("base", "baseline_mean")}
    pd.testing.assert_frame_equal(*(pd.read_csv(tmp_path / f"{index}.csv") for index in (0, 1)))


def test_summary_tree_is_fitted_lazily_only_when_disabled(service, client, local_explanation):
    files = {"data": X.to_csv(index=False), "model_file": bytes(MODEL.get_booster().save_raw())}
    form = {name: json.dumps(value) for name, value in FAST_FIT_OPTIONS.items()}
    eager_job, lazy_job = (
        service.wait_for_job(service.client.post("/v1/surrogates", files=files, data=form | extra_fields))
        for extra_fields in ({}, {"summary_tree": "false"})
    )
    assert eager_job["summary"]["outputs"][0]["nodes"] > 0 == lazy_job["summary"]["outputs"][0]["nodes"]
    assert client.compare(eager_job["id"], lazy_job["id"]).passed is None
    assert service.client.get(f"/v1/surrogates/{lazy_job['id']}/export").json()["summary_tree"] is None
    reports = [service.client.get(job["links"]["result"]).json() for job in (eager_job, lazy_job)]
    assert reports[0] == reports[1] | {"id": eager_job["id"]}
    assert list(service.directory.rglob(f"{lazy_job['id']}/output/*/summary-model.json"))
    assert client.surrogate(lazy_job["id"]).bootstrap(replicates=2)["replicates"] == 2

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.integration.service.api.helpers import (
    WAIT_HEADERS,
    encode_csv,
    extract_id,
    fit_surrogate,
    get_problem_detail,
    make_columns,
    parse_strict_json,
    wait_for_success,
)

TABLE = make_columns()
FEATURES = {name: values for name, values in TABLE.items() if name != "y"}
Y = TABLE["y"]


def get_effects(client, job):
    return parse_strict_json(client.get(job["links"]["result"]))["outputs"][0]["effects"]


def test_form_upload_produces_a_report(client, surrogate):
    response = client.post(
        "/v1/surrogates", files={"data": encode_csv(TABLE)}, data={"target": "Y"}, headers=WAIT_HEADERS
    )
    job = parse_strict_json(response)
    assert (job["kind"], job["status"], job["error"]) == ("surrogate", "succeeded", None)
    assert response.headers["location"] == job["links"]["self"]
    path = f"/v1/surrogates/{job['id']}"
    assert parse_strict_json(client.get(path)) == job
    assert job["summary"]["outputs"][0]["effects"][0]["features"] == ["a", "b"]
    report = parse_strict_json(client.get(f"{path}/report"))
    assert (report["format_version"], report["id"], report["source"]) == (1, job["id"], "target")
    assert report["outputs"] == client.get(f"{surrogate}/report").json()["outputs"]


@pytest.mark.parametrize(
    "request_kwargs",
    [
        {"json": {"data": FEATURES, "predictions": Y}},
        {"json": {"data": TABLE, "prediction_column": "y"}},
        {"files": {"data": encode_csv(FEATURES), "predictions": encode_csv({"score": Y})}},
        {"files": {"data": encode_csv(FEATURES), "predictions": "\n".join(map(str, Y)).encode()}},
        {"files": {"data": encode_csv(FEATURES)}, "data": {"predictions": json.dumps(Y)}},
        {"files": {"data": encode_csv(FEATURES)}, "data": {"predictions": Y}},
    ],
    ids=["values", "column", "file", "bare file", "JSON text", "repeated field"],
)
def test_every_prediction_encoding_produces_the_same_explanation(service, client, surrogate, request_kwargs):
    job = wait_for_success(service, client.post("/v1/surrogates", **request_kwargs))
    expected = client.get(f"{surrogate}/strengths").json()["effects"][0]
    assert job["summary"]["source"] == "predictions"
    assert get_effects(client, job)[0]["features"] == expected["features"]
    assert get_effects(client, job)[0]["strength"] == pytest.approx(expected["strength"], abs=0.01)


def test_form_accepts_repeated_fields_as_lists_and_json_as_objects(service, client):
    table = TABLE | {"[kg] load": TABLE["noise"]}
    fields = {
        "target": "y",
        "features": ["a", "b", "group", "[kg] load"],
        "ignore": "[kg] load",
        "options": '{"max_order": 1}',
        "name": "größe",
        "weights": "",
        "predictions": "",
    }
    response = client.post("/v1/surrogates", files={"data": encode_csv(table)}, data=fields)
    job = wait_for_success(service, response)
    report = client.get(job["links"]["result"]).json()
    assert job["name"] == "größe"
    assert [feature["name"] for feature in report["features"]] == ["a", "b", "group"]
    assert {effect["order"] for effect in get_effects(client, job)} == {1}


def test_form_accepts_classes_one_hot_groups_and_weights(service, client):
    probabilities = [1 / (1 + 2.7**-y) for y in Y]
    scores = {"p0": [p / 2 for p in probabilities], "p1": [p / 2 for p in probabilities]}
    scores["p2"] = [1 - p for p in probabilities]
    indicators = {name: [int(group == name) for group in TABLE["group"]] for name in ("east", "west")}
    table = {"a": TABLE["a"], "w": [1, 2] * 200} | indicators | scores
    fields = {
        "prediction_column": list(scores),
        "classes": ["x", "y", "z"],
        "one_hot": '{"side": ["east", "west"]}',
        "weights": "w",
    }
    response = client.post("/v1/surrogates", files={"data": encode_csv(table)}, data=fields)
    report = client.get(wait_for_success(service, response)["links"]["result"]).json()
    assert [output["name"] for output in report["outputs"]] == ["x", "y", "z"]
    assert [feature["name"] for feature in report["features"]] == ["a", "side"]
    assert (report["scale"], report["weights"]) == ("logit", "w")


def test_probes_are_scored_by_the_caller_or_by_the_service(service, client, dataset_id, mocks):
    def predict_rows(rows):
        return [a + 3 * a * b for a, b, *_ in rows]

    probes = client.post(f"/v1/datasets/{dataset_id}/probes", json={"ignore": ["y"], "rows": 800})
    rows = client.get(f"{probes.headers['location']}/rows").json()["data"]
    url = mocks.add_handler(lambda call: {"predictions": predict_rows(call.parse_json()["instances"])})
    endpoint = {"url": url, "protocol": "kserve-v1", "headers": {"X-Token": "hush-hush"}}
    for source in ({"predictions": predict_rows(rows)}, {"model": endpoint}):
        path = fit_surrogate(service, dataset_id=probes.json()["id"], **source)
        report = client.get(f"{path}/report")
        assert report.json()["source"] == "probes"
        assert report.json()["outputs"][0]["fidelity"]["probe_r2"] > 0.99
        assert "hush-hush" not in report.text + client.get(path).text + service.read_log()


@pytest.mark.parametrize(
    ("fields", "expected_message"),
    [
        ({"data": TABLE, "target": "yy"}, "'y'"),
        ({"data": TABLE, "target": "y", "ignore": ["noize"]}, "'noise'"),
        ({"data": TABLE}, "exactly one"),
        ({"data": TABLE, "target": "y", "predictions": Y}, "exactly one"),
        ({"target": "y"}, "neither"),
        ({"data": TABLE, "dataset_id": "x", "target": "y"}, "both"),
        ({"data": 7, "target": "y"}, "table"),
        ({"data": FEATURES, "predictions": Y[:-1]}, "399"),
        ({"data": TABLE | {"y": [1] * 400}, "target": "y"}, "constant"),
        ({"data": make_columns(5), "target": "y"}, "rows"),
        ({"data": TABLE, "target": "y", "webhook_url": "http://127.0.0.1:1/"}, "ALLOWED_URLS"),
        ({"data": TABLE, "model": {"url": "http://127.0.0.1:1/", "protocol": "mlflow"}}, "ALLOWED"),
    ],
    ids=range(12),
)
def test_invalid_request_is_rejected_and_stores_nothing(keyed_service, fields, expected_message):
    def list_records():
        return [keyed_service.client.get(f"/v1/{kind}").json() for kind in ("jobs", "datasets")]

    initial_records = list_records()
    assert expected_message in get_problem_detail(keyed_service.client.post("/v1/surrogates", json=fields))
    assert list_records() == initial_records


@pytest.mark.parametrize(
    ("fields", "expected_message"),
    [
        ({"target": ["y", "a"]}, "target: Given more than once"),
        ({"target": "y", "options": "max_order=1"}, "options: In a form"),
        ({"target": "y", "delimiter": "tab"}, "delimiter: A stored dataset"),
        ({"predictions": "[0.5,"}, "predictions: "),
    ],
)
def test_validation_error_names_the_invalid_form_field(client, dataset_id, fields, expected_message):
    response = client.post("/v1/surrogates", files={"dataset_id": (None, dataset_id)}, data=fields)
    assert expected_message in get_problem_detail(response)


def test_all_routes_of_a_deleted_surrogate_return_404(service, client):
    path = fit_surrogate(service, data=make_columns(100), target="y")
    routes = ["", "/report", "/report.html", "/tree", "/strengths", "/ale?feature=a"]
    assert {client.get(path + route).status_code for route in routes} == {200}
    assert client.delete(path).status_code == 204
    assert {client.get(path + route).status_code for route in routes} == {404}
    get_problem_detail(client.get(f"/v1/jobs/{extract_id(path)}"), 404)


def submit_fit(guarded, headers=None, **fields):
    form = {"target": "y"} | fields
    files = {"data": encode_csv(make_columns(50))}
    return guarded.client.post("/v1/surrogates", files=files, data=form, headers=headers)


def test_a_result_is_409_until_the_job_succeeds(keyed_service):
    job = parse_strict_json(submit_fit(keyed_service), 202)
    assert (job["status"], job["started_at"]) == ("queued", None)
    for route in ("report", "tree", "strengths", "partial-dependence?feature=a"):
        response = keyed_service.client.get(f"/v1/surrogates/{job['id']}/{route}")
        assert "not finished" in get_problem_detail(response, 409)
    assert parse_strict_json(keyed_service.client.post(f"/v1/jobs/{job['id']}/cancel"))["status"] == "canceled"
    assert "canceled" in get_problem_detail(keyed_service.client.get(job["links"]["result"]), 409)


@pytest.mark.parametrize("prefer", ["respond-async, WAIT=1", "wait=" + "9" * 400])
def test_wait_times_out_at_the_requested_or_configured_limit(keyed_service, prefer):
    response = submit_fit(keyed_service, {"Prefer": prefer})
    assert parse_strict_json(response, 202)["status"] == "queued"
    assert response.elapsed.total_seconds() >= 1


@pytest.mark.parametrize("prefer", ["wait=soon", "wait=-1", "return=minimal", "wait=0"])
def test_unrecognized_preference_is_ignored(keyed_service, prefer):
    parse_strict_json(submit_fit(keyed_service, {"Prefer": prefer}), 202)


def test_more_callers_can_wait_than_the_service_has_threads(keyed_service):
    job_path = submit_fit(keyed_service).json()["links"]["self"]
    with ThreadPoolExecutor(60) as pool:
        futures = [pool.submit(keyed_service.client.get, job_path, headers=WAIT_HEADERS) for _ in range(60)]
        keyed_service.client.post(f"{job_path}/cancel")
    assert {future.result().status_code for future in futures} == {200}


def test_repeated_idempotency_key_returns_the_original_job(keyed_service):
    headers = {"Idempotency-Key": "nightly"}
    original_job = parse_strict_json(submit_fit(keyed_service, headers, name="once"), 202)
    datasets = keyed_service.client.get("/v1/datasets").json()
    assert parse_strict_json(submit_fit(keyed_service, headers, name="once"), 202) == original_job
    assert "different request" in get_problem_detail(submit_fit(keyed_service, headers, name="twice"))
    assert keyed_service.client.get("/v1/datasets").json() == datasets
    assert keyed_service.client.get("/v1/surrogates?name=once").json()["items"] == [original_job]

"""Roles and teams, tested against a running service."""

import re
import uuid

import pytest

from functree_client import Client
from functree_service.jobs.keys import generate_key
from tests.integration.service.api.helpers import (
    WAIT_HEADERS,
    encode_csv,
    get_problem_detail,
    make_columns,
    parse_strict_json,
    wait_for_success,
)
from tests.support.harness import Service

ROLES = ("read", "write", "admin")
KEYS = {f"{team}-{role}": generate_key(f"{team}-{role}", team, role) for team in ("risk", "sales") for role in ROLES}
KEY_ENTRIES = "".join(entry for _, entry in KEYS.values())
UNNAMED_KEY = "an-unnamed-key"
ROWS, UNKNOWN_ID = make_columns(60), "0" * 32
FIT_FIELDS = {"target": "y", "options": {"trees": 1, "max_nodes": 4}}

# The minimum role for each route. A new route must be added here.
PUBLIC_OPERATIONS = "check_health check_readiness"
READ_OPERATIONS = """
    read_metrics list_datasets read_dataset download_rows list_jobs read_job read_result
    list_surrogates read_surrogate read_report read_report_page read_export
    list_comparisons read_comparison read_comparison_page
    list_evaluations read_evaluation read_evaluation_page list_drifts read_drift read_drift_page
    read_surrogate_ale read_strengths read_regions read_tree read_ice ice predict attribute
    read_surrogate_interaction evaluate_surrogate_interaction
    read_surrogate_partial_dependence evaluate_surrogate_partial_dependence
    read_comparison_interaction evaluate_comparison_interaction
    read_comparison_partial_dependence evaluate_comparison_partial_dependence
"""
WRITE_OPERATIONS = """
    create_dataset change_dataset delete_dataset create_probes create_measuring_probes
    change_job cancel_job delete_job create_search create_bootstrap create_batch
    create_surrogate change_surrogate delete_surrogate
    create_comparison change_comparison delete_comparison
    create_evaluation change_evaluation delete_evaluation create_drift change_drift delete_drift
"""
REQUIRED_ROLES = {
    name: role
    for role, names in [(None, PUBLIC_OPERATIONS), ("read", READ_OPERATIONS), ("write", WRITE_OPERATIONS)]
    for name in names.split()
}


@pytest.fixture(scope="module")
def team_service(tmp_path_factory):
    directory = tmp_path_factory.mktemp("teams")
    (directory / "keys.toml").write_text(KEY_ENTRIES)
    with Service(directory, workers=1, api_keys=UNNAMED_KEY, keys_file="keys.toml") as service:
        yield service


def request_as(service, who, method, path, headers=None, **request_kwargs):
    key = KEYS[who][0] if who in KEYS else who
    headers = {"Authorization": f"Bearer {key}"} | (headers or {})
    return service.client.request(method, path, headers=headers, **request_kwargs)


def create_record(service, who, path, **body):
    return parse_strict_json(response := request_as(service, who, "POST", path, json=body), response.status_code)["id"]


def create_records(service, key_name):
    """Create one record in each collection, and return their ids."""
    dataset = create_record(service, key_name, "/v1/datasets", **ROWS)
    fit_body = {"dataset_id": dataset, "prediction_column": "y", "options": FIT_FIELDS["options"]}
    id = wait_for_success(service, request_as(service, key_name, "POST", "/v1/surrogates", json=fit_body))["id"]
    record_ids = {"datasets": dataset, "surrogates": id, "jobs": id}
    record_ids["comparisons"] = create_record(service, key_name, "/v1/comparisons", base=id, candidate=id)
    for route, body in [("evaluations", {"target": "y"}), ("drifts", {})]:
        record_ids[route] = create_record(service, key_name, f"/v1/surrogates/{id}/{route}", dataset_id=dataset, **body)
        wait_for_success(service, service.client.get(f"/v1/jobs/{record_ids[route]}"))
    return record_ids


@pytest.fixture(scope="module")
def risk_ids(team_service):
    return create_records(team_service, "risk-write")


@pytest.fixture(scope="module")
def sales_ids(team_service):
    return create_records(team_service, "sales-write")


@pytest.fixture(scope="module")
def routes(team_service):
    paths = team_service.client.get("/openapi.json").json()["paths"]
    return {
        operation["operationId"]: (method.upper(), path, operation)
        for path, operations in paths.items()
        for method, operation in operations.items()
    }


def build_example_request(name, method, path, ids):
    """Return request arguments with which the route succeeds on the records in ``ids``."""
    last_segment, dataset_fields = path.rpartition("/")[2], {"dataset_id": ids["datasets"]}
    if last_segment in ("interaction", "partial-dependence"):
        return {"params": {"feature": ["a", "b"]}} if method == "GET" else {"json": {"features": ["a", "b"]}}
    if method == "GET":
        return {"params": {"feature": "a"} if last_segment in ("ale", "ice", "regions") else {}}
    bodies = {
        "datasets": ROWS,
        "surrogates": dataset_fields | FIT_FIELDS,
        "comparisons": dict.fromkeys(["base", "candidate"], ids["surrogates"]),
        "evaluations": dataset_fields | {"target": "y"},
        "bootstraps": {"replicates": 2},
        "ice": {"data": ROWS, "feature": "a"},
        "probes": {"rows": 600},
        **dict.fromkeys(["drifts", "batches"], dataset_fields),
        "predict": {"data": ROWS},
        "attributions": {"data": ROWS},
    }
    return {"json": bodies.get(last_segment, {})}


def test_every_route_has_a_required_role(routes):
    assert routes.keys() == REQUIRED_ROLES.keys()


@pytest.mark.parametrize("name", REQUIRED_ROLES)
def test_roles_are_enforced_on_own_and_other_teams_records(team_service, risk_ids, routes, name):
    method, path, _ = routes[name]
    request_kwargs = build_example_request(name, method, path, risk_ids)
    references_records = "{id}" in path or name in ("create_surrogate", "create_comparison")

    def get_target_id():
        """Return the id to request, creating a new record for each DELETE."""
        collection = path.split("/")[2] if "{id}" in path else "jobs"
        if method != "DELETE":
            return risk_ids[collection]
        path_suffix = collection.replace("jobs", "surrogates")
        create_route = next(route for route in routes.values() if route[0] == "POST" and route[1].endswith(path_suffix))
        body = build_example_request("", "POST", create_route[1], risk_ids)["json"]
        return create_record(team_service, "risk-write", create_route[1].format(id=risk_ids["surrogates"]), **body)

    unauthenticated_response = request_as(
        team_service, "not-a-key", method, path.format(id=risk_ids["jobs"]), **request_kwargs
    )
    assert unauthenticated_response.status_code == (401 if REQUIRED_ROLES[name] else 200)
    for key_name in [*KEYS, UNNAMED_KEY]:
        team, role = key_name.split("-") if key_name in KEYS else (None, "admin")
        response = request_as(team_service, key_name, method, path.format(id=(id := get_target_id())), **request_kwargs)
        if REQUIRED_ROLES[name] == "write" and role == "read":
            assert key_name in get_problem_detail(response, 403)
        elif references_records and team == "sales" and role != "admin":
            unknown_id_kwargs = build_example_request(name, method, path, dict.fromkeys(risk_ids, UNKNOWN_ID))
            unknown_id_response = request_as(
                team_service, key_name, method, path.format(id=UNKNOWN_ID), **unknown_id_kwargs
            )
            assert re.sub("[0-9a-f]{32}", UNKNOWN_ID, get_problem_detail(response, 404)) == get_problem_detail(
                unknown_id_response, 404
            )
        else:
            assert response.is_success, (key_name, response.text)
        if response.status_code in (201, 202):
            assert response.json()["team"] == team
            team_service.client.delete(response.headers["location"]).raise_for_status()
        if method == "DELETE":
            assert team_service.client.delete(path.format(id=id)).status_code == (404 if response.is_success else 204)


def test_no_body_field_can_reference_another_teams_record(team_service, risk_ids, sales_ids, routes):
    tested_fields = set()
    for name, (method, path, operation) in routes.items():
        content = operation.get("requestBody", {}).get("content", {})
        for field in content.get("application/json", {}).get("schema", {}).get("properties", ()):
            if field.endswith("_id") or field in ("base", "candidate", "history"):
                other_team_id = risk_ids["datasets" if field.endswith("_id") else "surrogates"]
                body = build_example_request(name, method, path, sales_ids)["json"]
                body = body | {field: [other_team_id] if field == "history" else other_team_id}
                response = request_as(team_service, "sales-write", method, path.format(id=sales_ids["jobs"]), json=body)
                assert other_team_id in get_problem_detail(response, 404)
                tested_fields.add(field)
    assert tested_fields == {"dataset_id", "baseline_id", "base", "candidate", "history"}


def test_admin_probes_do_not_grant_access_to_another_teams_surrogate(team_service, risk_ids):
    probes = request_as(team_service, "sales-admin", "POST", f"/v1/surrogates/{risk_ids['jobs']}/probes").json()
    body = {"dataset_id": probes["id"], "predictions": [0.0] * probes["rows"]}
    assert risk_ids["jobs"] in get_problem_detail(
        request_as(team_service, "sales-write", "POST", "/v1/surrogates", json=body), 404
    )


def test_listing_is_restricted_to_the_team_except_for_admins(team_service, risk_ids, sales_ids):
    unowned_ids = create_records(team_service, UNNAMED_KEY)
    for collection in risk_ids:

        def list_record_teams(key_name, collection=collection, **params):
            page = request_as(team_service, key_name, "GET", f"/v1/{collection}", params=params).json()
            return {item["id"]: item["team"] for item in page["items"]}

        assert risk_ids[collection] in list_record_teams("risk-read")
        assert set(list_record_teams("risk-read").values()) == {"risk"}
        assert list_record_teams("sales-admin", team="risk") == list_record_teams("risk-write")
        assert {record_ids[collection] for record_ids in (risk_ids, sales_ids, unowned_ids)} <= list_record_teams(
            UNNAMED_KEY
        ).keys()
        get_problem_detail(
            request_as(team_service, "risk-write", "GET", f"/v1/{collection}/{unowned_ids[collection]}"), 404
        )
    get_problem_detail(request_as(team_service, "sales-read", "GET", "/v1/jobs?team=risk"), 403)


def test_datasets_created_by_a_job_belong_to_its_team(team_service, risk_ids):
    batch = request_as(
        team_service, "risk-write", "POST", f"/v1/surrogates/{risk_ids['jobs']}/batches", json={"data": ROWS}
    )
    download = team_service.client.get(wait_for_success(team_service, batch)["links"]["result"]).json()["download"]
    assert request_as(team_service, "risk-read", "GET", download).is_success
    get_problem_detail(request_as(team_service, "sales-write", "GET", download), 404)
    create_record(team_service, "sales-write", "/v1/surrogates", data=ROWS, **FIT_FIELDS)
    assert team_service.client.get("/v1/datasets?limit=1").json()["items"][0]["team"] == "sales"


def test_idempotency_keys_are_scoped_by_team(team_service):
    def submit_fit(key_name, **fields):
        body, headers = {"data": ROWS, **FIT_FIELDS, **fields}, {"Idempotency-Key": "nightly"}
        return parse_strict_json(request_as(team_service, key_name, "POST", "/v1/surrogates", headers, json=body), 202)[
            "id"
        ]

    original_id = submit_fit("risk-write")
    assert submit_fit("risk-admin") == original_id
    assert len({original_id, submit_fit("sales-write"), submit_fit(UNNAMED_KEY, name="another request")}) == 3


def test_filters_return_the_teams_latest_successful_surrogate(team_service):
    body = {"data": ROWS, **FIT_FIELDS, "name": "churn", "tags": {"stage": "prod", "at": "12:30"}}
    expected_job = wait_for_success(
        team_service, request_as(team_service, "risk-write", "POST", "/v1/surrogates", WAIT_HEADERS, json=body)
    )
    wait_for_success(team_service, request_as(team_service, "sales-write", "POST", "/v1/surrogates", json=body))
    later_id = create_record(team_service, "risk-write", "/v1/surrogates", **body | {"options": {"trees": 32}})
    if request_as(team_service, "risk-write", "POST", f"/v1/jobs/{later_id}/cancel").json()["status"] == "succeeded":
        team_service.client.delete(f"/v1/jobs/{later_id}")
    for query in ("name=churn", "tag=stage:prod", "tag=stage:prod&tag=at:12:30&name=churn"):
        page = request_as(team_service, "risk-read", "GET", f"/v1/surrogates?{query}&status=succeeded&limit=1")
        assert page.json()["items"] == [expected_job]
    for query in ("tag=stage", "tag=", "status=", "status=done", "tag=a:1&tag=a:2"):
        get_problem_detail(request_as(team_service, "risk-read", "GET", f"/v1/surrogates?{query}"))


@pytest.mark.parametrize(
    "request_kwargs",
    [
        {"content": encode_csv(ROWS), "params": {"name": "n", "tag": "a:=1", "pinned": True}},
        {"files": {"data": encode_csv(ROWS)}, "data": {"name": "n", "tags": '{"a": "=1"}', "pinned": "true"}},
        {"json": {"data": ROWS, "name": "n", "tags": {"a": "=1"}, "pinned": True}},
    ],
    ids=["query", "form", "json"],
)
def test_dataset_labels_are_set_on_upload_and_by_patch(team_service, request_kwargs):
    dataset = parse_strict_json(request_as(team_service, "risk-write", "POST", "/v1/datasets", **request_kwargs), 201)
    assert (dataset["name"], dataset["tags"], dataset["pinned"], dataset["rows"]) == ("n", {"a": "=1"}, True, 60)
    changes = {"name": (name := uuid.uuid4().hex), "tags": {"b": "2"}}
    updated_dataset = request_as(
        team_service, "risk-write", "PATCH", f"/v1/datasets/{dataset['id']}", json=changes
    ).json()
    assert updated_dataset == dataset | {"name": name, "tags": {"a": "=1", "b": "2"}}
    page = request_as(team_service, "risk-read", "GET", f"/v1/datasets?name={name}&tag=b:2").json()
    assert page == {"items": [updated_dataset], "next": None}
    assert request_as(team_service, "risk-read", "GET", "/v1/datasets?name=n").json()["items"] == []


def test_a_table_whose_columns_are_named_like_labels_is_still_a_table(team_service):
    table = {"data": [1, 2], "name": ["a", "b"], "tags": ["c", "d"], "pinned": [True, False]}
    dataset = team_service.client.post("/v1/datasets", json=table).json()
    assert ([column["name"] for column in dataset["columns"]], dataset["name"]) == (list(table), None)


def test_client_labels_jobs_and_comparison_listing_includes_verdicts(team_service, tmp_path):
    labels = {"name": "gate", "tags": {"run": "7"}, "pinned": True}
    (path := tmp_path / "rows.csv").write_bytes(encode_csv(ROWS))
    with Client(team_service.url, api_key=KEYS["risk-write"][0]) as client:
        candidate = client.explain(path, **FIT_FIELDS, **labels)
        additive = client.explain(path, target="y", options={"max_order": 1})
        for base in (additive, candidate):
            client.compare(base, candidate, rules={"max_new_interaction": 0.1}, **labels)
        candidate.drift(path, **labels)
        candidate.evaluate(path, **labels)
        jobs = client.request("GET", "/v1/jobs", params={"tag": "run:7"}).json()["items"]
        unchanged_job, changed_job = client.request("GET", "/v1/comparisons?name=gate").json()["items"]
    assert [{name: job[name] for name in labels} for job in jobs] == [labels] * 5
    assert (unchanged_job["passed"], unchanged_job["summary"]["passed"], changed_job["passed"]) == (True, True, False)
    assert changed_job["summary"]["violations"][0]["features"] == ["a", "b"]


def test_409_names_a_pinned_record_only_to_authorized_callers(team_service):
    fit_response = request_as(team_service, "risk-write", "POST", "/v1/surrogates", json={"data": ROWS, **FIT_FIELDS})
    path = f"/v1/surrogates/{wait_for_success(team_service, fit_response)['id']}"
    pinned_id = create_record(team_service, "sales-admin", f"{path}/searches", pinned=True)
    assert pinned_id not in get_problem_detail(request_as(team_service, "risk-write", "DELETE", path), 409)
    assert pinned_id in get_problem_detail(request_as(team_service, UNNAMED_KEY, "DELETE", path), 409)


def test_audit_log_records_key_names_but_never_keys(team_service):
    dataset = create_record(team_service, "sales-write", "/v1/datasets", **ROWS)
    job = create_record(team_service, "sales-write", "/v1/surrogates", dataset_id=dataset, **FIT_FIELDS)
    for path in (f"/v1/jobs/{job}", f"/v1/datasets/{dataset}"):
        request_as(team_service, "sales-admin", "PATCH", path, json={"name": "renamed"})
        request_as(team_service, UNNAMED_KEY, "DELETE", path)
    names = ["sales-write", "sales-admin", "FUNCTREE_API_KEYS[0]"]
    for event_filter, messages in [
        ({"job_id": job}, ["Job accepted", "Job changed", "Job deleted"]),
        ({"dataset_id": dataset}, ["Dataset stored", "Dataset changed", "Dataset deleted"]),
    ]:
        lines = team_service.find_log_events(logger="functree.audit", **event_filter)
        assert [(line["message"], line["key"]) for line in lines] == [*zip(messages, names, strict=True)]
    secrets = [UNNAMED_KEY, *(key for key, _ in KEYS.values())]
    stored_bytes = b"".join(path.read_bytes() for path in team_service.data_dir.glob("store/*/*/*.json"))
    assert not [key for key in secrets if key in team_service.read_log() or key.encode() in stored_bytes]

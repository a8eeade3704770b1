import re

import pytest

from tests.integration.service.api.helpers import encode_csv, get_problem_detail, make_columns, parse_strict_json
from tests.support.harness import wait_until


def test_unknown_route_suggests_the_closest_route(client):
    assert "/v1/surrogates" in get_problem_detail(client.get("/v1/surogates"), 404)
    assert "/v1/jobs" in get_problem_detail(client.get("/v1/jobs/"), 404)


def test_405_lists_the_allowed_methods(client):
    response = client.put("/v1/datasets/x")
    assert "DELETE, GET" in get_problem_detail(response, 405)
    assert response.headers["allow"] == "DELETE, GET, PATCH"


def test_every_route_rejects_an_unknown_query_parameter(client):
    for path, operations in client.get("/openapi.json").json()["paths"].items():
        for method in operations:
            response = client.request(method, path.format(id="x"), params={"colour": 1})
            assert "query parameter 'colour'" in get_problem_detail(response), (method, path)


def test_unknown_parameter_suggests_the_closest_name(client, surrogate):
    response = client.get(f"{surrogate}/partial-dependence?features=a")
    assert "did you mean 'feature'" in get_problem_detail(response)


def test_empty_parameter_is_ignored_but_empty_name_matches_nothing(client, surrogate):
    response = client.get(f"{surrogate}/strengths?min_order=&feature=&limit=1")
    assert parse_strict_json(response) == client.get(f"{surrogate}/strengths?limit=1").json()
    assert parse_strict_json(client.get("/v1/surrogates?name=&cursor="))["items"] == []


def test_repeated_single_value_parameter_is_rejected(client, surrogate):
    assert get_problem_detail(client.get(f"{surrogate}/ale?feature=a&feature=b")).startswith("feature:")


@pytest.mark.parametrize(
    ("body", "expected_message"),
    [
        ({"targt": "y"}, "did you mean 'target'"),
        ({"target": "y", "options": {"max_oder": 2}}, "did you mean 'max_order'"),
        ({"target": "y", "options": {"max_order": 0}}, "options.max_order: "),
        ({"target": "y", "options": {"forbid": [["a", 1]]}}, "options.forbid[0][1]: "),
        ({"target": "y", "max_order": 2}, "inside 'options'"),
        ({"target": "y", "scale": "probit"}, "'logit'"),
    ],
)
def test_validation_error_names_the_invalid_field(client, dataset_id, body, expected_message):
    assert expected_message in get_problem_detail(client.post("/v1/surrogates", json=body | {"dataset_id": dataset_id}))


@pytest.mark.parametrize("content_type", [None, "application/x-www-form-urlencoded", "text/plain"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_is_parsed_regardless_of_content_type(client, surrogate, content_type, encoding):
    headers = {"Content-Type": content_type} if content_type else {}
    for route, body in [
        ("interaction", '{"features": ["a", "b"]}'),
        ("predict", '{"data": [{"a": 0, "b": 0, "noise": 0, "group": "east"}]}'),
    ]:
        parse_strict_json(client.post(f"{surrogate}/{route}", content=body.encode(encoding), headers=headers))


@pytest.mark.parametrize(
    ("body", "expected_message"),
    [
        (b'{"features": ', "line 1"),
        (b"[1, 2]", "JSON object"),
        (b"features=a", "JSON"),
        (b"\x1f\x8b\xff\x00\xfe", "JSON"),
        (b"[" * 100_000, "levels deep"),
        (b'{"features": ["a"], "features": ["b"]}', "twice"),
    ],
    ids=["cut", "list", "form", "binary", "deep", "duplicate"],
)
def test_body_that_is_not_a_json_object_is_rejected(client, surrogate, body, expected_message):
    for path in (f"{surrogate}/interaction", "/v1/surrogates"):
        assert expected_message in get_problem_detail(client.post(path, content=body))


@pytest.mark.parametrize("value", ["NaN", "Infinity", "-Infinity", "1e999", '"\\ud800"'])
def test_invalid_json_values_are_rejected_without_being_echoed(client, surrogate, value):
    body = '{"features": ["a"], "grid": {"a": [%s]}}' % value  # noqa: UP031
    assert get_problem_detail(client.post(f"{surrogate}/partial-dependence", content=body))


@pytest.mark.parametrize("id", ["x", "%2e%2e", "%00", "é", "a" * 300])
def test_every_route_returns_404_for_a_malformed_id(client, id):
    for path, operations in client.get("/openapi.json").json()["paths"].items():
        for method, operation in operations.items() if "{id}" in path else ():
            names = {parameter["name"] for parameter in operation["parameters"]}
            query = {"feature": "a"} if "feature" in names else {}
            body = {"features": ["a"]} if "format" in names and method == "post" else None
            get_problem_detail(client.request(method, path.format(id=id), params=query, json=body), 404)


def test_a_request_is_logged_by_its_id_and_route_without_its_content(service, client, surrogate):
    headers = {"X-Request-ID": "trace-17"}
    response = client.get(f"{surrogate}/ale?feature=confidential_column", headers=headers)
    assert response.headers["x-request-id"] == "trace-17"
    (line,) = wait_until(lambda: service.find_log_events("request", request_id="trace-17"))
    assert (line["route"], line["status"]) == ("/v1/surrogates/{id}/ale", 422)
    assert surrogate.endswith(line["job_id"])
    assert "confidential_column" not in service.read_log()


def test_unsafe_request_id_is_replaced(client):
    response = client.get("/healthz", headers={"X-Request-ID": '"}{ x'})
    assert re.fullmatch("[0-9a-f]{32}", response.headers["x-request-id"])


def test_metrics_count_requests_by_route_and_not_by_path(client, surrogate):
    client.get(f"{surrogate}/report")
    client.get("/no/such/path")
    metrics = client.get("/metrics").text
    labels = 'method="GET",route="/v1/surrogates/{id}/report",status="200"'
    assert f"functree_request_duration_seconds_count{{{labels}}}" in metrics
    assert "functree_job_duration_seconds" in metrics
    assert surrogate not in metrics and "/no/such" not in metrics


def test_health_routes_accept_get_and_head(client):
    for path in ("/healthz", "/readyz"):
        assert parse_strict_json(client.get(path)) == {"status": "ok"}
        assert client.head(path).status_code == 200


def test_readiness_reports_the_missing_component(keyed_service):
    response = keyed_service.client.get("/readyz")
    assert get_problem_detail(response, 503) == "Not ready: no worker is alive."
    assert "retry-after" in response.headers


def test_docs_page_loads_no_external_assets(client):
    page = client.get("/", follow_redirects=True).text
    assets = re.findall(r'(?:src|href)="([^"]+)"', page)
    assert len(assets) >= 2 and "://" not in page
    assert all(client.get(asset).status_code == 200 for asset in assets)


def test_pagination_returns_each_item_once_newest_first(keyed_service):
    client, listed_ids, query = keyed_service.client, [], {"name": "paged", "limit": 2}
    dataset = client.post("/v1/datasets", content=encode_csv(make_columns(50))).json()["id"]
    request = {"dataset_id": dataset, "target": "y", "name": "paged"}
    created_ids = [client.post("/v1/surrogates", json=request).json()["id"] for _ in range(5)]
    while query.get("cursor", "") is not None:
        page = parse_strict_json(client.get("/v1/surrogates", params=query))
        listed_ids += [job["id"] for job in page["items"]]
        query["cursor"] = page["next"]
    assert listed_ids == created_ids[::-1]
    assert "cursor" in get_problem_detail(client.get("/v1/jobs?cursor=nonsense"))

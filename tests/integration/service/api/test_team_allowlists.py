"""Each team's allow-list and changes to the keys file, through a service with only named keys."""

import json
import threading

import pandas as pd
import pytest
import xgboost

from functree_service.jobs.keys import generate_key
from tests.integration.service.api.helpers import encode_csv, get_problem_detail, make_columns, wait_for_success
from tests.support.harness import WEBHOOK_SECRET, Service, wait_until
from tests.support.mock_servers import Response, make_model_handler, run_mock_server

KEYS = {team: generate_key(team, team, "write") for team in ("risk", "sales", "unlisted")}
KEYS["admin"] = generate_key("admin", "risk", "admin")
ROWS = {name: make_columns(60)[name] for name in ("a", "b", "y")}
FIT_FIELDS = {"target": "y", "options": {"trees": 1, "max_nodes": 4}}
LAKE_URI = "s3://functree/teams"


@pytest.fixture(scope="module")
def server():
    """Serves V2 models and receives webhooks. A call to /blocking waits for ``server.release``."""
    score_rows = make_model_handler("oip-v2", lambda frame: frame.iloc[:, 0])

    def handle_request(request):
        if "/redirect/" in request.path:
            return Response(status=307, headers={"location": f"{server.url}/sales/m/infer"})
        if "/blocking/" in request.path:
            server.release.wait(120)
            return Response(status=404)
        return score_rows(request) if "/infer" in request.path else {}

    with run_mock_server(handle_request) as server:
        server.release = threading.Event()
        yield server


@pytest.fixture(scope="module")
def service(tmp_path_factory, bucket, server):
    model = xgboost.XGBRegressor(n_estimators=2, n_jobs=1)
    model.fit(pd.DataFrame(ROWS)[["a", "b"]], ROWS["y"])
    for team in ("risk", "risk-raw", "sales"):
        bucket.put_object(f"teams/{team}/rows.csv", encode_csv(ROWS))
        bucket.put_object(f"teams/{team}/model.ubj", bytes(model.get_booster().save_raw("ubj")))
    directory = tmp_path_factory.mktemp("allowlists")
    (directory / "keys.toml").touch()
    settings = {"allowed_urls": f"{LAKE_URI},{server.url}", "webhook_secret": WEBHOOK_SECRET}
    with Service(directory, workers=1, keys_file="keys.toml", **settings, **bucket.aws_environment) as running_service:
        running_service.client.headers["Authorization"] = f"Bearer {KEYS['admin'][0]}"
        yield running_service


@pytest.fixture(autouse=True)
def write_keys_file(service, server):
    def write_keys_file(**overrides):
        team_urls = {team: [f"{LAKE_URI}/{team}", f"{server.url}/{team}"] for team in ("risk", "sales")}
        tables = [
            f"[teams.{team}]\nallowed_urls = {json.dumps(urls)}\n" for team, urls in (team_urls | overrides).items()
        ]
        entries = [entry for _, entry in KEYS.values()]
        (temporary := service.directory / "new.toml").write_text("".join(tables + entries))
        temporary.replace(service.directory / "keys.toml")

    write_keys_file()
    server.requests.clear()
    return write_keys_file


def post_as(service, key_name, path, **request):
    headers = {"Authorization": f"Bearer {KEYS[key_name][0]}"}
    return service.client.post(f"/v1/{path}", headers=headers, **request)


def make_live_request(url, **fields):
    model = {"url": url, "protocol": "oip-v2", "columns": ["a", "b"], **fields}
    return {"data": ROWS, "model": model, "probe_rows": 600, "options": FIT_FIELDS["options"]}


def get_paths(server):
    return {request.path for request in server.requests}


def test_every_url_field_of_every_route_applies_the_teams_allowlist(service, server):
    id = wait_for_success(service, post_as(service, "risk", "surrogates", json={"data": ROWS, **FIT_FIELDS}))["id"]
    required_fields = {
        "surrogates": FIT_FIELDS,
        "comparisons": {"base": id, "candidate": id},
        "evaluations": {"target": "y"},
        "bootstraps": {"replicates": 2},
        "ice": {"feature": "a"},
    }
    tested_fields = set()
    for path, operations in service.client.get("/openapi.json").json()["paths"].items():
        content = operations.get("post", {}).get("requestBody", {}).get("content", {})
        fields = content.get("application/json", {}).get("schema", {}).get("properties", {})
        for field in [name for name in fields if name.endswith(("_uri", "_url"))]:
            body = {} if field == "model_uri" else required_fields.get(path.rpartition("/")[2], {})
            body = body | ({"data": ROWS} if "data" in fields and field != "data_uri" else {})
            root = server.url if field == "webhook_url" else LAKE_URI
            name = "model.ubj" if field == "model_uri" else "rows.csv"
            route = path.removeprefix("/v1/").format(id=id)
            denied_response = post_as(service, "risk", route, json=body | {field: f"{root}/sales/{name}"})
            assert f"{field} {root}/sales/{name} is not under" in get_problem_detail(denied_response), path
            allowed_response = post_as(service, "risk", route, json=body | {field: f"{root}/risk/{name}"})
            assert allowed_response.is_success, (path, allowed_response.text)
            if allowed_response.status_code == 202:
                service.wait_for_job(allowed_response)
            tested_fields.add(field)
    assert tested_fields == {"data_uri", "baseline_uri", "model_uri", "webhook_url"}
    wait_until(lambda: not list(service.data_dir.glob("store/pending/*")))
    assert get_paths(server) == {"/risk/rows.csv"}


@pytest.mark.parametrize(
    ("key_name", "uri", "status"),
    [
        ("sales", f"{LAKE_URI}/sales/rows.csv", 201),
        ("admin", f"{LAKE_URI}/sales/rows.csv", 201),
        ("unlisted", f"{LAKE_URI}/sales/rows.csv", 422),
        ("risk", f"{LAKE_URI}/risk-raw/rows.csv", 422),
        ("risk", f"{LAKE_URI}/risk/../sales/rows.csv", 422),
        ("risk", LAKE_URI, 422),
    ],
)
def test_a_reference_is_read_only_for_its_team_or_an_admin(service, key_name, uri, status):
    for request in ({"json": {"data_uri": uri}}, {"files": {"data_uri": (None, uri)}}):
        assert post_as(service, key_name, "datasets", **request).status_code == status


def test_string_data_is_not_read_as_a_reference(service):
    uri = f"{LAKE_URI}/sales/rows.csv"
    for data in (uri, [uri]):
        get_problem_detail(post_as(service, "risk", "surrogates", json={"data": data, **FIT_FIELDS}))


def test_team_allowlist_cannot_extend_the_service_allowlist(service, write_keys_file):
    write_keys_file(risk=["s3://functree"])
    assert post_as(service, "risk", "datasets", json={"data_uri": f"{LAKE_URI}/sales/rows.csv"}).is_success
    response = post_as(service, "risk", "datasets", json={"data_uri": "s3://functree/ready"})
    assert "is not under" in get_problem_detail(response)


def test_a_rejection_does_not_reveal_what_other_teams_may_reach(service):
    messages = {
        get_problem_detail(post_as(service, "risk", "datasets", json={"data_uri": uri})).replace(uri, "")
        for uri in (f"{LAKE_URI}/sales/rows.csv", f"{LAKE_URI}/sales/absent.csv", "s3://functree/ready")
    }
    (message,) = messages
    assert "sales" not in message


def test_a_live_model_is_called_only_for_its_team(service, server):
    body = make_live_request(f"{server.url}/sales/m/infer")
    for key_name in ("risk", "unlisted"):
        assert "is not under" in get_problem_detail(post_as(service, key_name, "surrogates", json=body))
    redirected = make_live_request(f"{server.url}/risk/redirect/infer")
    job = service.wait_for_job(post_as(service, "risk", "surrogates", json=redirected))
    assert "Redirects are not followed" in job["error"]["detail"]
    assert get_paths(server) == {"/risk/redirect", "/risk/redirect/infer"}
    wait_for_success(service, post_as(service, "sales", "surrogates", json=body))
    assert {"/sales/m", "/sales/m/infer"} <= get_paths(server)


def test_a_models_query_is_sent_and_then_erased_from_the_store(service, server):
    body = make_live_request(f"{server.url}/risk/m/infer?code=Zq7x9Kp2")
    id = wait_for_success(service, post_as(service, "risk", "surrogates", json=body))["id"]
    assert get_paths(server) == {"/risk/m?code=Zq7x9Kp2", "/risk/m/infer?code=Zq7x9Kp2"}
    wait_until(lambda: not (service.data_dir / "store" / "pending" / id).exists())
    paths = (service.data_dir / "store" / "jobs" / id).rglob("*.json")
    assert "Zq7x9Kp2" not in "".join(path.read_text() for path in paths)


def test_metadata_is_not_requested_outside_the_teams_list(service, server, write_keys_file):
    write_keys_file(risk=[url := f"{server.url}/shared/infer"])
    wait_for_success(service, post_as(service, "risk", "surrogates", json=make_live_request(url)))
    assert get_paths(server) == {"/shared/infer"}


def test_a_narrowed_list_applies_to_queued_jobs_and_their_webhooks(service, server, write_keys_file):
    post_as(service, "sales", "surrogates", json=make_live_request(f"{server.url}/sales/blocking/m"))
    wait_until(lambda: server.requests)
    body = make_live_request(f"{server.url}/risk/m/infer") | {"webhook_url": f"{server.url}/risk/hook"}
    queued = post_as(service, "risk", "surrogates", json=body)
    write_keys_file(risk=[f"{LAKE_URI}/narrowed"])
    assert "is not under" in get_problem_detail(post_as(service, "risk", "surrogates", json=body))
    wait_until(lambda: "narrowed" in (service.data_dir / "store" / "allowlists.json").read_text())
    server.release.set()
    job = service.wait_for_job(queued)
    assert job["error"]["type"].endswith("url_not_allowed")
    wait_until(lambda: service.find_log_events("Webhook tried", job_id=job["id"]))
    assert get_paths(server) == {"/sales/blocking/m"}
    write_keys_file()
    wait_until(lambda: "/risk/hook" in get_paths(server))


@pytest.mark.parametrize(
    ("content", "accepted_keys"),
    [
        (KEYS["sales"][1] + KEYS["admin"][1].replace("role", "rol"), ["sales"]),
        (KEYS["sales"][1] + "[[keys", []),
        (None, []),
    ],
    ids=["typo", "not TOML", "deleted"],
)
def test_a_removed_key_is_rejected_whatever_the_state_of_the_file(service, write_keys_file, content, accepted_keys):
    def get_accepted_keys():
        responses = {name: post_as(service, name, "datasets", json=ROWS) for name in KEYS}
        return [name for name, response in responses.items() if response.status_code != 401]

    assert get_accepted_keys() == list(KEYS)
    (path := service.directory / "keys.toml").unlink()
    if content:
        path.write_text(content)
    assert get_accepted_keys() == accepted_keys
    assert service.client.get("/v1/jobs", headers={"Authorization": ""}).status_code == 401
    assert str(path) in service.find_log_events(logger="functree.keys", level="error")[-1]["message"]
    write_keys_file()
    assert get_accepted_keys() == list(KEYS)

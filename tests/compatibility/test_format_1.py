"""A store written in format 1 remains readable by this release and all later ones."""

import json
import shutil

import pytest

from tests.compatibility.write_format_1 import FIXTURE_DIRECTORY
from tests.compatibility.write_format_1_additions import FIXTURE_DIRECTORY as ADDITIONS
from tests.compatibility.write_format_1_teams import FIXTURE_DIRECTORY as TEAMS
from tests.support.harness import FAST_RECOVERY_SETTINGS, WEBHOOK_SECRET, TeamService, wait_until

pytestmark = pytest.mark.integration

EXPECTED = json.loads((FIXTURE_DIRECTORY / "expected.json").read_text())
UNFINISHED_JOB_IDS = EXPECTED["unfinished"]


@pytest.fixture(scope="module")
def restored_service(tmp_path_factory):
    """A service on the format 1 store and its additions. The allow-list is empty, so no stored URL is called.

    These records predate teams, so the client uses an admin key.
    """
    directory = tmp_path_factory.mktemp("format_1")
    for fixture_directory in (FIXTURE_DIRECTORY, ADDITIONS):
        shutil.copytree(fixture_directory / "store", directory / "data" / "store", dirs_exist_ok=True)
    settings = {"webhook_secret": WEBHOOK_SECRET, "api_keys": "old-key", **FAST_RECOVERY_SETTINGS}
    with TeamService(directory, **settings) as service:
        service.client.headers["Authorization"] = "Bearer old-key"
        yield service


def assert_backward_compatible(actual, expected, json_path):
    """Assert that ``actual`` equals ``expected``, except for added fields and the added warning `surrogate_reasons`."""
    if json_path.endswith("/attributions.warnings"):
        actual = [warning for warning in actual if warning in expected or warning["code"] != "surrogate_reasons"]
    if isinstance(expected, dict):
        for name, value in expected.items():
            assert_backward_compatible(actual[name], value, f"{json_path}.{name}")
    elif isinstance(expected, list):
        assert len(actual) == len(expected), json_path
        for index, value in enumerate(expected):
            assert_backward_compatible(actual[index], value, f"{json_path}[{index}]")
    else:
        assert actual == (pytest.approx(expected, abs=1e-9) if isinstance(expected, float) else expected), json_path


def assert_same_responses(service, expected):
    for recorded in expected["replies"]:
        method = "GET" if recorded["body"] is None else "POST"
        response = service.client.request(method, recorded["path"], json=recorded["body"], headers=recorded["headers"])
        assert response.is_success, response.text
        assert_backward_compatible(response.json(), recorded["reply"], recorded["path"])


def test_responses_match_the_recorded_ones(restored_service):
    assert_same_responses(restored_service, EXPECTED)


def test_stored_records_are_admin_only_and_retain_their_verdicts(restored_service):
    for collection in ("/v1/jobs", "/v1/datasets"):
        assert restored_service.client.get(collection, headers=restored_service.key_header).json()["items"] == []
        path = f"{collection}/{restored_service.client.get(collection).json()['items'][-1]['id']}"
        assert restored_service.client.get(path, headers=restored_service.key_header).status_code == 404
    comparison = restored_service.client.get("/v1/comparisons?status=succeeded").json()["items"][-1]
    assert comparison["passed"] is restored_service.client.get(comparison["links"]["result"]).json()["passed"]
    wait_until((restored_service.data_dir / "store" / "indexed.json").exists)
    assert comparison in restored_service.client.get("/v1/comparisons?status=succeeded").json()["items"]


def test_labeled_team_records_are_readable(tmp_path):
    shutil.copytree(TEAMS / "store", tmp_path / "data" / "store")
    with TeamService(tmp_path, workers=0) as service:
        assert_same_responses(service, json.loads((TEAMS / "expected.json").read_text()))


def test_averaged_measured_and_exact_surrogates_load_and_a_queued_model_is_explained(restored_service):
    client, expected = restored_service.client, json.loads((ADDITIONS / "expected.json").read_text())
    assert_same_responses(restored_service, expected)
    jobs = {
        state: restored_service.wait_for_job(client.get(f"/v1/jobs/{id}"))
        for state, id in expected["unfinished"].items()
    }
    assert client.get(jobs["queued"]["links"]["result"]).json()["source"] == "model"
    assert jobs["interrupted"]["error"]["type"].endswith("url_not_allowed")
    (measured_job,) = client.get("/v1/surrogates?name=measured").json()["items"]
    probe_response = client.post(f"/v1/surrogates/{measured_job['id']}/probes", json={"rows": 600})
    assert probe_response.status_code == 201, probe_response.text


def test_pending_jobs_are_completed(restored_service):
    store = restored_service.data_dir / "store"
    wait_until(lambda: not [*store.glob("pending/*"), *store.glob("deleted/*")])
    jobs = {state: restored_service.client.get(f"/v1/jobs/{id}").json() for state, id in UNFINISHED_JOB_IDS.items()}
    assert jobs["queued"]["status"] == "succeeded"
    assert jobs["interrupted"]["error"]["type"].endswith("url_not_allowed")
    assert jobs["deleted"]["status"] == 404
    (webhook_event,) = restored_service.find_log_events("Webhook tried", job_id=UNFINISHED_JOB_IDS["announcing"])
    assert webhook_event["attempt"] > 1
    assert not list(store.rglob("secrets.json"))


def test_new_jobs_run_on_old_surrogates(restored_service):
    client = restored_service.client
    (stored_job,) = client.get("/v1/surrogates", params={"name": "first"}).json()["items"]
    for path, body in [
        (f"/v1/surrogates/{stored_job['id']}/bootstraps", {"replicates": 2}),
        (f"/v1/surrogates/{stored_job['id']}/searches", {}),
        ("/v1/comparisons", {"base": stored_job["id"], "candidate": stored_job["id"]}),
    ]:
        assert restored_service.wait_for_job(client.post(path, json=body))["status"] == "succeeded"

"""Stored models, as a compute process calls them. Live models are reached through a transport that cannot connect."""

import json
import shutil
from types import SimpleNamespace

import pandas as pd
import pytest

from functree_service.jobs.callers import Caller
from functree_service.operations.queries import execute_query, execute_upload_query
from functree_service.operations.results import render_job_page
from functree_service.operations.workspace import Workspace
from functree_service.schemas.bodies import Body
from functree_workers.jobs.team_allowlists import TeamAllowlists, save_allowlists
from functree_workers.outbound.transport import HttpResponse, NoResponseError
from functree_workers.problems import Problem
from functree_workers.settings import Settings
from tests.compatibility.test_format_1 import assert_backward_compatible
from tests.compatibility.write_format_1_scorers import FIXTURE_DIRECTORY, HEADERS, NEW_ROWS, predict_rows

EXPECTED = json.loads((FIXTURE_DIRECTORY / "expected.json").read_text())
FILES_ID, LIVE_ID, URL = EXPECTED["ids"]["files"], EXPECTED["ids"]["live"], EXPECTED["url"]


@pytest.fixture(autouse=True)
def transport(monkeypatch):
    """An in-memory replacement of the HTTP transport. It records ``headers`` and serves ``predict``."""
    state = SimpleNamespace(headers=[], predict=predict_rows)

    def send_request(url, body, *, headers, **limits):
        state.headers.append(headers)
        predictions = state.predict(pd.DataFrame(**json.loads(body)["dataframe_split"]))
        return HttpResponse(200, json.dumps({"predictions": list(predictions)}).encode(), False, None)

    monkeypatch.setattr("functree_workers.outbound.connection.send_request", send_request)
    return state


@pytest.fixture
def workspace(tmp_path):
    shutil.copytree(FIXTURE_DIRECTORY / "store", tmp_path / "store")
    settings = Settings(data_dir=tmp_path, allowed_urls=(URL,), model_retries=0)
    workspace = Workspace(settings, lambda: None, lambda seconds, is_live: None)
    workspace.scratch_directory = tmp_path / "scratch"
    return workspace


def post_query(workspace, id, route="predict", **fields):
    content = json.dumps({"data": NEW_ROWS} | fields).encode()
    body = Body(content_type="application/json", size=len(content), content=content)
    return json.loads(execute_upload_query(workspace, body, id, route, {}, "json").body)


def test_model_files_give_the_recorded_reply_and_are_loaded_once_on_first_use(workspace, tmp_path):
    execute_query(workspace, "surrogate", FILES_ID, "tree", {}, "json")
    assert workspace.surrogates.get(FILES_ID).scorer.loaded_bytes == 0
    assert_backward_compatible(reply := post_query(workspace, FILES_ID), EXPECTED["replies"][0]["reply"], "")
    next(tmp_path.rglob("scorer-model_file")).unlink()
    assert post_query(workspace, FILES_ID) == reply


def test_live_model_is_called_once_with_its_stored_headers(workspace, transport):
    reply = post_query(workspace, LIVE_ID)
    assert (reply["basis"], reply["predictions"]) == ("model", list(predict_rows(pd.DataFrame(NEW_ROWS))))
    assert transport.headers == [HEADERS]


def test_backup_without_secrets_falls_back_to_the_surrogate_with_a_warning(workspace, transport, tmp_path):
    next(tmp_path.rglob("secrets.json")).unlink()
    reply = post_query(workspace, LIVE_ID)
    assert reply["basis"] == "surrogate"
    assert any("store_secrets" in warning["message"] for warning in reply["warnings"])
    assert not transport.headers


@pytest.mark.parametrize("revoked_list", ["service", "caller", "owner"])
@pytest.mark.parametrize("route", ["predict", "attributions", "partial-dependence"])
def test_no_cached_reply_outlives_an_allowlist(workspace, transport, revoked_list, route):
    def run_query():
        if route == "partial-dependence":
            fields = {"features": ["a"], "points": 3, "basis": "model", "units": "outcome"}
            return json.loads(execute_query(workspace, "surrogate", LIVE_ID, route, fields, "json").body)
        return post_query(workspace, LIVE_ID, route)

    assert run_query()["basis"] == "model"
    transport.headers.clear()
    if revoked_list == "service":
        workspace._settings = workspace._settings.restrict_urls([])
    elif revoked_list == "caller":
        workspace.caller = Caller(team="risk", role="read", team_urls=[])
    else:  # The caller is an admin.
        save_allowlists(workspace.jobs.store, TeamAllowlists(team_urls={"risk": [f"{URL}/other"]}))
    with pytest.raises(Problem, match="allow-list") as caught:
        run_query()
    assert caught.value.code == "url_not_allowed"
    assert post_query(workspace, LIVE_ID, basis="surrogate")["basis"] == "surrogate"
    assert not transport.headers


def test_page_does_not_call_a_live_model(workspace, transport):
    assert render_job_page(workspace, LIVE_ID, "surrogate").media_type == "text/html"
    assert not transport.headers


def raise_timeout(frame):
    raise NoResponseError("did not answer within 60 s", timed_out=True)


@pytest.mark.parametrize(
    ("predict", "code", "status"),
    [
        (lambda frame: predict_rows(frame) * 1.01, "model_changed", 502),
        (lambda frame: predict_rows(frame)[1:], "model_reply_invalid", 502),
        (raise_timeout, "model_timeout", 504),
    ],
)
def test_live_model_that_changes_or_fails_between_queries_is_an_error(workspace, transport, predict, code, status):
    post_query(workspace, LIVE_ID)
    transport.predict = predict
    with pytest.raises(Problem, match="`basis` 'surrogate'") as caught:
        post_query(workspace, LIVE_ID)
    assert (caught.value.code, caught.value.status) == (code, status)

import json
import pickle
import subprocess

import joblib
import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn.preprocessing import StandardScaler

from functree_client import Client
from tests.integration.service.api.helpers import (
    WAIT_HEADERS,
    encode_csv,
    get_problem_detail,
    make_columns,
    parse_strict_json,
    wait_for_success,
)
from tests.support.harness import require_program
from tests.unit.model_io import write_saved_models as deployed
from tests.unit.model_io.test_catboost_vocabulary import LEVELS, make_case

TABLE = {name: values for name, values in make_columns().items() if name != "group"}
ROWS = {name: values for name, values in TABLE.items() if name != "y"}


@pytest.fixture(scope="module")
def model():
    settings = {"n_estimators": 20, "max_depth": 4, "n_jobs": 1}
    return xgboost.XGBRegressor(**settings).fit(pd.DataFrame(ROWS), TABLE["y"])


def post_model_file(client, content, **fields):
    files = {"data": encode_csv(ROWS), "model_file": content}
    return client.post("/v1/surrogates", files=files, data=fields, headers=WAIT_HEADERS)


def test_uploaded_model_is_queried_exactly_unless_basis_is_surrogate(service, client, model):
    job = wait_for_success(service, post_model_file(client, bytes(model.get_booster().save_raw("ubj"))))
    path = f"/v1/surrogates/{job['id']}"
    assert parse_strict_json(client.get(f"{path}/report"))["source"] == "model"
    attributions = parse_strict_json(client.post(f"{path}/attributions", json={"data": ROWS}))
    totals = attributions["base"] + np.sum(attributions["values"], axis=1)
    assert totals == pytest.approx(model.predict(pd.DataFrame(ROWS)), abs=1e-4)
    for query, basis in [({}, "exact"), ({"basis": "surrogate"}, "surrogate")]:
        responses = [
            client.post(f"{path}/predict", json={"data": ROWS}, params=query),
            client.post(f"{path}/interaction", json={"features": ["a", "b"]}, params=query),
            *(
                client.get(f"{path}/{route}", params=query | {"feature": "a"})
                for route in ("partial-dependence", "ale", "ice", "regions")
            ),
        ]
        assert {parse_strict_json(response)["basis"] for response in responses} == {basis}
        effects = parse_strict_json(client.get(f"{path}/strengths", params=query))["effects"]
        assert effects[0]["basis"] == basis
    for route in ("tree", "tree?format=svg", "tree?format=sql", "export"):
        assert client.get(f"{path}/{route}").status_code == 200, route
    assert "not_measurable" in client.post(f"{path}/probes").text


def test_invalid_model_file_is_rejected_with_its_cause(client, model):
    model_bytes = bytes(model.get_booster().save_raw("json"))
    assert "json.dumps" in get_problem_detail(post_model_file(client, pickle.dumps(json.dumps)))
    assert get_problem_detail(post_model_file(client, model_bytes[: len(model_bytes) // 2]))
    assert "exactly one" in get_problem_detail(post_model_file(client, model_bytes, target="a"))
    response = client.post("/v1/surrogates", json={"data": ROWS, "model_file": True})
    assert "-F model_file=@" in get_problem_detail(response)


def test_curl_explains_a_joblib_file_of_a_pipeline_and_a_forest_exactly(service, client, tmp_path):
    pipeline = deployed.make_forest_pipeline(StandardScaler()).fit(deployed.TRAINING_ROWS, deployed.Y)
    joblib.dump(pipeline, tmp_path / "forest.joblib", compress=3)
    deployed.TRAINING_ROWS.to_csv(tmp_path / "rows.csv", index=False)
    form = "-F", "data=@rows.csv", "-F", "model_file=@forest.joblib", "-H", "Prefer: wait=300"
    command = [require_program("curl"), "-sS", "--noproxy", "*", *form, f"{service.url}/v1/surrogates"]
    job = json.loads(subprocess.check_output(command, cwd=tmp_path))
    assert job["summary"]["outputs"][0]["effects"][0]["basis"] == "exact"
    files = {"data": deployed.HOLDOUT_ROWS.to_csv(index=False)}
    result = client.post(f"/v1/surrogates/{job['id']}/predict", files=files).json()
    assert result["predictions"] == pytest.approx(pipeline.predict(deployed.HOLDOUT_ROWS))


def test_ice_accepts_uploaded_rows_and_page_policy_hashes_its_scripts(service, client, model):
    job = wait_for_success(
        service, post_model_file(client, bytes(model.get_booster().save_raw("ubj")), summary_tree="false")
    )
    path, rows = f"/v1/surrogates/{job['id']}", pd.DataFrame(ROWS)[:2]
    with Client(service.url) as api_client:
        ice = api_client.surrogate(job["id"]).ice("a", data=rows, units="outcome")
    expected = model.predict(rows.assign(a=ice["axis"]["values"][3]))
    assert np.array(ice["curves"])[:, 3] == pytest.approx(expected, abs=1e-5)
    form = {"files": {"data": rows.to_csv(index=False)}, "data": {"feature": "a"}}
    assert client.post(f"{path}/ice?format=svg", **form).text.startswith("<svg")
    page = client.get(f"{path}/report.html")
    assert "script-src 'sha256-" in (policy := page.headers["content-security-policy"])
    assert f'content="{policy}"' in page.text


def test_catboost_levels_that_the_reference_rows_lack_are_predicted(service, client):
    model, rows, _, reference = make_case(LEVELS["text"])
    files = {"data": encode_csv(reference.to_dict("list")), "model_file": pickle.dumps(model)}
    response = client.post("/v1/surrogates", files=files, data={"summary_tree": "false"}, headers=WAIT_HEADERS)
    path = f"/v1/surrogates/{wait_for_success(service, response)['id']}/predict"
    result = parse_strict_json(client.post(path, json={"data": rows.to_dict("list")}))
    assert result["predictions"] == pytest.approx(model.predict(rows), abs=1e-6)

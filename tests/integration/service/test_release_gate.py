"""A model is retrained, explained through its predictions, and gated by a running service."""

import numpy as np
import pytest
from xgboost import XGBRegressor

from functree.tables import write_table
from tests.unit.analysis.fitted_surrogates import add_outcome, compute_target, make_rows

RULES = {"max_change": 0.1, "max_new_interaction": 0.05}


def run_job(service, route, **body):
    job = service.wait_for_job(service.client.post(route, json=body))
    assert job["status"] == "succeeded", job
    return job["id"], service.client.get(job["links"]["result"]).json()


def upload_dataset(service, frame):
    return service.client.post("/v1/datasets", content=write_table(frame, "parquet")).json()["id"]


def explain_new_model(service, seed, interaction_weight=0.0):
    frame = make_rows(seed, row_count=4000)
    x = frame.to_dummies("plan").to_numpy()
    noise = np.random.default_rng([seed, 1]).normal(0, 0.2, len(x))
    y = compute_target(frame) + interaction_weight * (frame["c"] * frame["d"]).to_numpy() + noise
    model = XGBRegressor(max_depth=4, n_estimators=200, learning_rate=0.1, n_jobs=1).fit(x, y)
    dataset = upload_dataset(service, add_outcome(frame, model.predict(x), "score"))
    return run_job(service, "/v1/surrogates", dataset_id=dataset, prediction_column="score")[0]


@pytest.fixture(scope="module")
def base_id(service):
    return explain_new_model(service, seed=0)


def test_gate_passes_a_model_retrained_on_a_new_sample(service, base_id):
    candidate = explain_new_model(service, seed=1)
    _, result = run_job(service, "/v1/comparisons", base=base_id, candidate=candidate, rules=RULES)
    assert (result["passed"], result["violations"]) == (True, [])
    assert (result["base"], result["candidate"]) == (base_id, candidate)
    assert result["effects"][0]["difference"] > 0


def test_gate_has_no_verdict_on_an_interaction_that_only_a_surrogate_shows(service, base_id):
    candidate = explain_new_model(service, seed=2, interaction_weight=0.6)
    fields = {"base": base_id, "candidate": candidate, "dataset_id": upload_dataset(service, make_rows(3))}
    id, result = run_job(service, "/v1/comparisons", **fields, rules=RULES)
    assert (result["passed"], result["reference"], result["rows"]) == (None, "dataset", 800)
    assert {tuple(violation["features"]) for violation in result["undecided"]} == {("c", "d")}
    assert "'c' × 'd' is new" in result["undecided"][0]["message"]

    service.client.delete(f"/v1/surrogates/{candidate}").raise_for_status()
    grid_request = {"features": ["c", "d"], "grid": {"c": [-0.7, 0.7], "d": [-0.7, 0.7]}}
    grid = service.client.post(f"/v1/comparisons/{id}/interaction", json=grid_request).json()
    np.testing.assert_allclose(grid["slices"][0]["values"], [[0.3, -0.3], [-0.3, 0.3]], atol=0.1)


def test_rule_on_an_unknown_feature_is_rejected_before_queueing(service, base_id):
    rules = {"features": {"plans": {"max_change": 0.1}}}
    body = {"base": base_id, "candidate": base_id, "rules": rules}
    response = service.client.post("/v1/comparisons", json=body)
    assert response.status_code == 422
    assert "Did you mean 'plan'?" in response.json()["detail"]


def test_a_search_on_probes_averages_over_their_real_rows(service, base_id):
    dataset = upload_dataset(service, make_rows(4, row_count=300))
    probes = service.client.post(f"/v1/datasets/{dataset}/probes", json={}).json()["id"]
    dataset_result, probe_result = (
        run_job(service, f"/v1/surrogates/{base_id}/searches", method="pa", dataset_id=id)[1]
        for id in (dataset, probes)
    )
    assert (probe_result["rows"], probe_result["method"]) == (300, "pa")
    assert probe_result["effects"] == dataset_result["effects"]


def test_a_bootstrap_runs_after_its_dataset_is_deleted(service):
    frame = make_rows(row_count=300)
    dataset = upload_dataset(service, add_outcome(frame, compute_target(frame)))
    id, _ = run_job(service, "/v1/surrogates", dataset_id=dataset, target="y")
    service.client.delete(f"/v1/datasets/{dataset}").raise_for_status()
    variants = [{"name": "additive", "options": {"max_order": 1}}]
    _, result = run_job(service, f"/v1/surrogates/{id}/bootstraps", replicates=2, variants=variants)
    assert result["variants"][0]["relative_rmse"] == pytest.approx([0.4, 0.4], abs=0.12)
    pair = next(effect for effect in result["effects"] if effect["features"] == ["a", "b"])
    assert pair["frequency"] == 1

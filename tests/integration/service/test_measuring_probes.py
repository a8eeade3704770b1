"""Measuring probes, requested and scored over raw HTTP."""

import io

import numpy as np
import polars as pl
import pytest

from tests.integration.service.test_release_gate import run_job, upload_dataset
from tests.unit.analysis.fitted_surrogates import add_outcome, compute_target, make_rows

ADDITIVE_OPTIONS = {"max_order": 1}


def score_probes(service, dataset_id):
    content = service.client.get(f"/v1/datasets/{dataset_id}/rows?format=parquet").content
    frame = pl.read_parquet(io.BytesIO(content))
    assert frame.columns == ["a", "b", "c", "d", "plan"]
    return {"dataset_id": dataset_id, "predictions": compute_target(frame).tolist()}


def create_and_score_probes(service, surrogate_id, **body):
    response = service.client.post(f"/v1/surrogates/{surrogate_id}/probes", json=body)
    assert response.status_code == 201, response.text
    return score_probes(service, response.json()["id"])


def get_pair_effect(report):
    return next(effect for effect in report["outputs"][0]["effects"] if effect["features"] == ["a", "b"])


@pytest.fixture
def base_surrogate_id(service):
    """A surrogate fitted to probes, whose datasets are deleted."""
    dataset = upload_dataset(service, make_rows(row_count=200))
    probes = service.client.post(f"/v1/datasets/{dataset}/probes", json={"rows": 1500}).json()["id"]
    fields = score_probes(service, probes) | {"options": ADDITIVE_OPTIONS, "name": "first"}
    id, _ = run_job(service, "/v1/surrogates", **fields)
    for dataset_id in (dataset, probes):
        service.client.delete(f"/v1/datasets/{dataset_id}").raise_for_status()
    return id


def test_measurement_extends_its_parent_and_survives_its_deletion(service, base_surrogate_id):
    body = create_and_score_probes(service, base_surrogate_id, rows=15_000)
    measured_id, report = run_job(service, "/v1/surrogates", **body)
    assert (report["id"], report["name"], get_pair_effect(report)["basis"]) == (measured_id, "first", "measured")
    assert report["scored_rows"] == 1500 + len(body["predictions"])
    trees = [service.client.get(f"/v1/surrogates/{id}/tree").json() for id in (base_surrogate_id, measured_id)]
    assert trees[0] == trees[1]

    service.client.delete(f"/v1/surrogates/{base_surrogate_id}").raise_for_status()
    late_response = service.client.post("/v1/surrogates", json=body)
    assert (late_response.status_code, "has been deleted" in late_response.text) == (404, True)
    body = create_and_score_probes(service, measured_id, rows=40_000, effects=[["b", "a"]])
    _, refined_report = run_job(service, "/v1/surrogates", **body)
    assert np.ptp(get_pair_effect(refined_report)["interval"]) < np.ptp(get_pair_effect(report)["interval"]) / 2


def test_mismatched_predictions_are_rejected_before_queueing(service, base_surrogate_id):
    body = create_and_score_probes(service, base_surrogate_id, rows=2000)
    for overrides, expected_message in [
        ({"predictions": body["predictions"][::-1]}, "in the order of the rows"),
        ({"predictions": body["predictions"][1:]}, "wrong length"),
        ({"scale": "log"}, "another `scale`"),
    ]:
        response = service.client.post("/v1/surrogates", json=body | overrides)
        assert (response.status_code, expected_message in response.json()["detail"]) == (422, True)


def test_prediction_column_is_measurable_and_target_is_not(service):
    frame = make_rows(row_count=200)
    fields = {
        "dataset_id": upload_dataset(service, add_outcome(frame, compute_target(frame))),
        "options": ADDITIVE_OPTIONS,
    }
    id, _ = run_job(service, "/v1/surrogates", **fields, prediction_column="y")
    _, report = run_job(service, "/v1/surrogates", **create_and_score_probes(service, id, rows=5000))
    assert get_pair_effect(report)["basis"] == "measured"
    id, _ = run_job(service, "/v1/surrogates", **fields, target="y")
    response = service.client.post(f"/v1/surrogates/{id}/probes")
    assert (response.status_code, response.json()["type"].endswith("not_measurable")) == (422, True)

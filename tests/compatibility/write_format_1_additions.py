"""Writes format_1_additions/: the record kinds added to format 1 after its first release.

The directory is frozen once a release has shipped it.
"""

import json
import shutil
import tempfile
from pathlib import Path

import pandas as pd
import xgboost

from tests.compatibility.write_format_1 import FixtureRecorder
from tests.integration.service.deployment.helpers import BlockingModel, compute_target, make_table
from tests.support.harness import MockEndpoints, Service, wait_until

FIXTURE_DIRECTORY = Path(__file__).with_name("format_1_additions")
SIZES = ["S", "M", "L"]


def make_table_with_roles():
    columns = make_table(row_count=120)
    counts = (compute_target(**columns) + 4).round().clip(0)
    return pd.DataFrame(columns).assign(
        size=pd.Categorical(SIZES * 40, SIZES, ordered=True),
        patient=[f"p{index // 3}" for index in range(120)],
        years=[1.0, 2.0] * 60,
        visits=counts,
    )


def post_form(recorder, path, **request_kwargs):
    return recorder.service.client.post(path, **request_kwargs).raise_for_status().json()


def record_query_responses(recorder, id, rows):
    path = f"/v1/surrogates/{id}"
    recorder.record_response(f"{path}/predict", {"data": rows})
    recorder.record_response(f"{path}/attributions", {"data": rows})
    for query in ("", "&basis=surrogate"):
        recorder.record_response(f"{path}/interaction?feature=a&feature=b&points=3{query}")


def create_finished_jobs(recorder):
    """Create and record the finished jobs, and return the form that uploads a saved model."""
    frame, options = make_table_with_roles(), {"max_nodes": 4}
    sample_rows = json.loads(frame.head(3).to_json(orient="records"))
    dataset = post_form(recorder, "/v1/datasets", content=frame.to_parquet())["id"]
    recorder.record_response(f"/v1/datasets/{dataset}")
    roles = {"group_by": "patient", "exposure": "years", "feature_groups": {"both": ["a", "b"]}}
    count_request = {"dataset_id": dataset, "target": "visits", "name": "averaged", **roles}
    averaged_id = recorder.run_job("/v1/surrogates", count_request | {"options": options | {"trees": 2}})
    record_query_responses(recorder, averaged_id, sample_rows)

    def fit_on_probes(probes, name):
        inputs = recorder.send_request(f"/v1/datasets/{probes['id']}/rows")["data"]
        scores = compute_target(*zip(*inputs, strict=True)).round(4).tolist()
        request = {"dataset_id": probes["id"], "predictions": scores, "name": name}
        return recorder.run_job("/v1/surrogates", request | {"options": options})

    initial_probes = recorder.send_request(f"/v1/datasets/{dataset}/probes", {"features": list("abc"), "rows": 300})
    measuring_probes = recorder.send_request(
        f"/v1/surrogates/{fit_on_probes(initial_probes, 'probed')}/probes", {"rows": 600}
    )
    measured_id = fit_on_probes(measuring_probes, "measured")
    record_query_responses(recorder, measured_id, sample_rows)

    inputs = frame[list("abc")]
    model = xgboost.XGBRegressor(n_estimators=5, max_depth=3, n_jobs=1).fit(inputs, compute_target(**inputs))
    form = {
        "files": {"model_file": bytes(model.get_booster().save_raw("ubj"))},
        "data": {"dataset_id": dataset, "name": "exact", "options": json.dumps(options)},
    }
    exact_job = recorder.service.wait_for_job(post_form(recorder, "/v1/surrogates", **form))
    recorder.record_response(exact_job["links"]["result"])
    record_query_responses(recorder, exact_job["id"], sample_rows)
    comparison_request = {"base": measured_id, "candidate": exact_job["id"], "rules": {"max_change": 0.1}}
    comparison = recorder.run_job("/v1/comparisons", comparison_request)
    recorder.record_response(f"/v1/comparisons/{comparison}/partial-dependence?feature=a&points=3")
    return form


def main():
    with tempfile.TemporaryDirectory() as directory, MockEndpoints() as mocks:
        model = BlockingModel(mocks)
        with Service(directory, workers=1, allowed_urls=mocks.url) as service:
            recorder = FixtureRecorder(service)
            form = create_finished_jobs(recorder)
            recorder.unfinished_ids["interrupted"] = model.submit_job(service)["id"]
            form["data"]["name"] = "queued"
            recorder.unfinished_ids["queued"] = post_form(recorder, "/v1/surrogates", **form)["id"]
            wait_until(lambda: len(list(service.data_dir.glob("store/pending/*"))) == 2)
            shutil.rmtree(FIXTURE_DIRECTORY, ignore_errors=True)
            shutil.copytree(service.data_dir / "store", FIXTURE_DIRECTORY / "store")
            model.release()
    expected = {"unfinished": recorder.unfinished_ids, "replies": recorder.responses}
    (FIXTURE_DIRECTORY / "expected.json").write_text(json.dumps(expected, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()

"""Writes format_1_teams/: a team's labeled records, evaluations, drifts and batches.

The directory is frozen once a release has shipped it.
"""

import json
import shutil
import tempfile
from pathlib import Path

from tests.compatibility.write_format_1 import FixtureRecorder
from tests.integration.service.deployment.helpers import compute_target, make_table
from tests.support.harness import TeamService, wait_until

FIXTURE_DIRECTORY = Path(__file__).with_name("format_1_teams")


def create_records(recorder):
    labels, rows = ({"name": "first", "tags": {"stage": "prod"}, "pinned": True}, make_table(row_count=60))
    dataset = recorder.send_request("/v1/datasets", {"data": rows | {"y": compute_target(**rows).tolist()}} | labels)
    dataset_fields = {"dataset_id": dataset["id"]}
    fit_body = dataset_fields | labels | {"target": "y", "options": {"trees": 1, "max_nodes": 4}}
    idempotency_headers = {"Idempotency-Key": "first"}
    id = recorder.run_job("/v1/surrogates", fit_body, headers=idempotency_headers)
    recorder.record_response("/v1/surrogates", fit_body, idempotency_headers)
    recorder.run_job("/v1/comparisons", {"base": id, "candidate": id, "rules": {"max_change": 0.1}})
    for route in ("evaluations", "drifts", "batches"):
        recorder.run_job(f"/v1/surrogates/{id}/{route}", dataset_fields)
    recorder.service.client.patch(f"/v1/datasets/{dataset['id']}", json={"name": "renamed"})
    for query in ("jobs", "surrogates?name=first&status=succeeded", "jobs?tag=stage:prod"):
        recorder.record_response(f"/v1/{query}")
    for query in ("datasets", "datasets?name=renamed&tag=stage:prod"):
        recorder.record_response(f"/v1/{query}")


def main():
    with tempfile.TemporaryDirectory() as directory, TeamService(directory, workers=1) as service:
        create_records(recorder := FixtureRecorder(service))
        wait_until(lambda: not list(service.data_dir.glob("store/pending/*")))
        shutil.rmtree(FIXTURE_DIRECTORY, ignore_errors=True)
        shutil.copytree(service.data_dir / "store", FIXTURE_DIRECTORY / "store")
    expected = json.dumps({"replies": recorder.responses}, separators=(",", ":"))
    (FIXTURE_DIRECTORY / "expected.json").write_text(f"{expected}\n")


if __name__ == "__main__":
    main()

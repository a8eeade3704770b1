"""Writes format_1/: a store with every kind of record, and the responses served from it.

The directory is frozen once a release has shipped it. A new format gets a new directory.
"""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np

from functree_workers.jobs.queue import JobQueue
from functree_workers.settings import Settings
from tests.integration.service.deployment.helpers import BlockingModel, compute_target, make_table
from tests.support.harness import WEBHOOK_SECRET, MockEndpoints, Service, wait_until

FIXTURE_DIRECTORY = Path(__file__).with_name("format_1")
ROW_COUNT = 60


def make_mixed_table():
    """Return numeric, missing, text, date and one-hot columns, with two targets."""
    columns = make_table(row_count=ROW_COUNT)
    side = np.arange(ROW_COUNT) % 3
    y = (compute_target(**columns) + side).round(2)
    return columns | {
        "c": [None, *columns["c"][1:]],
        "shade": [["dark", "light"][i // 3 % 2] for i in range(ROW_COUNT)],
        "day": [f"2020-01-{1 + i % 28:02}" for i in range(ROW_COUNT)],
        **{f"side_{name}": (side == i).astype(int).tolist() for i, name in enumerate("lmr")},
        "y": y.tolist(),
        "label": [["low", "mid", "high"][i] for i in np.digitize(y, [0.5, 1.5])],
    }


class FixtureRecorder:
    def __init__(self, service):
        self.service = service
        self.responses = []
        self.unfinished_ids = {}

    def send_request(self, path, body=None, headers=None):
        response = self.service.client.request("GET" if body is None else "POST", path, json=body, headers=headers)
        assert response.is_success, response.text
        return response.json()

    def record_response(self, path, body=None, headers=None):
        response_body = self.send_request(path, body, headers)
        self.responses.append({"path": path, "body": body, "headers": headers, "reply": response_body})
        return response_body

    def run_job(self, path, body, expected_status="succeeded", headers=None):
        job = self.service.wait_for_job(self.send_request(path, body, headers))
        assert job["status"] == expected_status, job
        self.record_response(job["links"]["self"])
        if expected_status == "succeeded":
            self.record_response(job["links"]["result"])
        return job["id"]

    def create_finished_jobs(self, mocks):
        dataset = self.send_request("/v1/datasets", make_mixed_table())["id"]
        probes = self.send_request(f"/v1/datasets/{dataset}/probes", {"features": ["a", "b"], "rows": 120})
        self.record_response(f"/v1/datasets/{dataset}")
        self.record_response(f"/v1/datasets/{probes['id']}")
        self.record_response(f"/v1/datasets/{dataset}/rows")
        probe_rows = self.send_request(f"/v1/datasets/{probes['id']}/rows")["data"]
        probe_request = {"dataset_id": probes["id"], "predictions": [a * b for a, b in probe_rows]}
        regression_request = {"dataset_id": dataset, "target": "y", "ignore": ["label"], "name": "first"}
        classification_request = {"dataset_id": dataset, "target": "label", "ignore": ["y"]}
        idempotency_headers = {"Idempotency-Key": "first"}
        base_id = self.run_job("/v1/surrogates", regression_request, headers=idempotency_headers)
        self.record_response("/v1/surrogates", regression_request, idempotency_headers)
        self.record_response("/v1/surrogates?name=first")
        probe_surrogate_id, classifier_id = (
            self.run_job("/v1/surrogates", body) for body in (probe_request, classification_request)
        )
        rows = {"data": {name: values[:3] for name, values in make_mixed_table().items()}}
        for id, query in [(base_id, ""), (probe_surrogate_id, ""), (classifier_id, "output=high")]:
            self.record_response(f"/v1/surrogates/{id}/predict?{query}", rows)
            self.record_response(f"/v1/surrogates/{id}/interaction?feature=a&feature=b&points=3&{query}")
        self.run_job(f"/v1/surrogates/{base_id}/searches", {"method": "pa"})
        self.run_job(f"/v1/surrogates/{base_id}/bootstraps", {"replicates": 2, "variants": [{"name": "v"}]})
        additive_id = self.run_job(
            "/v1/surrogates", regression_request | {"name": "other", "options": {"max_order": 1}}
        )
        comparison_request = {"base": additive_id, "candidate": base_id, "rules": {"max_new_interaction": 0.1}}
        comparison = self.run_job("/v1/comparisons", comparison_request)
        self.record_response(f"/v1/comparisons/{comparison}/partial-dependence?feature=a&points=3")
        rejecting_endpoint = {"url": mocks.add_handler(lambda call: (400, {})), "protocol": "kserve-v1"}
        failing_request = {"dataset_id": probes["id"], "model": rejecting_endpoint}
        webhook_fields = {"webhook_url": mocks.add_handler(lambda call: (503, {}))}
        self.unfinished_ids["announcing"] = self.run_job("/v1/surrogates", failing_request | webhook_fields, "failed")
        return probe_request

    def create_unfinished_jobs(self, model, request):
        """Block the only worker on ``model``, so that the other jobs stay queued."""
        self.unfinished_ids["interrupted"] = model.submit_job(self.service)["id"]
        queued_id, canceled_id, deleted_id = (self.send_request("/v1/surrogates", request)["id"] for _ in range(3))
        self.unfinished_ids |= {"queued": queued_id, "deleted": deleted_id}
        self.send_request(f"/v1/jobs/{canceled_id}/cancel", {})
        self.record_response(f"/v1/jobs/{canceled_id}")
        JobQueue(Settings(data_dir=self.service.data_dir, lease_seconds=600)).acquire_lease(deleted_id, "held")
        self.service.client.delete(f"/v1/jobs/{deleted_id}").raise_for_status()


def main():
    with tempfile.TemporaryDirectory() as directory, MockEndpoints() as mocks:
        model = BlockingModel(mocks)
        settings = {"workers": 1, "allowed_urls": mocks.url, "webhook_secret": WEBHOOK_SECRET}
        with Service(directory, **settings) as service:
            recorder = FixtureRecorder(service)
            recorder.create_unfinished_jobs(model, recorder.create_finished_jobs(mocks))
            wait_until(lambda: service.find_log_events("Webhook tried"))
            service.kill()
            model.release()
        shutil.rmtree(FIXTURE_DIRECTORY, ignore_errors=True)
        shutil.copytree(service.data_dir / "store", FIXTURE_DIRECTORY / "store")
    expected = {"unfinished": recorder.unfinished_ids, "replies": recorder.responses}
    (FIXTURE_DIRECTORY / "expected.json").write_text(json.dumps(expected, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()

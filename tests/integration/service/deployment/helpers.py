"""Small fit requests, and a model endpoint that blocks running jobs."""

import threading

import numpy as np
import psutil

from tests.support.harness import wait_until

TOKEN = "Bearer of-the-model"


def make_table(seed=0, row_count=200):
    x = np.random.default_rng(seed).uniform(-1, 1, (row_count, 3)).round(3)
    return {"a": x[:, 0].tolist(), "b": x[:, 1].tolist(), "c": x[:, 2].tolist()}


def compute_target(a, b, c):
    return 3 * np.asarray(a) * np.asarray(b) + np.asarray(c)


def build_fit_request(seed=0, **fields):
    columns = make_table(seed)
    return {"data": columns | {"y": compute_target(**columns).tolist()}, "target": "y"} | fields


def post_fit(service, seed=0, **fields):
    return service.client.post("/v1/surrogates", json=build_fit_request(seed, **fields))


def assert_explained(service, job):
    """Assert that ``job`` succeeds, and that its report and grid show the known interaction."""
    job = service.wait_for_job(job)
    assert job["status"] == "succeeded", job
    surrogate_path = f"/v1/surrogates/{job['id']}"
    report = service.client.get(f"{surrogate_path}/report").json()
    assert report["outputs"][0]["effects"][0]["features"] == ["a", "b"]
    grid = service.client.get(f"{surrogate_path}/interaction", params={"feature": ["a", "b"], "points": 3})
    assert np.ptp(grid.json()["slices"][0]["values"]) > 1
    return job


class BlockingModel:
    """A model endpoint that blocks until ``release`` is called, and requires ``TOKEN``."""

    def __init__(self, mocks):
        self.calls = []
        self._released = threading.Event()
        self._url = mocks.add_handler(self._handle_request)

    def submit_job(self, service):
        """Submit a job to ``service``, and return it once it has called this endpoint."""
        model = {"url": self._url, "protocol": "kserve-v1", "headers": {"Authorization": TOKEN}}
        response = service.client.post("/v1/surrogates", json={"data": make_table(), "model": model})
        assert response.status_code == 202, response.text
        self.wait_for_calls(1)
        return response.json()

    def wait_for_calls(self, call_count):
        wait_until(lambda: len(self.calls) >= call_count, description="the model to be called")

    def release(self):
        self._released.set()

    def _handle_request(self, request):
        self.calls.append(request)
        self._released.wait()
        if request.headers.get("authorization") != TOKEN:
            return 401, {}
        if np.ndim(rows := request.parse_json().get("instances")) != 2:
            return 400, {}
        return {"predictions": compute_target(*np.transpose(rows)).tolist()}


def get_work_horse(program, job):
    """Return the RQ work horse process that last started ``job``."""
    return psutil.Process(program.find_log_events("Job started", job_id=job["id"])[-1]["pid"])

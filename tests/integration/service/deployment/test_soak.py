"""Real jobs of every kind, while processes are killed at random.

``SOAK_JOBS=1000`` makes it a long run.
"""

import os
import random
from collections import defaultdict
from contextlib import ExitStack, suppress
from datetime import datetime
from typing import get_args

import psutil
import pytest
from redis import RedisError

from functree_workers.jobs.queue import JobQueue
from functree_workers.schemas.jobs import JobKind
from functree_workers.settings import Settings
from tests.integration.service.deployment.helpers import assert_explained, build_fit_request
from tests.support.harness import STARTUP_TIMEOUT_SECONDS, RedisServer, TeamService, Worker, is_running, wait_until

pytestmark = pytest.mark.integration

JOB_COUNT = int(os.environ.get("SOAK_JOBS", 30))
MAX_BACKLOG = 12
# Faults that reload the engine are slow, so they are injected least often.
FAULTS = ["horse", "worker", "redis", "flush"] * 2 + ["sweeper", "compute", "pool", "api"]
JOBS_PER_ROUND = 100


QUERIES = {
    "evaluation": ("evaluations", {}),
    "drift": ("drifts", {}),
    "batch": ("batches", {"top": 1, "format": "csv"}),
    "search": ("searches", {}),
    "bootstrap": ("bootstraps", {"replicates": 2}),
}
KINDS = ["surrogate", *get_args(JobKind)]


def build_job_request(job_index, surrogate_id):
    """Return the path and body of job ``job_index``, cycling through the job kinds."""
    kind, fit_body = (KINDS[job_index % len(KINDS)], build_fit_request(job_index, options={"trees": 1, "max_nodes": 4}))
    if kind == "surrogate":
        return "/v1/surrogates", fit_body
    if kind == "comparison":
        return "/v1/comparisons", {"base": surrogate_id, "candidate": surrogate_id}
    route, fields = QUERIES[kind]
    return f"/v1/surrogates/{surrogate_id}/{route}", fields | (
        {} if kind == "bootstrap" else {"data": fit_body["data"]}
    )


def request_with_retries(api, method, path, **request_kwargs):
    """Repeat a request until it succeeds, and return its JSON body."""

    def send_request():
        response = api.client.request(method, path, **request_kwargs)
        assert response.status_code in (200, 202, 503) or "request_crashed" in response.text, response.text
        return response.is_success and response.json()

    return wait_until(send_request, STARTUP_TIMEOUT_SECONDS)


def submit_and_rename_job(api, job_index, surrogate_id=None):
    """Submit a job, and rename it while it is queued, running or finishing."""
    path, body = build_job_request(job_index, surrogate_id)
    idempotency_headers, labels = {"Idempotency-Key": str(job_index)}, {"tags": {"run": "soak"}}
    job = request_with_retries(api, "POST", path, json=body | labels, headers=idempotency_headers)
    return request_with_retries(api, "PATCH", job["links"]["self"], json={"name": "renamed"})


def assert_result_complete(api, job):
    if job["kind"] == "surrogate":
        assert_explained(api, job)
        return
    job = api.wait_for_job(job)
    assert job["status"] == "succeeded", job
    result = api.client.get(job["links"]["result"]).raise_for_status().json()
    if job["kind"] == "batch":
        assert len(api.client.get(result["download"]).text.splitlines()) == 1 + result["rows"] == 201


def iter_job_ids(api, **filters):
    page = {"next": ""}
    while page["next"] is not None:
        page = request_with_retries(api, "GET", "/v1/jobs", params=filters | {"cursor": page["next"]})
        yield from (job["id"] for job in page["items"])


class FaultInjector:
    """Injects faults, and records in ``affected_pids`` every job process that one may have killed."""

    def __init__(self, redis, api, workers):
        self.redis, self.api, self.workers = redis, api, workers
        self.rng = random.Random(0)
        self.affected_pids = set()

    def inject_fault(self, fault):
        """Inject ``fault``, and return whether its target existed."""
        with suppress(psutil.NoSuchProcess, RedisError, IndexError):
            if fault == "flush":
                JobQueue(Settings(redis_url=self.redis.url)).redis.flushall()
            elif fault in ("redis", "api"):
                getattr(self, fault).kill()
                getattr(self, fault).start()
            elif fault == "compute":
                self.rng.choice(self._list_compute_processes()).kill()
            else:
                self._kill_process(fault, self.rng.choice(self.workers))
            return True
        return False

    def _list_compute_processes(self):
        return [process for process in self.api.get_process_tree() if "fork_server" in " ".join(process.cmdline()[:4])][
            1:
        ]

    def _kill_process(self, fault, pool):
        processes_by_pid = {process.pid: process for process in pool.get_process_tree() if is_running(process)}
        role = {"role": "sweeper"} if fault == "sweeper" else {}
        latest_pid = pool.find_log_events("Process started" if role else "Job started", **role)[-1]["pid"]
        if latest_pid not in processes_by_pid:
            raise psutil.NoSuchProcess(latest_pid)
        ancestry = [processes_by_pid[latest_pid], *processes_by_pid[latest_pid].parents()]
        target = ancestry[["horse", "worker", "pool"].index(fault)] if not role else ancestry[0]
        start_count = len(pool.find_log_events("Job started"))
        if fault == "pool":
            self.affected_pids |= processes_by_pid.keys()  # A bootstrap may be running beside the latest job.
            pool.kill()
        else:
            target.kill()
        self.affected_pids |= {event["pid"] for event in pool.find_log_events("Job started")[start_count - 1 :]}
        self.affected_pids.add(latest_pid)
        if fault == "pool":
            pool.start()


def test_no_job_is_lost_or_restarted_while_its_worker_is_alive(tmp_path):
    with ExitStack() as stack:
        redis = stack.enter_context(RedisServer(tmp_path, ("redis-server", "--appendonly", "yes")))
        shared_settings = {"redis_url": redis.url, "data_dir": tmp_path / "data", "max_tries": 20}
        shared_settings |= {"lease_seconds": 10 if JOB_COUNT > JOBS_PER_ROUND else 5, "sweep_seconds": 0.2}
        api = stack.enter_context(TeamService(tmp_path, workers=0, **shared_settings))
        workers = [stack.enter_context(Worker(tmp_path, **shared_settings)) for _ in range(2)]
        jobs = [api.wait_for_job(submit_and_rename_job(api, 0))]
        injector, store = FaultInjector(redis, api, workers), api.data_dir / "store"
        pending_faults = FAULTS * max(1, JOB_COUNT // JOBS_PER_ROUND)
        injector.rng.shuffle(pending_faults)
        fault_count = len(pending_faults)
        while len(jobs) < JOB_COUNT or pending_faults:
            jobs.append(submit_and_rename_job(api, len(jobs), jobs[0]["id"]))
            wait_until(lambda: len(list(store.glob("pending/*"))) < MAX_BACKLOG, STARTUP_TIMEOUT_SECONDS)
            if (
                pending_faults
                and fault_count - len(pending_faults) < fault_count * len(jobs) / JOB_COUNT
                and injector.inject_fault(pending_faults[-1])
            ):
                pending_faults.pop()
        for job in jobs:
            assert_result_complete(api, job)

        wait_until(lambda: not [*store.glob("pending/*"), *store.glob("heartbeats/*")])
        for pattern in ("jobs/*", "jobs/*/output/*"):
            assert len(list(store.glob(pattern))) == len(jobs)
        jobs_with_datasets = [job for job in jobs if job["kind"] in ("surrogate", "batch")]
        assert len(list(store.glob("datasets/*"))) == len(jobs_with_datasets)
        listed_ids = iter_job_ids(api, name="renamed", tag="run:soak", status="succeeded")
        assert list(listed_ids) == [job["id"] for job in reversed(jobs)]
        pids_by_job = defaultdict(list)
        events = [event for worker in workers for event in worker.find_log_events("Job started")]
        for event in sorted(events, key=lambda event: datetime.fromisoformat(event["time"])):
            pids_by_job[event["job_id"]].append(event["pid"])
        interrupted_pids = {pid for pids in pids_by_job.values() for pid in pids[:-1]}
        assert interrupted_pids and interrupted_pids <= injector.affected_pids
        print(f"{len(jobs)} jobs, {fault_count} faults, {len(interrupted_pids)} tries interrupted")

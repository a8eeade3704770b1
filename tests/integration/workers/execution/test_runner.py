import asyncio
import os

import pytest
from prometheus_client import CollectorRegistry
from standardwebhooks import Webhook

from functree_service.jobs.admission import find_readiness_failures
from functree_service.jobs.callers import Caller
from functree_service.jobs.metrics import JobCollector
from functree_workers.jobs.worker_registry import WorkerRegistry
from functree_workers.problems import Problem
from tests.support.endless_graph import write_endless_graph
from tests.support.harness import WEBHOOK_SECRET, is_running, wait_until

pytestmark = pytest.mark.integration


def get_metric_value(job_cluster, name, **labels):
    registry = CollectorRegistry()
    registry.register(JobCollector(job_cluster.jobs.queue))
    return registry.get_sample_value(f"functree_{name}", labels)


def test_job_reports_progress_and_then_result(cluster, barrier):
    job_id = cluster.submit_job(barrier.request)
    wait_until(lambda: cluster.jobs.get_job(job_id).progress.stage == "blocked")
    job = cluster.jobs.get_job(job_id)
    assert (job.status, job.progress.fraction, job.finished_at) == ("running", 0.5, None)
    barrier.open()
    job = cluster.wait_for_job(job_id)
    assert (job.status, job.summary, job.progress.fraction) == ("succeeded", {"stub": True}, 1)
    assert job.created_at <= job.started_at <= job.finished_at
    assert cluster.wait_for_result(job_id)["format_version"] == 1
    assert cluster.jobs.results.get_file_reader(job_id)("small") == b"small"
    assert find_readiness_failures(cluster.jobs) == []


def test_waiter_is_notified_when_job_ends(cluster):
    job_id = cluster.submit_job()
    cluster.wait_for_job(job_id)
    wait_until(lambda: asyncio.run(cluster.jobs.queue.wait_for_end(job_id, 1)))
    assert not asyncio.run(cluster.jobs.queue.wait_for_end("0" * 32, 0.01))


def test_bad_input_fails_the_job_with_its_cause(cluster):
    job_id = cluster.submit_job({"reject": "The target is constant."})
    job = cluster.wait_for_job(job_id)
    assert (job.status, job.error.status) == ("failed", 422)
    assert job.error.detail == "The target is constant."
    with pytest.raises(Problem, match="failed: The target is constant"):
        cluster.jobs.results.read_result(job_id)


def test_unexpected_error_is_logged_without_its_message(cluster):
    job = cluster.wait_for_job(cluster.submit_job({"raise": "a cell of the data"}))
    assert (job.status, job.error.status) == ("failed", 500)
    (event,) = cluster.pool.find_log_events(job_id=job.id, level="error")
    assert event["exception"]["type"] == "ValueError"
    assert "a cell" not in job.model_dump_json() + cluster.pool.read_log()


@pytest.mark.parametrize("final_status", ["succeeded", "failed", "canceled"])
def test_secrets_are_visible_only_to_the_task_and_deleted_when_job_ends(cluster, barrier, final_status):
    request = barrier.request | ({"reject": "no"} if final_status == "failed" else {})
    job_id = cluster.submit_job(request, secrets={"token": "hunter2"})
    barrier.wait_for_process()
    assert [path.name for path in cluster.find_store_paths("hunter2")] == ["secrets.json"]
    if final_status == "canceled":
        cluster.jobs.cancel_job(job_id)
    barrier.open()
    assert cluster.wait_for_job(job_id).status == final_status
    if final_status == "succeeded":
        assert cluster.wait_for_result(job_id)["secrets"] == ["token"]
    cluster.wait_until_swept(job_id)
    aof_files = list((cluster.settings.data_dir / "queue").rglob("*.aof"))
    assert aof_files
    assert not [path for path in aof_files if b"hunter2" in path.read_bytes()]
    assert not cluster.find_store_paths("hunter2")
    assert "hunter2" not in cluster.pool.read_log()


def test_canceling_stops_a_running_job_and_frees_its_worker(cluster, barrier):
    job_id = cluster.submit_job(barrier.request)
    job_process = barrier.wait_for_process()
    job = cluster.jobs.cancel_job(job_id)
    assert (job.status, job.started_at is None) == ("canceled", False)
    wait_until(lambda: not is_running(job_process))
    assert cluster.wait_for_job(cluster.submit_job()).status == "succeeded"
    assert len(barrier.list_arrived_pids()) == 1


@pytest.mark.parametrize("action", ["cancel", "delete"])
def test_output_written_after_cancellation_or_deletion_is_discarded(cluster, barrier, action):
    job_id = cluster.submit_job(barrier.request)
    job_process = barrier.wait_for_process()
    job_process.suspend()
    getattr(cluster.jobs, f"{action}_job")(job_id)
    barrier.open()
    job_process.resume()
    wait_until(lambda: not is_running(job_process))
    wait_until(lambda: not cluster.find_store_paths(job_id if action == "delete" else f"{job_id}/output/"))


def test_deleting_running_job_stops_it_and_removes_all_its_files(cluster, barrier):
    job_id = cluster.submit_job(barrier.request, name="deleted", secrets={"a": "b"}, idempotency_key="deleted")
    job_process = barrier.wait_for_process()
    cluster.jobs.delete_job(job_id)
    wait_until(lambda: not is_running(job_process))
    wait_until(lambda: not cluster.find_store_paths(job_id))
    assert cluster.list_job_ids(name="deleted") == []


def test_bootstrap_does_not_block_fit_and_runs_at_lower_priority(cluster, barrier):
    running_id, queued_id = (cluster.submit_job(barrier.request, kind="bootstrap") for _ in range(2))
    barrier.wait_for_process()
    assert cluster.wait_for_result(cluster.submit_job())["niceness"] == os.nice(0)
    assert get_metric_value(cluster, "queue_depth", queue="background") == 1
    assert get_metric_value(cluster, "jobs_running", queue="background") == 1
    assert get_metric_value(cluster, "workers", queue="main") == 1
    barrier.open()
    assert cluster.wait_for_result(running_id)["niceness"] == min(19, os.nice(0) + 10)
    cluster.wait_for_job(queued_id)


def test_metrics_count_outcomes_and_durations(cluster):
    for request in [{}, {}, {"reject": "no"}]:
        cluster.wait_until_swept(cluster.submit_job(request, kind="comparison"))
    assert get_metric_value(cluster, "jobs_total", kind="comparison", status="succeeded") == 2
    assert get_metric_value(cluster, "jobs_total", kind="comparison", status="failed") == 1
    assert get_metric_value(cluster, "job_duration_seconds_count", kind="comparison") == 3
    assert get_metric_value(cluster, "job_duration_seconds_sum", kind="comparison") > 0


def test_metrics_omit_queue_depth_when_redis_is_down(idle_cluster):
    assert (
        get_metric_value(idle_cluster, "queue_up"),
        get_metric_value(idle_cluster, "queue_depth", queue="main"),
    ) == (1, 0)
    idle_cluster.kill_queue()
    assert (
        get_metric_value(idle_cluster, "queue_up"),
        get_metric_value(idle_cluster, "queue_depth", queue="main"),
    ) == (0, None)


def test_single_job_gets_all_cores_and_concurrent_job_gets_half(idle_cluster, barrier):
    idle_cluster.add_pool(workers=2, cores=6, lease_seconds=60)
    first_id = idle_cluster.submit_job(barrier.request)
    barrier.wait_for_process()
    second_result = idle_cluster.wait_for_result(idle_cluster.submit_job())
    barrier.open()
    assert (second_result["threads"], second_result["polars"], set(second_result["blas"])) == (3, 3, {1})
    assert (idle_cluster.wait_for_result(first_id)["threads"], idle_cluster.wait_for_result(first_id)["polars"]) == (
        6,
        6,
    )
    wait_until(lambda: WorkerRegistry(idle_cluster.jobs.queue.redis).count_busy_local_workers("main") == 0)
    assert idle_cluster.wait_for_result(idle_cluster.submit_job())["threads"] == 6


def test_job_exceeding_timeout_fails_and_old_jobs_expire(idle_cluster, barrier):
    idle_cluster.add_pool(job_timeout_seconds=0.3, retention_days=2 / 86400)
    job_id = idle_cluster.submit_job(barrier.request)
    job = idle_cluster.wait_for_job(job_id)
    assert (job.status, job.error.status) == ("failed", 504)
    wait_until(lambda: not idle_cluster.find_store_paths(job_id))


def test_job_exceeding_memory_limit_fails_without_retry_and_names_the_setting(idle_cluster):
    idle_cluster.add_pool(max_job_memory_bytes=300 << 20)
    job = idle_cluster.wait_for_job(idle_cluster.submit_job({"hold_bytes": 300 << 20}))
    assert job.error.type.endswith("out_of_memory")
    assert "FUNCTREE_MAX_JOB_MEMORY_BYTES" in job.error.detail
    assert idle_cluster.jobs.records.get_attempts(job.id).count == 1


def test_endless_onnx_graph_counts_toward_the_memory_limit_of_its_job(idle_cluster, tmp_path):
    idle_cluster.add_pool(max_job_memory_bytes=450 << 20)
    graph_path = write_endless_graph(tmp_path / "graph.onnx", 300 << 20)
    job = idle_cluster.wait_for_job(idle_cluster.submit_job({"graph": str(graph_path)}))
    assert "FUNCTREE_MAX_JOB_MEMORY_BYTES" in job.error.detail


def test_uploaded_file_is_passed_to_task_and_then_deleted(cluster, tmp_path):
    (tmp_path / "upload").write_text("trees")
    job_id = cluster.submit_job(inputs={"model_file": tmp_path / "upload"})
    assert cluster.wait_for_result(job_id)["inputs"] == {"model_file": "trees"}
    cluster.wait_until_swept(job_id)
    assert not cluster.find_store_paths(f"{job_id}/input")


def test_job_of_another_caller_is_scheduled_ahead_of_backlog(cluster, barrier):
    backlog_ids = [cluster.submit_job(barrier.request) for _ in range(6)]
    barrier.wait_for_process()
    other_caller_job_id = cluster.submit_job(caller=Caller(tenant_id=1))
    barrier.open()
    start_times = {job_id: cluster.wait_for_job(job_id).started_at for job_id in [*backlog_ids, other_caller_job_id]}
    assert sorted(start_times, key=start_times.get)[:2] == [backlog_ids[0], other_caller_job_id]


def test_webhook_is_signed_and_sent_once_for_each_final_status(cluster, mocks, barrier):
    calls = []
    url = mocks.add_handler(calls.append)
    job_ids = [cluster.submit_job(request, webhook_url=url) for request in [{}, {"reject": "no"}, barrier.request]]
    cluster.jobs.cancel_job(job_ids[2])
    for job_id in job_ids:
        cluster.wait_until_swept(job_id)
    events = [Webhook(WEBHOOK_SECRET).verify(call.body, call.headers) for call in calls]
    assert sorted((event["data"]["id"], event["type"]) for event in events) == list(
        zip(job_ids, ["job.succeeded", "job.failed", "job.canceled"], strict=True)
    )

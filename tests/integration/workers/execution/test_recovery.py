"""Recovery from each kind of fault during a job."""

import shutil
import signal
import subprocess

import psutil
import pytest
import redis

from functree_service.jobs.reservation import reserve_queue
from functree_service.jobs.sweeper import Sweeper
from tests.support.harness import (
    FUNCTREE_EXECUTABLE,
    STARTUP_TIMEOUT_SECONDS,
    RedisServer,
    TcpProxy,
    build_environment,
    is_running,
    wait_until,
)
from tests.support.job_cluster import JobCluster

pytestmark = pytest.mark.integration


def test_job_whose_process_is_killed_is_retried_with_its_secrets(cluster, barrier):
    job_id = cluster.submit_job(barrier.request, secrets={"token": "t"})
    barrier.wait_for_process().kill()
    second_process = barrier.wait_for_process(2)
    barrier.open()
    result = cluster.wait_for_result(job_id)
    assert (result["pid"], result["secrets"]) == (second_process.pid, ["token"])


def test_job_that_always_crashes_fails_after_three_attempts_and_reports_the_signal(cluster, barrier):
    barrier.open()
    job = cluster.wait_for_job(cluster.submit_job(barrier.request | {"crash": True}))
    assert (job.status, len(barrier.list_arrived_pids())) == ("failed", 3)
    assert "3 times" in job.error.detail
    assert "SIGKILL" in job.error.detail


def test_killed_worker_is_replaced_and_its_job_process_exits_and_the_job_is_retried(cluster, barrier):
    job_id = cluster.submit_job(barrier.request)
    job_process = barrier.wait_for_process()
    job_process.parent().kill()
    wait_until(lambda: not is_running(job_process))
    second_process = barrier.wait_for_process(2)
    barrier.open()
    assert cluster.wait_for_result(job_id)["pid"] == second_process.pid


def test_job_that_always_kills_its_worker_fails_after_max_attempts(idle_cluster, barrier):
    idle_cluster.add_pool(max_tries=2)
    job_id = idle_cluster.submit_job(barrier.request)
    for arrival in (1, 2):
        barrier.wait_for_process(arrival).parent().kill()
    job = idle_cluster.wait_for_job(job_id)
    assert (job.status, len(barrier.list_arrived_pids())) == ("failed", 2)
    assert "worker died" in job.error.detail


def test_a_killed_sweeper_is_replaced(cluster, barrier):
    psutil.Process(cluster.pool.find_log_events("Process started", role="sweeper")[-1]["pid"]).kill()
    job_id = cluster.submit_job(barrier.request)
    barrier.wait_for_process().kill()
    barrier.open()
    assert cluster.wait_for_job(job_id).status == "succeeded"


def test_job_finishes_during_redis_outage_and_next_job_runs_after_restart(cluster, barrier):
    running_id, queued_id = cluster.submit_job(barrier.request), cluster.submit_job()
    job_process = barrier.wait_for_process()
    cluster.kill_queue()
    try:
        assert cluster.jobs.get_job(running_id).status == "running"
        barrier.open()
        assert cluster.wait_for_result(running_id)["pid"] == job_process.pid
    finally:
        cluster.start_queue()
    assert cluster.wait_for_job(queued_id).status == "succeeded"


def test_no_job_is_lost_if_redis_loses_its_data(cluster, barrier):
    finished_id = cluster.submit_job()
    original_result = cluster.wait_for_result(finished_id)
    job_ids = [cluster.submit_job(barrier.request), cluster.submit_job(), cluster.submit_job()]
    barrier.wait_for_process()
    cluster.kill_queue()
    shutil.rmtree(cluster.settings.data_dir / "queue" / "appendonlydir")
    cluster.start_queue()
    wait_until(lambda: set(job_ids[1:]) <= cluster.jobs.queue.get_positions().keys())
    barrier.open()
    assert [cluster.wait_for_job(job_id).status for job_id in job_ids] == ["succeeded"] * 3
    assert len(barrier.list_arrived_pids()) == 1
    assert cluster.wait_for_result(finished_id) == original_result


def test_a_job_runs_once_through_ten_restarts_of_redis_with_and_without_its_data(idle_cluster, barrier):
    idle_cluster.add_pool(workers=4, lease_seconds=30, max_tries=1)
    job_id = idle_cluster.submit_job(barrier.request)
    job_process = barrier.wait_for_process()
    # The suspended worker always loses the race to renew its lease.
    job_process.parent().suspend()
    for restart in range(10):
        idle_cluster.kill_queue()
        if restart % 2 == 0:
            shutil.rmtree(idle_cluster.settings.data_dir / "queue" / "appendonlydir")
        idle_cluster.start_queue()
        Sweeper(idle_cluster.jobs).sweep()
        assert (idle_cluster.jobs.queue.get_positions(), idle_cluster.jobs.get_job(job_id).status) == ({}, "running")
    # A lagging replica would still have this entry.
    idle_cluster.jobs.queue.enqueue(job_id, "surrogate", 0)
    assert idle_cluster.wait_for_job(idle_cluster.submit_job()).status == "succeeded"
    wait_until(lambda: not idle_cluster.jobs.queue.is_leased(job_id))
    job_process.parent().resume()
    barrier.open()
    assert (idle_cluster.wait_for_result(job_id)["pid"], barrier.list_arrived_pids()) == (
        job_process.pid,
        [job_process.pid],
    )


def test_after_failover_new_jobs_run_and_the_running_job_runs_once(tmp_path, barrier):
    with (
        RedisServer(tmp_path / "old") as old_primary,
        RedisServer(tmp_path / "new") as new_primary,
        TcpProxy(old_primary.port) as proxy,
        JobCluster(tmp_path, redis_url=f"redis://127.0.0.1:{proxy.port}/0") as job_cluster,
    ):
        job_cluster.add_pool(workers=2, lease_seconds=30)
        running_id = job_cluster.submit_job(barrier.request)
        barrier.wait_for_process()
        redis.Redis("127.0.0.1", old_primary.port).replicaof("127.0.0.1", new_primary.port)
        proxy.target_port = new_primary.port
        assert job_cluster.wait_for_job(job_cluster.submit_job()).status == "succeeded"
        barrier.open()
        assert [job_cluster.wait_for_result(running_id)["pid"]] == barrier.list_arrived_pids()


def test_worker_with_different_store_fails_to_start(idle_cluster, tmp_path):
    reserve_queue(idle_cluster.create_job_manager(lease_seconds=600))
    completed_process = subprocess.run(
        [FUNCTREE_EXECUTABLE, "worker", "--redis-url", idle_cluster.settings.queue_url, "--data-dir", tmp_path / "no"],
        env=build_environment(),
        capture_output=True,
        text=True,
        timeout=STARTUP_TIMEOUT_SECONDS,
    )
    assert (completed_process.returncode, "another store" in completed_process.stderr) == (2, True)


def test_running_worker_exits_when_api_with_different_store_starts(idle_cluster, tmp_path):
    mismatched_pool = idle_cluster.add_pool(data_dir=tmp_path / "other", redis_url=idle_cluster.settings.queue_url)
    job_id = idle_cluster.create_job_manager(lease_seconds=600).submit("surrogate", {}).id
    assert mismatched_pool.process.wait(120) != 0
    assert "another store" in mismatched_pool.read_log()
    Sweeper(idle_cluster.jobs).sweep()
    assert (idle_cluster.jobs.get_job(job_id).queue_position, idle_cluster.jobs.records.get_attempts(job_id).count) == (
        1,
        0,
    )


def test_graceful_shutdown_does_not_count_as_attempt(idle_cluster, barrier):
    pool = idle_cluster.add_pool(drain_seconds=0, max_tries=1)
    job_id = idle_cluster.submit_job(barrier.request)
    for arrival_number in (1, 2):
        barrier.wait_for_process(arrival_number)
        assert pool.stop() == 0
        pool.start()
    barrier.open()
    assert idle_cluster.wait_for_job(job_id).status == "succeeded"


@pytest.mark.skipif(not psutil.LINUX, reason="needs a cap on the address space")
def test_job_aborted_by_address_space_limit_reports_memory_error(cluster):
    job = cluster.wait_for_job(cluster.submit_job({"allocate_rows": 10**9}))
    assert job.status == "failed" and "memory" in job.error.detail.lower()


def test_corrupt_queue_file_loses_no_job(cluster, barrier):
    running_id, queued_id = cluster.submit_job(barrier.request), cluster.submit_job()
    barrier.wait_for_process()
    cluster.kill_queue()
    for path in (cluster.settings.data_dir / "queue").rglob("*.aof"):
        path.write_bytes(b"damaged\r\n" * 9)
    cluster.start_queue()
    barrier.open()
    assert {cluster.wait_for_job(job_id).status for job_id in (running_id, queued_id)} == {"succeeded"}


def test_only_one_result_of_two_concurrent_attempts_is_stored(idle_cluster, barrier):
    idle_cluster.add_pool(workers=2)
    job_id = idle_cluster.submit_job(barrier.request)
    first_process = barrier.wait_for_process()
    stalled_processes = [first_process.parent(), first_process]
    for process in stalled_processes:
        process.suspend()
    second_process = barrier.wait_for_process(2)
    barrier.open()
    assert idle_cluster.wait_for_result(job_id)["pid"] == second_process.pid
    for process in stalled_processes:
        process.resume()
    wait_until(lambda: not is_running(first_process))
    assert idle_cluster.wait_for_result(job_id)["pid"] == second_process.pid
    assert len([path for path in idle_cluster.find_store_paths(job_id) if path.name == "result.json"]) == 1


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_FSIZE"), reason="needs prlimit")
def test_full_disk_fails_job_with_507_and_preserves_other_results(cluster, barrier):
    finished_id = cluster.submit_job()
    original_result = cluster.wait_for_result(finished_id)
    job_id = cluster.submit_job(barrier.request | {"bytes": 2_000_000})
    barrier.wait_for_process().rlimit(psutil.RLIMIT_FSIZE, (1_000_000, 1_000_000))
    barrier.open()
    job = cluster.wait_for_job(job_id)
    assert (job.status, job.error.status) == ("failed", 507)
    assert "disk is full" in job.error.detail
    assert not cluster.find_store_paths(f"{job_id}/output/")
    assert cluster.wait_for_result(finished_id) == original_result


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_FSIZE"), reason="needs prlimit")
def test_job_that_cannot_store_its_failure_is_retried(cluster, barrier):
    job_id = cluster.submit_job(barrier.request)
    barrier.wait_for_process().rlimit(psutil.RLIMIT_FSIZE, (0, 0))
    barrier.open()
    assert cluster.wait_for_result(job_id)["pid"] == barrier.list_arrived_pids()[1]


def test_sigterm_lets_the_running_job_finish_and_starts_no_other(idle_cluster, barrier):
    pool = idle_cluster.add_pool()
    running_id, queued_id = idle_cluster.submit_job(barrier.request), idle_cluster.submit_job()
    job_process = barrier.wait_for_process()
    for process in pool.get_process_tree():
        process.send_signal(signal.SIGTERM)
    wait_until(lambda: sum(map(is_running, pool.get_process_tree())) == 3, description="the idle processes to stop")
    barrier.open()
    assert pool.process.wait(120) == 0
    assert idle_cluster.wait_for_result(running_id)["pid"] == job_process.pid
    assert idle_cluster.jobs.get_job(queued_id).status == "queued"


def test_job_that_exceeds_drain_timeout_is_retried_and_pending_webhook_survives_restart(idle_cluster, barrier, mocks):
    calls, statuses = [], [503]
    url = mocks.add_handler(lambda call: calls.append(call) or (statuses[-1], {}))
    pool = idle_cluster.add_pool(drain_seconds=0.2)
    webhook_job_id, blocked_job_id = (
        idle_cluster.submit_job(webhook_url=url),
        idle_cluster.submit_job(barrier.request),
    )
    barrier.wait_for_process()
    wait_until(lambda: idle_cluster.jobs.records.webhooks.get(webhook_job_id))
    assert pool.stop() == 0
    wait_until(lambda: idle_cluster.jobs.get_job(blocked_job_id).status == "queued")
    idle_cluster.jobs.queue.redis.flushall()
    statuses.append(200)
    failed_call_count = len(calls)
    barrier.open()
    pool.start()
    assert idle_cluster.wait_for_job(blocked_job_id).status == "succeeded"
    idle_cluster.wait_until_swept(webhook_job_id)
    assert len(calls) == failed_call_count + 1
    assert len({(call.headers["webhook-id"], call.body) for call in calls}) == 1
    pool.kill()


def test_a_second_signal_ends_the_drain_and_loses_no_job(idle_cluster, barrier):
    pool = idle_cluster.add_pool(drain_seconds=3600)
    job_id = idle_cluster.submit_job(barrier.request)
    barrier.wait_for_process()
    pool.process.send_signal(signal.SIGINT)
    assert pool.stop(signal.SIGTERM) == 0
    assert not idle_cluster.jobs.get_job(job_id).has_ended
    assert idle_cluster.jobs.records.pending.list_ids() == [job_id]

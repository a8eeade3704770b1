import asyncio
import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import timedelta

import polars as pl
import pytest

from functree.schemas.labels import Labels
from functree.tables import Table
from functree_service.jobs.admission import find_readiness_failures
from functree_service.jobs.callers import Caller
from functree_service.jobs.listing import list_jobs
from functree_service.jobs.manager import JobManager
from functree_service.jobs.reservation import reserve_queue
from functree_service.jobs.sweeper import Sweeper
from functree_workers.jobs.records import IdempotencyRecord, JobOutcome, Submission, get_utc_now
from functree_workers.problems import Problem
from functree_workers.schemas.labels import StoredLabels
from functree_workers.settings import Settings
from functree_workers.store import generate_id, heartbeats
from functree_workers.store.catalog import ListFilter
from functree_workers.store.datasets import DatasetRepository
from functree_workers.store.directory import DirectoryStore
from functree_workers.store.ids import compute_digest


def capture_problem(function, *args, **kwargs):
    with pytest.raises(Problem) as error_info:
        function(*args, **kwargs)
    return error_info.value


def make_tables():
    return {generate_id(): Table(pl.DataFrame({"x": [1, 2]}))}


def list_store_files(cluster):
    return [path for path in cluster.list_store_paths() if path.is_file() and path.name != "identity.json"]


def test_an_accepted_job_is_queued_and_has_no_result_yet(idle_cluster):
    job = idle_cluster.jobs.submit("surrogate", {"a": 1}, labels=Labels(name="first"))
    assert idle_cluster.jobs.get_job(job.id) == job
    assert (job.status, job.name, job.started_at) == ("queued", "first", None)
    assert idle_cluster.jobs.queue.get_positions().keys() == {job.id}
    assert idle_cluster.jobs.results.get_request(job.id) == {"a": 1}
    assert capture_problem(idle_cluster.jobs.results.read_result, job.id).status == 409


def test_unknown_ids_and_ids_of_another_kind_are_not_found(idle_cluster):
    search = idle_cluster.submit_job(kind="search")
    for id in ["0" * 32, "", "..", "../pending", search + "\n", search.upper(), search]:
        for call in (idle_cluster.jobs.get_job, idle_cluster.jobs.delete_job, idle_cluster.jobs.results.read_result):
            assert capture_problem(call, id, "surrogate").status == 404


def test_listing_is_paginated_newest_first_by_kind_and_name(idle_cluster):
    names = ["a/../b", None, "é\x00" * 100]
    submissions = [
        (job_kind, job_name, idle_cluster.submit_job(kind=job_kind, name=job_name))
        for job_kind in ("surrogate", "search") * 2
        for job_name in names
    ]
    for kind in (None, "search"):
        for name in names:
            listed_ids, cursor = [], None
            while page := list_jobs(idle_cluster.jobs, ListFilter(kind, name), cursor, 2):
                listed_ids += [job.id for job in page.items]
                if not (cursor := page.next):
                    break
            expected_ids = [
                id for job_kind, job_name, id in submissions if kind in (None, job_kind) and name in (None, job_name)
            ]
            assert listed_ids == expected_ids[::-1]
    assert capture_problem(list_jobs, idle_cluster.jobs, ListFilter(), "../x", 2).status == 422


def test_listing_reads_only_the_matching_jobs(idle_cluster, monkeypatch):
    ids = [idle_cluster.submit_job(name="old" if number < 3 else "new") for number in range(30)]
    read_keys, original_get = [], idle_cluster.store.get
    monkeypatch.setattr(idle_cluster.store, "get", lambda key: read_keys.append(key) or original_get(key))
    assert len(list_jobs(idle_cluster.jobs, ListFilter("surrogate", "old"), None, 2).items) == 2
    assert {key.split("/")[1] for key in read_keys} == set(ids[:3])


def test_first_job_outcome_is_final(idle_cluster):
    id = idle_cluster.submit_job()
    canceled = idle_cluster.jobs.cancel_job(id)
    assert canceled.status == "canceled"
    assert idle_cluster.jobs.queue.get_positions().keys() == set()
    assert not idle_cluster.jobs.finish_job(
        idle_cluster.jobs.records.require_submission(id), JobOutcome(status="succeeded")
    )
    assert idle_cluster.jobs.cancel_job(id) == canceled
    assert "canceled" in capture_problem(idle_cluster.jobs.results.read_result, id).detail


def test_full_lane_rejects_jobs_without_affecting_the_other_lane(idle_cluster):
    jobs = idle_cluster.create_job_manager(max_queued_jobs=2)
    first, _ = (jobs.submit("bootstrap", {}) for _ in range(2))
    problem = capture_problem(jobs.submit, "bootstrap", {})
    assert (problem.status, problem.retry_after) == (429, 10)
    jobs.submit("surrogate", {})
    jobs.cancel_job(first.id)
    jobs.submit("bootstrap", {})


def test_submission_is_rejected_and_stores_nothing_when_redis_is_down(idle_cluster):
    idle_cluster.kill_queue()
    problem = capture_problem(idle_cluster.submit_job, tables=make_tables(), idempotency_key="k", secrets={"a": "b"})
    assert (problem.status, problem.retry_after) == (503, 5)
    assert list_store_files(idle_cluster) == []
    assert find_readiness_failures(idle_cluster.jobs) == ["Redis does not answer"]


def test_with_redis_down_jobs_are_still_read_awaited_replayed_canceled_and_deleted(idle_cluster):
    id = idle_cluster.submit_job(idempotency_key="k")
    idle_cluster.kill_queue()
    assert asyncio.run(idle_cluster.jobs.wait_for_job(id, 0.1)).status == "queued"
    assert idle_cluster.submit_job(idempotency_key="k") == id
    assert idle_cluster.jobs.cancel_job(id).status == "canceled"
    idle_cluster.jobs.delete_job(id)
    assert idle_cluster.list_job_ids() == []
    idle_cluster.start_queue()
    idle_cluster.jobs.queue.redis.flushall()
    Sweeper(idle_cluster.jobs).sweep()
    assert list_store_files(idle_cluster) == []


def test_concurrent_submissions_with_one_idempotency_key_create_one_job(idle_cluster):
    def submit_job(_):
        (dataset,) = tables = make_tables()
        options = {"idempotency_key": "k", "fingerprint": "same", "tables": tables}
        return idle_cluster.submit_job({"dataset_id": dataset}, **options)

    with ThreadPoolExecutor(8) as pool:
        (id,) = set(pool.map(submit_job, range(8)))
    assert idle_cluster.list_job_ids() == [id]
    dataset_ids = [dataset.id for dataset in DatasetRepository(idle_cluster.store).list_page(ListFilter(), None, 50)[0]]
    assert dataset_ids == [idle_cluster.jobs.results.get_request(id)["dataset_id"]]


def test_reused_idempotency_key_is_rejected_until_its_job_is_deleted(idle_cluster):
    id = idle_cluster.submit_job({"a": 1}, idempotency_key="k")
    problem = capture_problem(idle_cluster.submit_job, {"a": 2}, idempotency_key="k")
    assert (problem.status, problem.code) == (422, "idempotency_key_reused")
    assert idle_cluster.submit_job({"a": 1}, idempotency_key="k") == id
    idle_cluster.jobs.delete_job(id)
    assert idle_cluster.submit_job({"a": 2}, idempotency_key="k") != id


def test_retry_completes_the_submission_of_a_crashed_api(idle_cluster, caplog):
    caplog.set_level("INFO", "functree.audit")
    job = Submission(kind="surrogate", key=compute_digest("k"), key_name="nightly")
    idle_cluster.jobs.submissions.stage_job(job, {}, None, StoredLabels())
    idle_cluster.jobs.submissions.claim_idempotency_key(
        job.key, IdempotencyRecord(job_id=job.id, fingerprint=compute_digest("same"))
    )
    assert idle_cluster.submit_job(idempotency_key="k", fingerprint="same") == job.id
    assert [(line.msg, line.key) for line in caplog.records] == [("Job accepted", "nightly")]
    Sweeper(idle_cluster.jobs).sweep()
    assert idle_cluster.jobs.queue.get_positions().keys() == {job.id}


def test_staged_job_is_never_enqueued_and_is_erased_when_stale(idle_cluster):
    recent_job = Submission(kind="surrogate")
    stale_job = Submission(kind="surrogate", created_at=get_utc_now() - timedelta(hours=1))
    for job in (recent_job, stale_job):
        idle_cluster.jobs.submissions.stage_job(job, {}, {"token": f"secret-of-{job.id}"}, StoredLabels())
    Sweeper(idle_cluster.jobs).sweep()
    assert idle_cluster.jobs.queue.get_positions().keys() == set()
    assert idle_cluster.list_job_ids() == []
    assert idle_cluster.find_store_paths(recent_job.id)
    assert not idle_cluster.find_store_paths(stale_job.id)


def test_deletion_cascades_to_children_and_owned_datasets(idle_cluster):
    parent = idle_cluster.submit_job(name="n", tables=make_tables(), idempotency_key="k")
    idle_cluster.submit_job(kind="bootstrap", parent=parent)
    idle_cluster.jobs.delete_job(parent)
    assert list_store_files(idle_cluster) == []
    assert idle_cluster.jobs.queue.get_positions().keys() == set()
    assert capture_problem(idle_cluster.submit_job, kind="search", parent=parent).status == 404
    assert list_store_files(idle_cluster) == []


def test_sweep_completes_an_interrupted_deletion(idle_cluster):
    parent = idle_cluster.submit_job(tables=make_tables())
    idle_cluster.submit_job(kind="search", parent=parent)
    idle_cluster.jobs.records.tombstones.put(parent, idle_cluster.jobs.records.require_submission(parent))
    Sweeper(idle_cluster.jobs).sweep()
    assert list_store_files(idle_cluster) == []


class SimulatedCrash(BaseException):
    """Simulates SIGKILL: the process makes no further changes to the store."""


@contextmanager
def crash_after_writes(store, write_count):
    """Simulate a crash after ``write_count`` writes. The yielded list is non-empty if it occurred."""
    remaining_writes, crashes = iter(range(write_count)), []

    def wrap_write(write):
        def write_or_crash(*arguments):
            if next(remaining_writes, None) is None:
                crashes.append(True)
                raise SimulatedCrash
            return write(*arguments)

        return write_or_crash

    with pytest.MonkeyPatch.context() as patch, suppress(SimulatedCrash):
        for name in ("put", "create", "delete", "delete_prefix"):
            patch.setattr(store, name, wrap_write(getattr(store, name)))
        yield crashes


@pytest.mark.parametrize("steps", ["submit, delete", "upload, delete"])
def test_no_rows_remain_after_a_crash_at_any_step(idle_cluster, steps, tmp_path, monkeypatch):
    jobs, model_path = idle_cluster.jobs, tmp_path / "model"
    model_path.touch()
    for write_count in itertools.count():
        with crash_after_writes(idle_cluster.store, write_count) as crashes:
            if steps.startswith("submit"):
                extras = {"tables": make_tables(), "inputs": {"model_file": model_path}, "secrets": {"a": 1}}
                extras |= {"caller": Caller(team="risk"), "labels": Labels(tags={"a": "b"})}
                jobs.delete_job(idle_cluster.submit_job(idempotency_key=str(write_count), **extras))
            else:
                jobs.datasets.delete(jobs.datasets.add_table(*make_tables().values()).id)
        with monkeypatch.context() as patch:
            patch.setattr(heartbeats.time, "time", lambda: 1e12)
            patch.setattr(Settings, "write_heartbeat_seconds", 0)
            for _ in range(2):
                Sweeper(jobs).sweep()
                for id in idle_cluster.list_job_ids():
                    jobs.delete_job(id)
            if steps.startswith("upload"):
                for dataset in jobs.datasets.list_page(ListFilter(), None, 9)[0]:
                    jobs.datasets.delete(dataset.id)
        assert list_store_files(idle_cluster) == [], write_count
        if not crashes:
            break
    assert write_count > 8


def test_sweep_skips_records_that_a_live_process_is_writing(idle_cluster):
    job = Submission(kind="surrogate", created_at=get_utc_now() - timedelta(hours=1))
    with heartbeats.Heartbeat(idle_cluster.store, job.id, 600):
        idle_cluster.jobs.submissions.stage_job(job, {}, None, StoredLabels())
        idle_cluster.store.put(f"datasets/{job.id}/rows.parquet", b"rows")
        initial_files = list_store_files(idle_cluster)
        Sweeper(idle_cluster.jobs).sweep()
        assert list_store_files(idle_cluster) == initial_files


def test_enqueue_is_idempotent(idle_cluster):
    id, queue = idle_cluster.submit_job(), idle_cluster.jobs.queue
    queue.enqueue(id, "surrogate", 0)
    assert queue.lanes["main"].count == 1
    queue.remove_job(id, "surrogate")
    idle_cluster.create_job_manager(lease_seconds=600).queue.acquire_lease(id, "a worker")
    queue.enqueue(id, "surrogate", 0)
    assert queue.lanes["main"].count == len(queue.redis.keys("rq:job:*")) == 0


def test_tenants_are_served_round_robin_after_a_queue_rebuild(idle_cluster):
    tenant_by_job = {
        idle_cluster.submit_job(caller=Caller(tenant_id=tenant_id)): tenant_id
        for tenant_id in [0, 0, 0, 0, 1, 1, 2, 2, 2]
    }
    for _ in range(2):
        order = list(idle_cluster.jobs.queue.get_positions())
        assert [tenant_by_job[id] for id in order] == [0, 1, 2, 0, 1, 2, 0, 2, 0]
        assert sorted(order, key=tenant_by_job.get) == list(tenant_by_job)
        idle_cluster.jobs.queue.redis.flushall()
        Sweeper(idle_cluster.jobs).sweep()


def test_full_queue_accepts_the_fair_share_of_another_tenant(idle_cluster):
    jobs = idle_cluster.create_job_manager(max_queued_jobs=4)
    for tenant_id in [0, 0, 0, 0, 1, 1]:
        jobs.submit("search", {}, caller=Caller(tenant_id=tenant_id, tenant_count=2))
    for tenant_id in (0, 1):
        assert (
            capture_problem(jobs.submit, "search", {}, caller=Caller(tenant_id=tenant_id, tenant_count=2)).status == 429
        )


def test_api_with_another_store_rejects_jobs_and_is_not_ready(idle_cluster, tmp_path):
    reserve_queue(idle_cluster.create_job_manager(lease_seconds=600))
    other_manager = JobManager(DirectoryStore(tmp_path / "other"), idle_cluster.settings)
    assert "another store" in capture_problem(other_manager.submit, "search", {}).detail
    assert "the queue belongs to another store" in find_readiness_failures(other_manager)


def test_corrupt_record_does_not_block_the_recovery_of_other_jobs(idle_cluster):
    corrupt_id, valid_id = idle_cluster.submit_job(), idle_cluster.submit_job()
    idle_cluster.store.put(f"jobs/{corrupt_id}/job.json", b"{")
    idle_cluster.jobs.queue.redis.flushall()
    Sweeper(idle_cluster.jobs).sweep()
    assert idle_cluster.jobs.queue.get_positions().keys() == {valid_id}


def test_sweep_removes_the_partial_output_of_a_killed_attempt(idle_cluster):
    id = idle_cluster.submit_job()
    output_directory = idle_cluster.settings.data_dir / "store" / "jobs" / id / "output" / ("0" * 32)
    output_directory.mkdir(parents=True)
    (output_directory / ".temporary").touch()
    idle_cluster.jobs.cancel_job(id)
    Sweeper(idle_cluster.jobs).sweep()
    assert not output_directory.exists()


def test_sweeps_do_not_queue_a_waiting_or_running_job_again(idle_cluster):
    queued_id, running_id = idle_cluster.submit_job(), idle_cluster.submit_job()
    idle_cluster.jobs.queue.remove_job(running_id, "surrogate")
    assert idle_cluster.create_job_manager(lease_seconds=600).queue.acquire_lease(running_id, "one")
    assert not idle_cluster.jobs.queue.acquire_lease(running_id, "another")
    idle_cluster.jobs.queue.release_lease(running_id, "another")
    Sweeper(idle_cluster.jobs).sweep()
    assert idle_cluster.jobs.queue.lanes["main"].count == 1
    assert idle_cluster.jobs.queue.get_positions().keys() == {queued_id}


def test_retention_starts_at_job_end_and_skips_unfinished_jobs(idle_cluster):
    old_id, recent_id, unfinished_id = (idle_cluster.submit_job(), idle_cluster.submit_job(), idle_cluster.submit_job())
    idle_cluster.jobs.datasets.add_table(*make_tables().values())
    idle_cluster.jobs.cancel_job(old_id)
    outcome = JobOutcome(status="canceled", finished_at=get_utc_now() + timedelta(hours=1))
    idle_cluster.jobs.finish_job(idle_cluster.jobs.records.require_submission(recent_id), outcome)
    time.sleep(0.02)
    Sweeper(idle_cluster.jobs).expire_records(timedelta(days=1))
    assert len(idle_cluster.list_job_ids()) == 3
    Sweeper(idle_cluster.jobs).expire_records(timedelta(seconds=0.01))
    assert idle_cluster.list_job_ids() == [unfinished_id, recent_id]
    assert DatasetRepository(idle_cluster.store).list_page(ListFilter(), None, 10)[0] == []


def test_retention_skips_a_surrogate_that_has_child_jobs(idle_cluster):
    parent = idle_cluster.submit_job()
    idle_cluster.jobs.cancel_job(parent)
    child = idle_cluster.submit_job(kind="bootstrap", parent=parent)
    Sweeper(idle_cluster.jobs).expire_records(timedelta(0))
    assert len(idle_cluster.list_job_ids()) == 2
    idle_cluster.jobs.cancel_job(child)
    Sweeper(idle_cluster.jobs).expire_records(timedelta(0))
    assert list_store_files(idle_cluster) == []


def test_a_webhook_needs_an_allowed_url_and_a_secret(idle_cluster, mocks):
    restricted_manager = idle_cluster.create_job_manager(allowed_urls=f"{mocks.url}/hooks")
    problem = capture_problem(restricted_manager.submit, "search", {}, webhook_url=f"{mocks.url}/other")
    assert "FUNCTREE_ALLOWED_URLS" in problem.detail
    manager_without_secret = idle_cluster.create_job_manager(webhook_secret=None)
    problem = capture_problem(manager_without_secret.submit, "search", {}, webhook_url=mocks.url)
    assert "FUNCTREE_WEBHOOK_SECRET" in problem.detail


def test_shutdown_event_releases_waiters(idle_cluster):
    id = idle_cluster.submit_job()
    idle_cluster.jobs.shutdown_event.set()
    assert asyncio.run(asyncio.wait_for(idle_cluster.jobs.wait_for_job(id, 600), 60)).status == "queued"

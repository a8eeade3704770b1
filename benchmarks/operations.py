"""Queue overhead per job, and list latency as the store grows.

Jobs are no-ops, so all measured time is the service's. Lists are requested from a running service
with a team's key. The bucket is SeaweedFS on loopback, which requires the ``weed`` executable.
"""

import argparse
import os
import tempfile
import time
from contextlib import ExitStack
from itertools import cycle, islice
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.peers import format_table
from functree_service.jobs.listing import backfill_index_batch
from functree_workers.jobs.records import JobOutcome, JobRecords, Submission, get_utc_now
from functree_workers.jobs.submissions import JobSubmissions
from functree_workers.schemas.labels import StoredLabels
from functree_workers.settings import Settings
from functree_workers.store import generate_id, open_store
from functree_workers.store.catalog import ListFilter
from tests.support.harness import SeaweedServer, TeamService
from tests.support.job_cluster import JobCluster

SMALL_STORE_SIZE = 100
TARGET_JOB = ("risk", "churn", "succeeded")
"""The oldest job. Each later one differs from it in exactly one of team, name and status."""
OTHER_JOBS = [("risk", "churn", "canceled"), ("sales", "churn", "succeeded"), ("risk", "daily", "succeeded")]
LIST_QUERIES = {
    "Latest success by name, the oldest job": ("name=churn&limit=1", 1),
    "Latest success by tag, the oldest job": ("tag=model:churn&limit=1", 1),
    "Latest success by name, of a third of the jobs": ("name=daily&limit=1", 1),
    "Latest success by tag, of a third of the jobs": ("tag=model:daily&limit=1", 1),
    "A page of 30 successes": ("limit=30", 30),
}


def measure_queue_overhead(directory, job_count):
    """Return a table of the queue latencies of ``job_count`` no-op jobs."""
    samples = []
    with JobCluster(directory) as rig:
        rig.add_pool()
        for _ in range(job_count):
            submitted_at = get_utc_now()
            job = rig.wait_for_job(rig.submit_job())
            samples.append(
                [job.started_at - submitted_at, get_utc_now() - job.finished_at, get_utc_now() - submitted_at]
            )
            rig.wait_until_swept(job.id)
    steps = ["Submitted to running", "Finished to the waiting caller", "An empty job, in all"]
    durations = [[1000 * duration.total_seconds() for duration in step] for step in zip(*samples, strict=True)]
    rows = [
        [step, *(f"{ms:.0f}" for ms in np.percentile(duration, [50, 95]))]
        for step, duration in zip(steps, durations, strict=True)
    ]
    return format_table(["Step", "p50 ms", "p95 ms"], rows)


def store_job(records, team, name, status):
    job = Submission(kind="surrogate", name=name)
    JobSubmissions(records).stage_job(job, {}, None, StoredLabels(name=name, tags={"model": name}, team=team))
    records.committed.put(job.id, job)
    records.save_outcome(job, JobOutcome(status=status))
    records.pending.delete(job.id)


def populate_store(settings, store_size):
    """Simulate a store of ``store_size`` jobs, with full records only for the oldest and the
    newest.

    A list never reads the other records, which would take an hour to write, so only their index
    entries are added.
    """
    records = JobRecords(open_store(settings))
    backfill_index_batch(records)  # As a service does when it first starts.
    store_job(records, *TARGET_JOB)
    team, name, status = OTHER_JOBS[-1]
    indexes = records.catalog.get_filter_indexes(ListFilter("surrogate", name, {}, status, team))
    indexes += records.catalog.get_filter_indexes(ListFilter("surrogate", None, {"model": name}, status, team))

    def add_index_entry(_):
        id = generate_id()
        for index in indexes:
            index.add(id)

    with mock.patch("os.fsync"):
        records.store.map_items(add_index_entry, range((store_size - SMALL_STORE_SIZE) // len(OTHER_JOBS)))
    for job_fields in islice(cycle(OTHER_JOBS), SMALL_STORE_SIZE - 1):
        store_job(records, *job_fields)


def iter_list_latencies(label, folder, size, store_url=lambda: "", **access):
    """Yield the latency of each list query on a small and a large store, requested alternately."""
    with ExitStack() as stack:
        services = []
        for job_count in (SMALL_STORE_SIZE, size):
            store_settings = {"data_dir": folder / str(job_count)} | (
                {"store_url": url} if (url := store_url()) else {}
            )
            populate_store(Settings(**store_settings), job_count)
            services.append(TeamService(folder / str(job_count), workers=0, **store_settings, **access))
        services = list(map(stack.enter_context, services))
        for description, (query, expected_count) in LIST_QUERIES.items():
            times = [
                [measure_list_milliseconds(service, query, expected_count) for service in services] for _ in range(100)
            ]
            small_ms, large_ms = np.median(times, axis=0)
            yield [label, description, f"{small_ms:.1f}", f"{large_ms:.1f}", f"{large_ms / small_ms:.2f}"]


def measure_list_milliseconds(service, query, expected_count):
    start_time = time.perf_counter()
    page = service.client.get(f"/v1/surrogates?status=succeeded&{query}").json()
    assert len(page["items"]) == expected_count
    return 1000 * (time.perf_counter() - start_time)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="not used")
    parser.add_argument("--quick", action="store_true")
    job_count, store_size = (5, 200) if parser.parse_args().quick else (100, 100_000)
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        print(measure_queue_overhead(directory / "queue", job_count), end="\n\n")
        rows = list(iter_list_latencies("Folder", directory / "list", store_size))
        with SeaweedServer(directory / "bucket") as bucket:
            os.environ.update(bucket.aws_environment)
            rows += iter_list_latencies(
                "Bucket", directory / "s3", store_size, bucket.generate_store_url, **bucket.aws_environment
            )
    print(format_table(["Store", "List", f"ms at {SMALL_STORE_SIZE}", f"ms at {store_size:,}", "Ratio"], rows))


if __name__ == "__main__":
    main()

"""Prometheus job metrics. They are stored in Redis, so all API replicas report the same values."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate, product
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector
from redis import RedisError

from functree_workers.jobs.metrics import DURATION_BUCKETS, TOTALS_KEY
from functree_workers.jobs.queue import LANES, JobQueue
from functree_workers.jobs.worker_registry import WorkerRegistry
from functree_workers.schemas.jobs import EndStatus, JobKind


class JobCollector(Collector):
    """Reports only ``queue_up`` if Redis is down: a false queue depth of 0 would scale workers in."""

    def __init__(self, queue: JobQueue):
        self._queue = queue

    def collect(self) -> Iterator[Metric]:
        metrics: list[Metric] = []
        with suppress(RedisError):
            metrics = [*self._collect_gauges(), *self._collect_totals()]
        yield GaugeMetricFamily("functree_queue_up", "Whether Redis answers.", int(bool(metrics)))
        yield from metrics

    def _collect_gauges(self) -> Iterator[Metric]:
        """Yield the queue depth, running job count and worker count of each lane."""
        live_workers = WorkerRegistry(self._queue.redis).list_live_workers()
        queue_depths = {lane: queue.count for lane, queue in self._queue.lanes.items()}
        for name, description, counts in [
            ("queue_depth", "Jobs waiting.", queue_depths),
            ("jobs_running", "Jobs running.", Counter(worker.lane for worker in live_workers if worker.busy)),
            ("workers", "Live workers.", Counter(worker.lane for worker in live_workers)),
        ]:
            gauge = GaugeMetricFamily(f"functree_{name}", description, labels=["queue"])
            for lane in LANES:
                gauge.add_metric([lane], counts[lane])
            yield gauge

    def _collect_totals(self) -> Iterator[Metric]:
        """Yield the job counters and the duration histogram of each job kind."""
        totals = self._queue.redis.hgetall(TOTALS_KEY)

        def get_total(kind: str, field: str) -> float:
            return float(totals.get(f"{kind} {field}".encode(), 0))

        ended_jobs = CounterMetricFamily("functree_jobs", "Jobs ended.", labels=["kind", "status"])
        for kind, status in product(get_args(JobKind), get_args(EndStatus)):
            ended_jobs.add_metric([kind, status], get_total(kind, status))
        retries = CounterMetricFamily("functree_job_retries", "Jobs run again.", labels=["kind"])
        durations = HistogramMetricFamily(
            "functree_job_duration_seconds", "From a job's first start to its end.", labels=["kind"]
        )
        for kind in get_args(JobKind):
            retries.add_metric([kind], get_total(kind, "retries"))
            counts = accumulate(get_total(kind, upper_bound) for upper_bound in DURATION_BUCKETS)
            buckets = list(zip(DURATION_BUCKETS, counts, strict=True))
            durations.add_metric([kind], buckets, get_total(kind, "seconds"))
        yield from (ended_jobs, retries, durations)

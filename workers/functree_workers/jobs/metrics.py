"""Job counters, stored in Redis for the API's metrics."""

from functree_workers.jobs.queue import JobQueue
from functree_workers.jobs.records import JobOutcome
from functree_workers.schemas.jobs import JobKind

TOTALS_KEY = "functree:totals"
DURATION_BUCKETS = ("0.1", "0.3", "1.0", "3.0", "10.0", "30.0", "100.0", "300.0", "1000.0", "+Inf")


def count_outcome(queue: JobQueue, kind: JobKind, outcome: JobOutcome) -> None:
    """Increment the status counter and the duration histogram of job ``kind``."""
    pipeline = queue.redis.pipeline().hincrby(TOTALS_KEY, f"{kind} {outcome.status}")
    if outcome.started_at:
        duration_seconds = max(0.0, (outcome.finished_at - outcome.started_at).total_seconds())
        bucket = next(upper_bound for upper_bound in DURATION_BUCKETS if duration_seconds <= float(upper_bound))
        pipeline.hincrby(TOTALS_KEY, f"{kind} {bucket}")
        pipeline.hincrbyfloat(TOTALS_KEY, f"{kind} seconds", duration_seconds)
    pipeline.execute()


def count_retry(queue: JobQueue, kind: JobKind) -> None:
    queue.redis.hincrby(TOTALS_KEY, f"{kind} retries")

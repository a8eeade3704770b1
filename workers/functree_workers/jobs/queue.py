"""The state in Redis: RQ queues, leases, locks and progress. Any of it may be lost.

Methods raise ``RedisError``; callers that can work without Redis suppress it.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Literal, get_args

from redis import WatchError
from redis.asyncio import Redis as AsyncRedis
from rq.serializers import JSONSerializer

from functree_workers.jobs.connection import BLOCK_SECONDS, CONNECTION_OPTIONS, connect_redis
from functree_workers.jobs.fair_queue import FairQueue, build_lease_key, generate_entry_id, parse_job_id
from functree_workers.schemas.jobs import JobKind, JobProgress
from functree_workers.settings import Settings

Lane = Literal["main", "background"]
LANES: tuple[Lane, ...] = get_args(Lane)

_MESSAGE_TTL_SECONDS = 60
"""The expiry of transient keys, such as progress."""
_SWEEP_REQUESTS_KEY = "functree:nudges"
_STORE_ID_KEY = "functree:store"


def get_lane(kind: JobKind) -> Lane:
    """Return the lane of job ``kind``. Bootstraps have separate workers, so that they never delay a fit."""
    return "background" if kind == "bootstrap" else "main"


class JobQueue:
    """The Redis client for jobs. It connects on first use and reconnects after a failure."""

    def __init__(self, settings: Settings):
        self._settings = settings
        self.redis: Any = connect_redis(settings.queue_url)
        self.lanes = {
            lane: FairQueue(f"functree-{lane}", connection=self.redis, serializer=JSONSerializer) for lane in LANES
        }

    # Queues

    def check_writable(self) -> None:
        """Raise unless Redis accepts a write. A full server or a replica still responds to PING."""
        self.redis.set("functree:probe", 1, ex=1)

    def enqueue(self, job_id: str, kind: JobKind, caller: int, *, at_front: bool = False) -> None:
        """Enqueue ``job_id``, unless it is already queued or leased."""
        self.lanes[get_lane(kind)].enqueue_call(
            "run_job",
            args=(job_id,),
            job_id=generate_entry_id(job_id, caller),
            at_front=at_front,
            timeout=int(self._settings.job_timeout_seconds) + _MESSAGE_TTL_SECONDS,
            result_ttl=0,
            failure_ttl=_MESSAGE_TTL_SECONDS,
        )

    def get_positions(self) -> dict[str, int]:
        """Return the 1-based position of each queued job in its lane, by job id."""
        return {
            parse_job_id(entry_id): position
            for lane in self.lanes.values()
            for position, entry_id in enumerate(lane.get_job_ids(), 1)
        }

    def remove_job(self, job_id: str, kind: JobKind) -> None:
        self.lanes[get_lane(kind)].remove_job(job_id)

    def reserve_for_store(self, store_id: str) -> bool:
        """Acquire or renew the queues for ``store_id``. Return False if another store has reserved them."""
        return self._acquire_key(_STORE_ID_KEY, store_id)

    def get_store_id(self) -> str | None:
        """Return the id of the store that has reserved the queues, or None."""
        value = self.redis.get(_STORE_ID_KEY)
        return value.decode() if value else None

    # Leases and locks

    def acquire_lease(self, job_id: str, holder: str) -> bool:
        """Acquire or renew the lease on ``job_id``. Return False if another holder has it."""
        return self._acquire_key(build_lease_key(job_id), holder)

    def release_lease(self, job_id: str, holder: str) -> None:
        """Release the lease on ``job_id``, and invalidate the heartbeat of ``holder`` in the store."""
        self.redis.set(_build_key("exited", holder), 1, ex=self._settings.lease_seconds + 1)
        with self.redis.pipeline() as pipeline, suppress(WatchError):
            pipeline.watch(build_lease_key(job_id))
            if pipeline.get(build_lease_key(job_id)) == holder.encode():
                pipeline.multi()
                pipeline.delete(build_lease_key(job_id), _build_key("progress", job_id))
                pipeline.execute()

    def has_exited(self, holder: str) -> bool:
        return bool(self.redis.exists(_build_key("exited", holder)))

    def is_leased(self, job_id: str) -> bool:
        return bool(self.redis.exists(build_lease_key(job_id)))

    def try_lock(self, name: str, ttl_seconds: float) -> bool:
        """Acquire the lock ``name`` for ``ttl_seconds``. Return False if it is already held."""
        return bool(self.redis.set(_build_key("turn", name), 1, nx=True, px=_to_milliseconds(ttl_seconds)))

    def extend_lock(self, name: str, ttl_seconds: float) -> None:
        self.redis.set(_build_key("turn", name), 1, px=_to_milliseconds(ttl_seconds))

    def is_locked(self, name: str) -> bool:
        return bool(self.redis.exists(_build_key("turn", name)))

    def _acquire_key(self, key: str, holder: str) -> bool:
        """Set or renew the expiring ``key`` for ``holder``. Return False if it has another holder."""
        ttl_seconds = self._settings.lease_seconds
        if self.redis.set(key, holder, nx=True, ex=ttl_seconds):
            return True
        return self.redis.get(key) == holder.encode() and bool(self.redis.expire(key, ttl_seconds))

    # Messages

    def set_progress(self, job_id: str, progress: JobProgress) -> None:
        self.redis.set(_build_key("progress", job_id), progress.model_dump_json(), ex=_MESSAGE_TTL_SECONDS)

    def get_running_progress(self, job_ids: Sequence[str]) -> dict[str, JobProgress | None]:
        """Return the progress, or None if unreported, of those ``job_ids`` that are leased."""
        keys = [key for job_id in job_ids for key in (build_lease_key(job_id), _build_key("progress", job_id))]
        values = self.redis.mget(keys)
        return {
            job_id: JobProgress.model_validate_json(progress) if progress else None
            for job_id, lease, progress in zip(job_ids, values[::2], values[1::2], strict=True)
            if lease
        }

    def record_interruption(self, job_id: str, reason: str) -> None:
        """Record why an attempt was interrupted. Only the first ``reason``, the root cause, is kept."""
        self.redis.set(_build_key("interruption", job_id), reason, nx=True, ex=24 * 3600)

    def pop_interruption(self, job_id: str) -> str | None:
        reason = self.redis.getdel(_build_key("interruption", job_id))
        return reason.decode() if reason else None

    def request_sweep(self, job_id: str) -> None:
        """Request an immediate sweep of ``job_id``, ahead of the periodic one."""
        pipeline = self.redis.pipeline().rpush(_SWEEP_REQUESTS_KEY, job_id)
        pipeline.expire(_SWEEP_REQUESTS_KEY, _MESSAGE_TTL_SECONDS).execute()

    def pop_sweep_request(self, timeout_seconds: float) -> str | None:
        """Return the job id of the next sweep request, or None after a timeout."""
        item = self.redis.blpop([_SWEEP_REQUESTS_KEY], min(timeout_seconds, BLOCK_SECONDS))
        return item[1].decode() if item else None

    def signal_end(self, job_id: str) -> None:
        """Notify the waiters of ``job_id``. Unlike pub/sub, a stream also reaches late subscribers."""
        key = _build_key("ended", job_id)
        self.redis.pipeline().xadd(key, {"ended": 1}).expire(key, _MESSAGE_TTL_SECONDS).execute()

    async def wait_for_end(self, job_id: str, timeout_seconds: float) -> bool:
        """Return True if the job's end is signaled within ``timeout_seconds``, capped at ``BLOCK_SECONDS``."""
        block_milliseconds = _to_milliseconds(min(timeout_seconds, BLOCK_SECONDS))
        async with AsyncRedis.from_url(self._settings.queue_url, **CONNECTION_OPTIONS) as redis:
            return bool(await redis.xread({_build_key("ended", job_id): 0}, block=block_milliseconds))


def _build_key(namespace: str, name: str) -> str:
    return f"functree:{namespace}:{name}"


def _to_milliseconds(seconds: float) -> int:
    return max(1, round(1000 * seconds))

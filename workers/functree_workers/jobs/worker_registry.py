"""The registry of live workers and their busy state."""

import os
import socket
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import joblib
from pydantic import BaseModel, Field

from functree_workers.jobs.queue import Lane

_WORKERS_KEY = "functree:workers"


@cache
def count_usable_cores() -> int:
    """Return the number of cores available under the cgroup quota and the CPU affinity."""
    return int(joblib.cpu_count())


@cache
def _get_machine_id() -> str:
    """Return an id common to all workers that share cores, such as containers without a quota."""
    if count_usable_cores() == os.cpu_count():
        with suppress(OSError):
            return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return socket.gethostname()


class WorkerInfo(BaseModel):
    lane: Lane
    busy: bool
    host: str = Field(default_factory=socket.gethostname)
    machine: str = Field(default_factory=_get_machine_id)


class WorkerRegistry:
    """Worker registrations with a short expiry.

    RQ's registry keeps a dead worker for over a minute, and loses an idle one when Redis loses its
    data.
    """

    def __init__(self, redis: Any):
        self._redis = redis

    def register(self, name: str, worker: WorkerInfo, ttl_seconds: int) -> None:
        key = f"{_WORKERS_KEY}:{name}"
        pipeline = self._redis.pipeline().set(key, worker.model_dump_json(), ex=ttl_seconds)
        pipeline.sadd(_WORKERS_KEY, key).execute()

    def unregister(self, name: str) -> None:
        self._redis.delete(f"{_WORKERS_KEY}:{name}")

    def list_live_workers(self) -> list[WorkerInfo]:
        keys = list(self._redis.smembers(_WORKERS_KEY))
        values_by_key = dict(zip(keys, self._redis.mget(keys) if keys else [], strict=True))
        if expired_keys := [key for key, value in values_by_key.items() if value is None]:
            self._redis.srem(_WORKERS_KEY, *expired_keys)
        return [WorkerInfo.model_validate_json(value) for value in values_by_key.values() if value]

    def count_busy_local_workers(self, lane: Lane) -> int:
        """Return the number of busy workers of ``lane`` that share this machine's cores."""
        return sum(
            worker.busy and (worker.lane, worker.machine) == (lane, _get_machine_id())
            for worker in self.list_live_workers()
        )

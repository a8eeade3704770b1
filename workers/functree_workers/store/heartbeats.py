"""Heartbeat records, which show that a process is still working on a job or a dataset.

They are in the store, so they survive a Redis failure. An expired heartbeat was left by a crashed
process, and shows the sweep what to clean up.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from functree_workers.problems import Problem, build_unavailable_store_problem, suppress_disk_full
from functree_workers.store.base import Store

_KEY_PREFIX = "heartbeats"
_RENEWALS_PER_TTL = 4
_LOCK_SECONDS = 10


class Heartbeat:
    """A context manager whose thread renews a heartbeat record. Each renewal lasts ``ttl_seconds``."""

    def __init__(self, store: Store, record_id: str, ttl_seconds: float, holder: str = "api"):
        self._store = store
        self._record_id = record_id
        self._ttl_seconds = ttl_seconds
        self._holder = holder
        self._is_claimed = False
        self._stop_event = threading.Event()
        self._thread = threading.Thread(target=self._renew_until_stopped, daemon=True)

    def try_claim(self) -> bool:
        """Create the heartbeat record. Return False if one already exists."""
        self._is_claimed = self._store.create_record(_build_key(self._record_id), self._build_record())
        return self._is_claimed

    def renew(self) -> None:
        self._store.put_record(_build_key(self._record_id), self._build_record())

    def __enter__(self) -> None:
        if not self._is_claimed:
            self.renew()
        self._thread.start()

    def __exit__(self, *_: object) -> None:
        self._stop_event.set()
        self._thread.join()
        with suppress(Problem):
            clear_heartbeat(self._store, self._record_id)

    def _renew_until_stopped(self) -> None:
        while not self._stop_event.wait(self._ttl_seconds / _RENEWALS_PER_TTL):
            with suppress(Problem):
                self.renew()

    def _build_record(self) -> dict[str, Any]:
        return {"holder": self._holder, "time": time.time(), "seconds": self._ttl_seconds}


@contextmanager
def lock_record(store: Store, record_id: str) -> Iterator[None]:
    """Hold a cross-process lock on ``record_id`` while its labels are changed or it is expired.

    The sweep clears the lock of a crashed process. On a full disk, where no label can change, no
    lock is taken.
    """
    lock, deadline = Heartbeat(store, f"lock-{record_id}", _LOCK_SECONDS), time.monotonic() + _LOCK_SECONDS
    with ExitStack() as stack:
        with suppress_disk_full():
            while not lock.try_claim():
                if time.monotonic() > deadline:
                    raise build_unavailable_store_problem(f"Another request is changing {record_id}.")
                time.sleep(0.02)
            stack.enter_context(lock)
        yield


def get_heartbeat_holder(store: Store, record_id: str) -> str | None:
    """Return the holder of the current heartbeat of ``record_id``, or None."""
    record = store.get_record(_build_key(record_id))
    return str(record["holder"]) if record and _is_current(record) else None


def is_heartbeat_expired(store: Store, record_id: str) -> bool:
    return (record := store.get_record(_build_key(record_id))) is not None and not _is_current(record)


def _is_current(record: dict[str, Any]) -> bool:
    """Return True if ``record["time"]`` is within ``record["seconds"]`` of now, in either direction."""
    return bool(abs(time.time() - record["time"]) < record["seconds"])


def list_heartbeat_ids(store: Store) -> list[str]:
    return store.list_keys(_KEY_PREFIX)


def clear_heartbeat(store: Store, record_id: str) -> None:
    store.delete(_build_key(record_id))


def _build_key(record_id: str) -> str:
    return f"{_KEY_PREFIX}/{record_id}"

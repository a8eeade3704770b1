"""Reservation of a queue for one store, so that no process takes jobs from another store.

Each API process renews the reservation. A worker pool only reads it.
"""

from functree_workers.jobs.lifecycle import JobLifecycle
from functree_workers.store import generate_id

WRONG_STORE_MESSAGE = (
    "The queue at FUNCTREE_REDIS_URL holds the jobs of another store. Give every process the same "
    "FUNCTREE_STORE_URL or --data-dir, or give this store a Redis database of its own."
)
_STORE_IDENTITY_KEY = "identity.json"


def reserve_queue(jobs: JobLifecycle) -> bool:
    """Reserve the queue for this store for one lease. Return False if another store has it."""
    while (store_id := _get_store_id(jobs)) is None:
        jobs.store.create_record(_STORE_IDENTITY_KEY, {"id": generate_id()})
    return jobs.queue.reserve_for_store(store_id)


def has_foreign_queue(jobs: JobLifecycle) -> bool:
    """Return True if the queue is reserved for a different store."""
    return (owner := jobs.queue.get_store_id()) is not None and owner != _get_store_id(jobs)


def _get_store_id(jobs: JobLifecycle) -> str | None:
    """Return the store's id, or None if no API process has used the store."""
    return (jobs.store.get_record(_STORE_IDENTITY_KEY) or {}).get("id")

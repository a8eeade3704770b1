"""The service's persistent state, in a directory or an S3 bucket."""

from functree_workers.settings import Settings
from functree_workers.store.base import Store
from functree_workers.store.bucket import BucketStore
from functree_workers.store.directory import DirectoryStore
from functree_workers.store.ids import Index, generate_id, is_id

__all__ = ["Index", "Store", "generate_id", "is_id", "open_store"]


def open_store(settings: Settings) -> Store:
    """Return the configured store, without any I/O. A process that has used a bucket must not fork."""
    if settings.store_url:
        return BucketStore(settings.store_url)
    return DirectoryStore(settings.data_dir / "store")

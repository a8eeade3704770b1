"""A store in an S3 bucket, configured by the ``AWS_*`` variables."""

import logging
import secrets
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import IO

from obstore import exceptions
from obstore.store import S3Store

from functree_common.s3 import connect_s3
from functree_workers.problems import build_unavailable_store_problem
from functree_workers.store.base import Store, validate_key

_MAX_CONCURRENT_REQUESTS = 16
_CONFLICT_DELAYS_SECONDS = (0, 0.05, 0.1, 0.2, 0.4, 0.8)
"""The delay before each attempt at a conditional write."""
_WRITE_ID_ATTRIBUTE = "write-id"
"""The object metadata that identifies the ``create`` call that wrote it."""
_NOT_FOUND_ERRORS = (FileNotFoundError, exceptions.NotFoundError)
_CREDENTIAL_ERRORS = (exceptions.PermissionDeniedError, exceptions.UnauthenticatedError)

log = logging.getLogger("functree.store")


class BucketStore(Store):
    """An S3 store. ``create`` is a conditional write (If-None-Match), which the server must support."""

    def __init__(self, url: str):
        self._url = url.rstrip("/")

    @cached_property
    def _bucket(self) -> S3Store:
        return connect_s3(self._url)

    def get(self, key: str) -> bytes | None:
        with _translate_errors(), suppress(*_NOT_FOUND_ERRORS):
            return bytes(self._bucket.get(validate_key(key)).bytes())
        return None

    def has_key(self, key: str) -> bool:
        with _translate_errors(), suppress(*_NOT_FOUND_ERRORS):
            self._bucket.head(validate_key(key))
            return True
        return False

    def put(self, key: str, data: bytes | Path | IO[bytes]) -> None:
        if not isinstance(data, bytes | Path):
            data.seek(0)
        with _translate_errors():
            self._bucket.put(validate_key(key), data)

    def create(self, key: str, data: bytes) -> bool:
        """Write ``key`` conditionally. After an error, the object's metadata shows whether this call wrote it.

        A PUT may succeed and still return 500, so that its retry conflicts with it. S3 also rejects
        a write that merely overlaps another (409), which must be retried.
        """
        write_id = secrets.token_hex(16)
        attributes = {_WRITE_ID_ATTRIBUTE: write_id}
        for delay_seconds in _CONFLICT_DELAYS_SECONDS:
            time.sleep(delay_seconds)
            with _translate_errors():
                try:
                    self._bucket.put(validate_key(key), data, attributes=attributes, mode="create", use_multipart=False)
                    return True
                except exceptions.BaseError as error:
                    if (stored_id := self._get_write_id(key)) == write_id:
                        return True
                    if not isinstance(error, exceptions.AlreadyExistsError):
                        raise
                    if stored_id is not None:
                        return False
        raise build_unavailable_store_problem("The store's bucket keeps reporting conflicting writes.")

    def list_keys(self, prefix: str, *, after: str = "", limit: int | None = None) -> list[str]:
        key_prefix = f"{validate_key(prefix)}/"
        with _translate_errors():
            pages = self._bucket.list(key_prefix, offset=key_prefix + after if after else None)
            entries = islice(chain.from_iterable(pages), limit)
            return [entry["path"].removeprefix(key_prefix) for entry in entries]

    def list_subdirectories(self, prefix: str) -> list[str]:
        with _translate_errors():
            common_prefixes = self._bucket.list_with_delimiter(f"{validate_key(prefix)}/")["common_prefixes"]
            return [path.rpartition("/")[2] for path in common_prefixes]

    def delete(self, key: str) -> None:
        with _translate_errors(), suppress(*_NOT_FOUND_ERRORS):
            self._bucket.delete(validate_key(key))

    def delete_prefix(self, prefix: str) -> None:
        if keys := [f"{prefix}/{name}" for name in self.list_keys(prefix)]:
            with _translate_errors():
                self._bucket.delete(keys)

    def map_items[T, R](self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        with ThreadPoolExecutor(_MAX_CONCURRENT_REQUESTS) as pool:
            return list(pool.map(function, items))

    def _get_write_id(self, key: str) -> str | None:
        """Return None if the object does not exist, and "" if it has no write id."""
        with suppress(*_NOT_FOUND_ERRORS):
            return self._bucket.get(key, options={"head": True}).attributes.get(_WRITE_ID_ATTRIBUTE, "")
        return None


@contextmanager
def _translate_errors() -> Iterator[None]:
    """Log obstore and OS errors, and raise them as ``store_unavailable``."""
    try:
        yield
    except (exceptions.BaseError, OSError) as error:
        log.warning("The bucket failed", extra={"reason": str(error).partition("\n")[0][:500]})
        cause = "rejected the credentials" if isinstance(error, _CREDENTIAL_ERRORS) else "cannot be reached"
        raise build_unavailable_store_problem(f"The store's bucket {cause}.") from error

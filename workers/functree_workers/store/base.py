"""The store interface, and its versioned JSON records."""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from pydantic import BaseModel
from pydantic_core import to_json

from functree.backend.tables import FORMAT_VERSION, check_format
from functree_workers.problems import Problem

_KEY_PATTERN = re.compile(r"[\w-][\w.-]*(/[\w-][\w.-]*)*", re.ASCII)


class Store(ABC):
    """A thread-safe key-value store of bytes, with keys such as ``jobs/<id>/job.json``.

    Writes are atomic, and durable once they return. A full or unreachable store raises a
    ``Problem`` (``disk_full`` or ``store_unavailable``).
    """

    @abstractmethod
    def get(self, key: str) -> bytes | None:
        """Return the value of ``key``, or None if it does not exist."""

    @abstractmethod
    def has_key(self, key: str) -> bool: ...

    @abstractmethod
    def put(self, key: str, data: bytes | Path | IO[bytes]) -> None:
        """Set ``key`` to ``data``: bytes, or the content of a file."""

    @abstractmethod
    def create(self, key: str, data: bytes) -> bool:
        """Set ``key`` unless it exists. Of concurrent callers, exactly one gets True."""

    @abstractmethod
    def list_keys(self, prefix: str, *, after: str = "", limit: int | None = None) -> list[str]:
        """Return up to ``limit`` sorted keys that follow ``after``, at any depth and relative to ``prefix``."""

    @abstractmethod
    def list_subdirectories(self, prefix: str) -> list[str]:
        """Return the directories directly under ``prefix``, including those with only an interrupted write."""

    @abstractmethod
    def delete(self, key: str) -> None:
        """Delete ``key`` if it exists."""

    @abstractmethod
    def delete_prefix(self, prefix: str) -> None:
        """Delete all keys under ``prefix``."""

    def add_set_member(self, prefix: str, name: str) -> None:
        """Add ``name`` to the set at ``prefix``. Members have equal length, and may number millions."""
        self.put(f"{prefix}/{name}", b"")

    def remove_set_member(self, prefix: str, name: str) -> None:
        self.delete(f"{prefix}/{name}")

    def list_set_members(self, prefix: str, after: str, limit: int | None) -> list[str]:
        """Return up to ``limit`` sorted members that follow ``after``, at a cost independent of the set's size."""
        return self.list_keys(prefix, after=after, limit=limit)

    def map_items[T, R](self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Apply ``function`` to each of ``items``, concurrently if the store is remote."""
        return [function(item) for item in items]

    def get_record(self, key: str) -> dict[str, Any] | None:
        """Return the JSON record at ``key`` after checking its format version, or None if it does not exist."""
        data = self.get(key)
        if data is None:
            return None
        try:
            record: dict[str, Any] = json.loads(data)
        except ValueError:
            raise Problem("damaged_record", f"The stored record {key} is not JSON.") from None
        check_format(record)
        del record["format_version"]
        return record

    def put_record(self, key: str, record: Mapping[str, Any]) -> None:
        self.put(key, encode_record(record))

    def create_record(self, key: str, record: Mapping[str, Any]) -> bool:
        return self.create(key, encode_record(record))


@dataclass(frozen=True)
class RecordCollection[Record: BaseModel]:
    """The records of one type, by id. The key of a record is ``prefix``/id followed by ``suffix``."""

    store: Store
    record_type: type[Record]
    prefix: str
    suffix: str = ""

    def get(self, id: str) -> Record | None:
        record = self.store.get_record(self.build_key(id))
        return None if record is None else self.record_type.model_validate(record)

    def put(self, id: str, record: Record) -> None:
        self.store.put_record(self.build_key(id), record.model_dump())

    def create(self, id: str, record: Record) -> bool:
        return self.store.create_record(self.build_key(id), record.model_dump())

    def delete(self, id: str) -> None:
        self.store.delete(self.build_key(id))

    def list_ids(self) -> list[str]:
        """Return the sorted ids. The collection must have no ``suffix``."""
        return self.store.list_keys(self.prefix)

    def build_key(self, id: str) -> str:
        return f"{self.prefix}/{id}{self.suffix}"


def encode_record(record: Mapping[str, Any]) -> bytes:
    """Serialize ``record`` as JSON, with the current format version."""
    return to_json({"format_version": FORMAT_VERSION, **record}, inf_nan_mode="null")


def validate_key(key: str) -> str:
    """Return ``key``, or raise if it could escape the store. Callers validate ids before this check."""
    if not _KEY_PATTERN.fullmatch(key):
        raise ValueError("A store key is made of letters, digits, '_', '-', '.' and '/'.")
    return key

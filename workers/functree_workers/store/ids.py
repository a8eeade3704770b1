"""Time-ordered ids, and indexes of ids that are paged newest first."""

import hashlib
import re
import secrets
import time
from dataclasses import dataclass
from datetime import UTC, datetime

from functree_workers.store.base import Store

_ID_PATTERN = re.compile(r"[0-9a-f]{32}")
_TIME_DIGITS = 14
_HEX_COMPLEMENT = str.maketrans("0123456789abcdef", "fedcba9876543210")


def generate_id() -> str:
    """Return a new id of 32 hex digits: the time in microseconds, then 72 random bits."""
    return f"{time.time_ns() // 1000:0{_TIME_DIGITS}x}{secrets.token_hex(9)}"


def is_id(text: str) -> bool:
    """Return True if ``text`` has the format of an id, and so is safe as part of a store key."""
    return _ID_PATTERN.fullmatch(text) is not None


def parse_id_timestamp(id: str) -> datetime:
    return datetime.fromtimestamp(int(id[:_TIME_DIGITS], 16) / 1e6, UTC)


@dataclass(frozen=True)
class Index:
    """A set of ids under ``prefix`` in a store.

    S3 lists only in ascending order, so each id is stored with its hex digits complemented. A page
    of the newest ids then costs one listing, regardless of the size of the set.
    """

    store: Store
    prefix: str

    def add(self, id: str) -> None:
        self.store.add_set_member(self.prefix, _complement_digits(id))

    def remove(self, id: str) -> None:
        self.store.remove_set_member(self.prefix, _complement_digits(id))

    def list_all(self) -> list[str]:
        return self.list_after("", None)

    def list_older_than(self, cutoff: datetime) -> list[str]:
        return self.list_after(f"{int(cutoff.timestamp() * 1e6):0{_TIME_DIGITS}x}".ljust(32, "0"), None)

    def list_after(self, id: str, limit: int | None) -> list[str]:
        """Return up to ``limit`` ids older than ``id``, newest first. An empty ``id`` starts at the newest."""
        names = self.store.list_set_members(self.prefix, _complement_digits(id), limit)
        return [_complement_digits(name) for name in names if is_id(name)]


def compute_digest(text: str) -> str:
    """Return the SHA-256 hex digest of ``text``, which is safe as part of a store key."""
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()


def _complement_digits(id: str) -> str:
    return id.translate(_HEX_COMPLEMENT)

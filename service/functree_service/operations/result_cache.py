"""An in-memory cache of loaded results, so that repeated queries skip deserialization."""

from collections.abc import Callable

_MAX_ENTRIES = 32


class ResultCache[T]:
    """An LRU cache of up to ``max_bytes``, which always retains the most recent entry.

    Results are immutable, but another process may delete one, so each hit checks ``exists``.
    cachetools does not fit: it measures an entry once, whereas a result grows as it answers queries.
    """

    def __init__(
        self, load: Callable[[str], T], *, exists: Callable[[str], bool], get_size: Callable[[T], int], max_bytes: int
    ):
        self._load = load
        self._exists = exists
        self._get_size = get_size
        self._max_bytes = max_bytes
        self._entries: dict[str, T] = {}

    def get(self, id: str) -> T:
        """Return the result ``id``, loading it on a miss. ``load`` raises if there is no result."""
        if (value := self._entries.pop(id, None)) is not None and self._exists(id):
            self._entries[id] = value
            return value
        self._entries[id] = value = self._load(id)
        while len(self._entries) > 1 and self._is_over_capacity():
            del self._entries[next(iter(self._entries))]
        return value

    def _is_over_capacity(self) -> bool:
        total_bytes = sum(map(self._get_size, self._entries.values()))
        return total_bytes > self._max_bytes or len(self._entries) > _MAX_ENTRIES

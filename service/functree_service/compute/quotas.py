"""Per-caller concurrency limits."""

from collections import Counter
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

from functree_workers.problems import Problem

_TOTAL_LIMIT_FACTOR = 4


class Quota:
    """A concurrency limit: 429 above ``caller_limit``, and 503 above four times that in total."""

    def __init__(self, description: str, caller_limit: int, setting_name: str = ""):
        self._description = description
        self._caller_limit = caller_limit
        self._setting_suffix = f" ({setting_name})" if setting_name else ""
        self._active_counts: Counter[Hashable] = Counter()

    @contextmanager
    def acquire_slot(self, caller: Hashable, retry_after: int = 5) -> Iterator[None]:
        """Hold one slot for ``caller``. Raise 429 or 503, with ``retry_after``, if none is free."""
        if self._active_counts[caller] >= self._caller_limit:
            detail = f"You have {self._caller_limit} {self._description}, the limit{self._setting_suffix}. Try later."
            raise Problem("too_many_requests", detail, retry_after=retry_after)
        if self._active_counts.total() >= _TOTAL_LIMIT_FACTOR * self._caller_limit:
            detail = f"The service has too many {self._description}{self._setting_suffix}. Try later."
            raise Problem("overloaded", detail, retry_after=retry_after)
        self._active_counts[caller] += 1
        try:
            yield
        finally:
            self._active_counts[caller] -= 1

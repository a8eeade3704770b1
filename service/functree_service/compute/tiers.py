"""Cost tiers, each with a few execution slots and a fair queue."""

import asyncio
import itertools
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import NamedTuple

from functree_service.compute.quotas import Quota

POLL_INTERVAL_SECONDS = 0.05

AbortCheck = Callable[[], Awaitable[None]]
"""A callback that runs at each poll of a wait, and raises to abort the wait."""


class SchedulingKey(NamedTuple):
    """The kind of a request. Estimates in one ``cost_bucket`` are within a factor of four.

    ``is_multi_tenant`` is True if the service has more than one tenant.
    """

    tenant_id: int
    route: str
    cost_bucket: int = 0
    is_multi_tenant: bool = False


@dataclass(eq=False)
class Tier:
    """The slots for requests that are expected to take less than ``max_seconds`` of CPU time.

    One tenant, or one kind of request if there is a single tenant, may hold ``slot_limit`` slots,
    and the tier has one more. Waiting requests are served round-robin, by tenant and then by kind,
    so a burst of grid queries does not block an upload. The tier may use a process of the tier
    ``borrows_from`` that already has the required model loaded.
    """

    name: str
    max_seconds: float
    slot_limit: int
    max_waiting: int
    niceness: int = 0
    borrows_from: str = ""

    def __post_init__(self) -> None:
        self.running: list[SchedulingKey] = []
        self.waiting: dict[asyncio.Future[None], SchedulingKey] = {}
        description = f"{self.name} requests of this kind waiting"
        self._quota = Quota(description, self.max_waiting, "FUNCTREE_MAX_WAITING_REQUESTS")
        self._last_served: Counter[int | SchedulingKey] = Counter()
        self._sequence = itertools.count(1)

    def try_acquire_slot(self, key: SchedulingKey) -> bool:
        """Take a slot for ``key`` if one is available, and return whether it was."""
        if not self._has_slot_for(key):
            return False
        self.running.append(key)
        self._last_served[key.tenant_id] = self._last_served[key] = next(self._sequence)
        return True

    async def acquire_slot(self, key: SchedulingKey, expected_seconds: float, check: AbortCheck) -> None:
        """Wait for a slot for ``key``. ``expected_seconds`` determines Retry-After on rejection."""
        if self.try_acquire_slot(key):
            return
        admission = asyncio.get_running_loop().create_future()
        with self._quota.acquire_slot(key[:2], retry_after=min(60, round(expected_seconds) + 1)):
            self.waiting[admission] = key
            try:
                while not (await asyncio.wait([admission], timeout=4 * POLL_INTERVAL_SECONDS))[0]:
                    await check()
                await check()
            except BaseException:
                if self.waiting.pop(admission, None) is None:
                    self.release_slot(key)
                raise

    def release_slot(self, key: SchedulingKey) -> None:
        """Free a slot of ``key``, and admit the least recently served waiting requests that fit."""
        self.running.remove(key)
        while eligible_keys := {key for key in set(self.waiting.values()) if self._has_slot_for(key)}:
            candidates = ((admission, key) for admission, key in self.waiting.items() if key in eligible_keys)
            admission, _ = min(candidates, key=lambda entry: self._get_priority(entry[1]))
            self.try_acquire_slot(self.waiting.pop(admission))
            admission.set_result(None)

    def _has_slot_for(self, key: SchedulingKey) -> bool:
        if key.is_multi_tenant:
            used_slots = sum(other.tenant_id == key.tenant_id for other in self.running)
        else:
            used_slots = self.running.count(key)
        return used_slots < self.slot_limit and len(self.running) <= self.slot_limit

    def _get_priority(self, key: SchedulingKey) -> tuple[int, int]:
        """Return when the tenant of ``key``, and ``key`` itself, were last served. Lowest runs first."""
        return self._last_served[key.tenant_id], self._last_served[key]

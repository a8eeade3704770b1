"""The deadline of a graceful shutdown, in memory shared by a pool and its forked processes."""

import mmap
import time

_deadline = memoryview(mmap.mmap(-1, 8)).cast("d")


def begin_drain(timeout_seconds: float) -> None:
    """Start a graceful shutdown that stops running jobs after ``timeout_seconds``."""
    _deadline[0] = time.monotonic() + timeout_seconds


def is_draining() -> bool:
    return _deadline[0] > 0


def is_drain_expired() -> bool:
    return 0 < _deadline[0] < time.monotonic()

"""Restart and graceful shutdown of child processes."""

import logging
import signal
import time
from collections.abc import Callable, Sequence
from typing import Protocol

POLL_INTERVAL_SECONDS = 0.05
SHUTDOWN_GRACE_SECONDS = 10
"""The time allowed for a process without a running job to exit."""
_MIN_RESTART_INTERVAL_SECONDS = 1.0
"""The minimum time between two starts of a child, in case it exits immediately."""

log = logging.getLogger("functree.processes")


class Stoppable(Protocol):
    def is_alive(self) -> bool: ...
    def terminate(self) -> None: ...
    def kill(self) -> None: ...


class SupervisedProcess:
    """A process that is started on construction, and restarted after it exits."""

    def __init__(self, name: str, start_process: Callable[[], Stoppable]):
        self._name = name
        self._start_process = start_process
        self._launch_process()

    def restart_if_dead(self) -> None:
        if not self.process.is_alive() and time.monotonic() > self._start_time + _MIN_RESTART_INTERVAL_SECONDS:
            log.warning("A process died and is replaced", extra={"role": self._name})
            self._launch_process()

    def _launch_process(self) -> None:
        self._start_time = time.monotonic()
        self.process = self._start_process()


class Supervisor:
    """Handles SIGTERM and SIGINT: the first signal starts a drain, and the second aborts it."""

    def __init__(self) -> None:
        self._signal_count = 0
        for signal_number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(signal_number, self._handle_signal)

    def supervise_children(
        self, children: Sequence[SupervisedProcess], should_stop: Callable[[], bool] = lambda: False
    ) -> None:
        """Restart dead ``children`` until a signal arrives or ``should_stop`` returns True."""
        while not self._signal_count and not should_stop():
            for child in children:
                child.restart_if_dead()
            time.sleep(POLL_INTERVAL_SECONDS)

    def drain_children(self, children: Sequence[SupervisedProcess], timeout_seconds: float) -> None:
        """Terminate ``children``, and kill those still running after ``timeout_seconds``."""
        processes = [child.process for child in children]
        for process in processes:
            process.terminate()
        deadline = time.monotonic() + timeout_seconds
        while live_processes := [process for process in processes if process.is_alive()]:
            if self._signal_count > 1 or time.monotonic() > deadline:
                for process in live_processes:
                    process.kill()
            time.sleep(POLL_INTERVAL_SECONDS)

    def _handle_signal(self, signal_number: int, frame: object) -> None:
        self._signal_count += 1

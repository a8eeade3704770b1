"""A process together with its children, such as the one that runs an ONNX graph."""

import time
from contextlib import suppress

import psutil

_SCAN_INTERVAL_SECONDS = 0.25
"""Finding the children reads every process of the machine, which is too slow for each check."""


class ProcessTree:
    """The process ``pid``, by default the current one, and its descendants."""

    def __init__(self, pid: int | None = None):
        self.root = psutil.Process(pid)
        self._children: list[psutil.Process] = []
        self._scan_time = time.monotonic()

    def get_memory_bytes(self) -> int:
        """Return the sum of the resident memory of the processes."""
        if time.monotonic() - self._scan_time > _SCAN_INTERVAL_SECONDS:
            self._children, self._scan_time = self.root.children(recursive=True), time.monotonic()
        memory_bytes: int = self.root.memory_info().rss
        for child in self._children:
            with suppress(psutil.Error):
                memory_bytes += child.memory_info().rss
        return memory_bytes

    def kill_children(self) -> None:
        """Kill the descendants. One that is busy would not notice that its parent has exited."""
        with suppress(psutil.Error):
            for child in self.root.children(recursive=True):
                with suppress(psutil.Error):
                    child.kill()

"""Scratch directories for the files of in-flight requests."""

import fcntl
import itertools
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


class ScratchSpace:
    """One API process's directory under ``root``, with a lock that is released on process exit."""

    def __init__(self, root: Path):
        self._root = root
        self._request_counter = itertools.count()
        self._directory = root / f"api-{secrets.token_hex(8)}"
        self._lock_descriptor: int | None = None

    def allocate_directory(self) -> Path:
        """Return a unique directory path for one request, without creating the directory."""
        return self._directory / str(next(self._request_counter))

    def remove_stale_files(self) -> None:
        """Remove the files of dead processes, and lock this process's directory if it is unlocked.

        Call this at startup and periodically. It raises on a full disk; a later call can succeed.
        """
        self._root.mkdir(mode=0o700, parents=True, exist_ok=True)
        with _lock_path(self._root):
            for path in set(self._root.iterdir()) - {self._directory}:
                with suppress(OSError), _lock_path(path, fcntl.LOCK_NB):
                    (shutil.rmtree if path.is_dir() else Path.unlink)(path)
            if self._lock_descriptor is None:
                self._directory.mkdir(exist_ok=True)
                self._lock_descriptor = os.open(self._directory, os.O_RDONLY)
                fcntl.flock(self._lock_descriptor, fcntl.LOCK_EX)

    def close(self) -> None:
        """Remove this process's directory and release its lock."""
        shutil.rmtree(self._directory, ignore_errors=True)
        if self._lock_descriptor is not None:
            os.close(self._lock_descriptor)


@contextmanager
def _lock_path(path: Path, flags: int = 0) -> Iterator[None]:
    """Hold an exclusive ``flock`` on ``path``, acquired with the additional ``flags``."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | flags)
        yield
    finally:
        os.close(descriptor)

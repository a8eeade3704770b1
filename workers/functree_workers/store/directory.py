"""A store in a directory."""

import heapq
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, groupby, islice
from pathlib import Path
from typing import IO

from functree_common.files import open_and_publish
from functree_workers.problems import build_storage_problem
from functree_workers.store.base import Store, validate_key

# A directory can be deleted while a file is being written into it; the write is then retried.
_MAX_ATTEMPTS = 5
_MAX_DIRECTORY_ENTRIES = 256
_PREFIX_LENGTHS = (4, 6, 8, 10)
"""A directory can only be listed in full. So once it is full, further members of a set are sharded
into subdirectories by name prefix. For ids these prefixes span 13 days, 72 minutes, 17 s and 0.07 s.
"""


class DirectoryStore(Store):
    """A file system store. Each value is written to a temporary file, synced, then renamed or linked."""

    def __init__(self, root: Path):
        self._root = root

    def get(self, key: str) -> bytes | None:
        with self._access_path(key) as path, suppress(FileNotFoundError):
            return path.read_bytes()
        return None

    def has_key(self, key: str) -> bool:
        with self._access_path(key) as path:
            return path.is_file()

    def put(self, key: str, data: bytes | Path | IO[bytes]) -> None:
        with self._access_path(key) as path:
            _write_with_retries(path, data, os.replace)

    def create(self, key: str, data: bytes) -> bool:
        with self._access_path(key) as path:
            try:
                _write_with_retries(path, data, _link_file)
            except FileExistsError as error:
                if error.filename2 is None:  # A file has the name of a parent directory.
                    raise
                return False
        return True

    def list_keys(self, prefix: str, *, after: str = "", limit: int | None = None) -> list[str]:
        with self._access_path(prefix) as path:
            return sorted(name for name in _iter_files(path) if name > after)[:limit]

    def list_subdirectories(self, prefix: str) -> list[str]:
        with self._access_path(prefix) as path, suppress(FileNotFoundError):
            return sorted(entry.name for entry in path.iterdir() if entry.is_dir())
        return []

    def delete(self, key: str) -> None:
        with self._access_path(key) as path:
            path.unlink(missing_ok=True)
            if key.count("/") > 1:
                with suppress(OSError):
                    path.parent.rmdir()

    def delete_prefix(self, prefix: str) -> None:
        with self._access_path(prefix) as path:
            for _ in range(_MAX_ATTEMPTS):
                shutil.rmtree(path, ignore_errors=True)
                if not path.exists():
                    return
            shutil.rmtree(path)

    def add_set_member(self, prefix: str, name: str) -> None:
        keys = _list_shard_keys(prefix, name)
        if not any(map(self.has_key, keys)):
            self.put(next((key for key in keys if self._has_capacity(key)), keys[-1]), b"")

    def remove_set_member(self, prefix: str, name: str) -> None:
        for key in reversed(_list_shard_keys(prefix, name)):
            self.delete(key)

    def list_set_members(self, prefix: str, after: str, limit: int | None) -> list[str]:
        with self._access_path(prefix) as path:
            return [name for name, _ in islice(groupby(_iter_sorted_members(path, after)), limit)]

    def _has_capacity(self, key: str) -> bool:
        """Return True if the directory of ``key`` has fewer than ``_MAX_DIRECTORY_ENTRIES`` entries."""
        with self._access_path(key) as path, suppress(FileNotFoundError), os.scandir(path.parent) as entries:
            return next(islice(entries, _MAX_DIRECTORY_ENTRIES - 1, None), None) is None
        return True

    @contextmanager
    def _access_path(self, key: str) -> Iterator[Path]:
        """Yield the path of ``key``, and convert an ``OSError`` in the block to a ``Problem``."""
        try:
            yield self._root / validate_key(key)
        except OSError as error:
            raise build_storage_problem(error) from error


def _list_shard_keys(prefix: str, name: str) -> list[str]:
    """Return the keys at which the set member ``name`` may be stored, the shallowest first."""
    shard_names = [name[:length] for length in _PREFIX_LENGTHS]
    return ["/".join([prefix, *shard_names[:depth], name]) for depth in range(len(shard_names) + 1)]


def _iter_sorted_members(directory: Path, after: str) -> Iterator[str]:
    """Iterate in order over the members that follow ``after``, opening each shard lazily.

    A name may appear twice if concurrent writers added it.
    """
    entries: list[str] = []
    with suppress(FileNotFoundError):
        entries = sorted(name for name in os.listdir(directory) if name[0] != ".")  # noqa: PTH208
    names = (name for name in entries if len(name) not in _PREFIX_LENGTHS and name > after)
    shard_names = (name for name in entries if len(name) in _PREFIX_LENGTHS and name >= after[: len(name)])
    shards = (_iter_sorted_members(directory / shard_name, after) for shard_name in shard_names)
    return heapq.merge(names, chain.from_iterable(shards))


def _write_with_retries(path: Path, data: bytes | Path | IO[bytes], publish: Callable[[Path, Path], None]) -> None:
    """Call ``_write_durably``, and retry if the parent directory is deleted concurrently."""
    for _ in range(_MAX_ATTEMPTS - 1):
        with suppress(FileNotFoundError):
            return _write_durably(path, data, publish)
    return _write_durably(path, data, publish)


def _write_durably(path: Path, data: bytes | Path | IO[bytes], publish: Callable[[Path, Path], None]) -> None:
    """Write ``data`` to a temporary file, sync it, and ``publish`` it as ``path``."""
    _create_directory(path.parent)
    with open_and_publish(path, publish) as file:
        if isinstance(data, Path):
            with data.open("rb") as source:
                shutil.copyfileobj(source, file)
        elif isinstance(data, bytes):
            file.write(data)
        else:
            data.seek(0)
            shutil.copyfileobj(data, file)
        if file.tell():
            file.flush()
            os.fsync(file.fileno())
    _sync_directory(path.parent)


def _link_file(source: Path, destination: Path) -> None:
    """Link ``source`` as ``destination``. Raise FileExistsError if another file has that name."""
    try:
        os.link(source, destination)
    except FileExistsError:
        # On NFS, a retransmitted link() reports a conflict with its own first attempt.
        if source.stat().st_nlink == 1:
            raise


def _create_directory(directory: Path) -> None:
    """Create ``directory`` and its parents with mode 0700: they hold users' rows and model headers."""
    if not directory.is_dir():
        _create_directory(directory.parent)
        directory.mkdir(mode=0o700, exist_ok=True)
        _sync_directory(directory.parent)


def _sync_directory(directory: Path) -> None:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _iter_files(directory: Path, prefix: str = "") -> Iterator[str]:
    """Yield the relative paths of the files under ``directory``, except temporary files."""
    with suppress(FileNotFoundError), os.scandir(directory) as entries:
        for entry in entries:
            if entry.is_dir():
                yield from _iter_files(directory / entry.name, f"{prefix}{entry.name}/")
            elif not entry.name.startswith("."):
                yield prefix + entry.name

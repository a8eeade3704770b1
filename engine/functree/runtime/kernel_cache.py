"""The on-disk cache of compiled kernels.

numba's cache misses a change in a kernel's callee, and fails at import if no directory is writable.
This cache is keyed on all of the library's source. It can read from a read-only directory, and
works without any directory.
"""

import hashlib
import logging
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, Self

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

log = logging.getLogger("functree.kernels")

_PACKAGE_DIRECTORY = Path(__file__).parents[1]
_PYCACHE_DIRECTORY = _PACKAGE_DIRECTORY / "__pycache__"


def _iter_cache_directories() -> Iterator[Path]:
    """Yield the cache directories. Kernels are read from any, and written to the first writable one."""
    name = _compute_directory_name()
    if configured_directory := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(configured_directory, name)
    else:
        yield _PYCACHE_DIRECTORY / name
        with suppress(RuntimeError):  # The user has no home directory.
            yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "functree", name)
    with suppress(OSError, AttributeError):  # Windows has no user ids.
        yield _make_private_temp_directory() / name


def is_cached(package: str) -> bool:
    """Return True if any kernel of ``package``, such as ``functree.effects``, is in the cache."""
    for directory in _iter_cache_directories():
        with suppress(OSError):
            if any(directory.glob(f"{package}.*")):
                return True
    return False


@cache
def _compute_directory_name() -> str:
    """Return a directory name that hashes the numba version and the library's source."""
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(_PACKAGE_DIRECTORY.rglob("*.py")):
        digest.update(path.read_bytes())
    return f"kernels-{digest.hexdigest()[:20]}"


def _make_private_temp_directory() -> Path:
    """Create a temporary directory that only this user can access, because cached code is executed."""
    directory = Path(tempfile.gettempdir(), f"functree-kernels-{os.getuid()}")
    directory.mkdir(mode=0o700, exist_ok=True)
    status = directory.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(directory)
    return directory


@cache
def _remove_stale_directories(directory: Path) -> None:
    """Delete the sibling caches of ``directory`` in ``__pycache__``. Elsewhere they may be in use."""
    if directory.parent == _PYCACHE_DIRECTORY:
        for stale_directory in set(_PYCACHE_DIRECTORY.glob("kernels-*")) - {directory}:
            shutil.rmtree(stale_directory, ignore_errors=True)


@cache
def _log_compilation_once() -> None:
    log.warning(
        "functree is compiling its kernels, which it does once for each installation. "
        "`functree warm-up` does that ahead of time."
    )


class _CacheLocator:
    """A stub of numba's cache locator interface. ``KernelCache`` selects the directories itself."""

    def __init__(self, function: Any, file: str):
        self._py_file, self._line = file, function.__code__.co_firstlineno

    @classmethod
    def from_function(cls, function: Any, file: str) -> Self:
        return cls(function, file)

    def ensure_cache_path(self) -> None: ...

    def get_cache_path(self) -> str:
        return ""

    def get_source_stamp(self) -> str:
        return ""

    def get_disambiguator(self) -> str:
        return str(self._line)


class _CacheSerializer(CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes: ClassVar[list[type]] = [_CacheLocator]


class KernelCache(FunctionCache):  # type: ignore[misc]
    """A function cache that searches several directories. numba calls it under its compiler lock."""

    _impl_class = _CacheSerializer

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Load cached code, initializing only numba's runtime; the base class imports its compiler."""
        rtsys.initialize(context)
        for _ in self._iter_directories():
            with suppress(OSError):
                if (overload := self._load_overload(signature, context)) is not None:
                    return overload
        _log_compilation_once()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Save the ``compiled`` kernel in the first writable cache directory, and delete stale caches beside it."""
        for directory in self._iter_directories():
            with suppress(OSError):
                directory.mkdir(parents=True, exist_ok=True)
                _remove_stale_directories(directory)
                super().save_overload(signature, compiled)
                return

    def _iter_directories(self) -> Iterator[Path]:
        """Point this cache at each candidate directory in turn, and yield the directory."""
        name = f"{self._py_func.__module__}-{self._impl.filename_base}"
        for directory in _iter_cache_directories():
            self._cache_file = IndexDataCacheFile(str(directory), name, directory.name)
            yield directory

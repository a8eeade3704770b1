"""Preloading of modules and kernels, so that forked processes neither import nor compile."""

import fcntl
import gc
import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from pkgutil import resolve_name

from threadpoolctl import threadpool_limits

from functree_workers.execution.registry import TASKS, WARM_UPS

log = logging.getLogger("functree.worker")


def warm_up_worker() -> None:
    """Import all tasks and load the kernels that they need."""
    log.info("Loading the engine; the first start after an installation compiles it")
    start_time = time.monotonic()
    for name in TASKS.values():
        resolve_name(name)
    prepare_to_fork(WARM_UPS)
    log.info("The engine is loaded", extra={"seconds": round(time.monotonic() - start_time, 1)})


def prepare_to_fork(warm_ups: Iterable[str]) -> None:
    """Run the functions named in ``warm_ups``, limit BLAS to one thread, and freeze the heap.

    This must run no polars query and access no bucket: a fork after either would hang.
    """
    for name in warm_ups:
        with _lock_compilation(name):
            resolve_name(name)()
    # The engine's threads call BLAS, so BLAS threads would oversubscribe the cores.
    threadpool_limits(1)
    # A collection in a fork would otherwise write to, and so copy, every page it inherited.
    gc.freeze()


@contextmanager
def _lock_compilation(warm_up_name: str) -> Iterator[None]:
    """Serialize a warm-up across processes, so that one compiles and the others read its cache.

    The lock is on the source file of the warm-up's module, so it needs no writable directory.
    """
    module = resolve_name(warm_up_name.partition(":")[0])
    with Path(module.__file__).open("rb") as source_file:
        with suppress(OSError):
            fcntl.flock(source_file, fcntl.LOCK_EX)
        yield

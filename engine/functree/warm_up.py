"""Compile kernels ahead of use. numba compiles on one core, so subprocesses share the work."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from functree import effects, fitting
from functree.runtime.kernel_cache import is_cached

_SCRIPT = "import sys; sys.path[:] = sys.argv[2:]; __import__(sys.argv[1], fromlist='_').warm_up()"


def warm_up() -> None:
    """Compile every kernel into the cache."""
    # Imported here because an ordinary run does not need it.
    from functree.effects import ensemble_warm_up

    with _spawn_warm_up(ensemble_warm_up.__name__) as process:
        fitting.warm_up()
        effects.warm_up()
        if process is not None:
            process.wait()
    ensemble_warm_up.warm_up()


@contextmanager
def compile_in_background(threads: int) -> Iterator[None]:
    """On a first run, compile the effects kernels in a subprocess while the block runs the fit."""
    with ExitStack() as stack:
        if threads > 1 and not is_cached(effects.__name__):
            stack.enter_context(_spawn_warm_up(effects.__name__))
        yield


@contextmanager
def _spawn_warm_up(module_name: str) -> Iterator[subprocess.Popen[bytes] | None]:
    """Run the ``warm_up`` of ``module_name`` in a subprocess. On failure, kernels compile on first call."""
    process = None
    if not getattr(sys, "frozen", False):
        with suppress(OSError):
            command = [sys.executable, "-c", _SCRIPT, module_name, *sys.path]
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        if process is not None:
            process.kill()
            process.wait()

"""The process behind ``functree worker``: it loads the engine once and forks all the others.

    pool ─┬─ sweeper
          ├─ worker (main) ── horse          one for each of ``settings.workers``
          └─ worker (background) ── horse    half as many, and at least one

A dead child is replaced by another fork. Each process ends when its parent is gone.
"""

import logging
import math
import multiprocessing
import os
import signal
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing.process import BaseProcess

from redis import RedisError

from functree import InputError
from functree_service.jobs.reservation import WRONG_STORE_MESSAGE, has_foreign_queue
from functree_service.jobs.sweeper import run_sweeper
from functree_service.launcher.supervision import SupervisedProcess, Supervisor
from functree_workers.execution.drain_deadline import begin_drain
from functree_workers.execution.runner import get_inherited_settings
from functree_workers.execution.warm_up import warm_up_worker
from functree_workers.execution.worker import run_worker
from functree_workers.jobs.lifecycle import JobLifecycle
from functree_workers.jobs.queue import Lane
from functree_workers.logs import configure_logging
from functree_workers.problems import Problem
from functree_workers.settings import Settings
from functree_workers.store import open_store

_WRONG_STORE_EXIT_CODE = 3
_JOB_RELEASE_SECONDS = 5
"""The time after a drain for jobs to stop themselves, so that another worker can resume them immediately."""

log = logging.getLogger("functree.worker")


def run_pool(settings: Settings) -> None:
    """Run until SIGTERM or SIGINT, then let running jobs finish."""
    configure_logging(settings.log_level)
    os.environ.update(settings.to_environment())
    get_inherited_settings()
    _reset_signal_handlers()
    check_process = _fork_process(partial(_is_queue_usable, settings))
    check_process.join()
    if check_process.exitcode == _WRONG_STORE_EXIT_CODE:
        raise InputError(WRONG_STORE_MESSAGE)
    sweeper = _start_child("sweeper", partial(run_sweeper, settings, os.getpid()))
    lanes: list[Lane] = []
    if settings.workers:
        warm_up_worker()
        lanes += ["main"] * settings.workers
        lanes += ["background"] * math.ceil(settings.workers / 2)
    supervisor = Supervisor()
    workers = [_start_child("worker", partial(run_worker, lane, settings, os.getpid())) for lane in lanes]

    def has_wrong_store() -> bool:
        return getattr(sweeper.process, "exitcode", None) == _WRONG_STORE_EXIT_CODE

    supervisor.supervise_children([sweeper, *workers], should_stop=has_wrong_store)
    begin_drain(settings.drain_seconds)
    supervisor.drain_children(workers, settings.drain_seconds + _JOB_RELEASE_SECONDS)
    supervisor.drain_children([sweeper], 0)
    if has_wrong_store():
        raise InputError(WRONG_STORE_MESSAGE)


def _is_queue_usable(settings: Settings) -> bool:
    """Return False if the queue belongs to another store. On an error, the sweeper checks later.

    This runs in a fork, because the pool process must not access a bucket.
    """
    with suppress(RedisError, Problem):
        return not has_foreign_queue(JobLifecycle(open_store(settings), settings))
    return True


def _start_child(role: str, target: Callable[[], bool | None]) -> SupervisedProcess:
    """Run ``target`` in a supervised fork that is logged as ``role``."""

    def run_target() -> bool | None:
        log.info("Process started", extra={"role": role})
        return target()

    return SupervisedProcess(role, partial(_fork_process, run_target))


def _fork_process(target: Callable[[], bool | None]) -> BaseProcess:
    """Run ``target`` in a fork. It returns False if the queue belongs to another store."""

    def run_and_exit() -> None:
        _reset_signal_handlers()
        exit_code = 0
        try:
            if target() is False:
                exit_code = _WRONG_STORE_EXIT_CODE
        except Exception:
            log.exception("A process raised an unexpected error")
        finally:
            os._exit(exit_code)

    process = multiprocessing.get_context("fork").Process(target=run_and_exit)
    process.start()
    return process


def _reset_signal_handlers() -> None:
    """Restore the default SIGTERM and SIGINT actions, for a process that needs no drain."""
    for signal_number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(signal_number, signal.SIG_DFL)


if __name__ == "__main__":
    run_pool(Settings())

"""Problems: errors with a stable code, which are the only errors that are reported to a caller."""

import errno
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from functree import InputError
from functree.backend import LimitError, UnknownFormatError
from functree_common.http_problems import build_problem_document, get_http_status
from functree_common.s3 import BucketError

_DISK_FULL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_THREAD_START_ERRORS = ("can't start new thread", "could not spawn threads")


class Problem(Exception):
    """A rejection or failure, identified by ``code``. ``detail`` states the cause and what would be accepted.

    ``status`` defaults to the HTTP status of ``code``. Only the service overrides it.
    """

    def __init__(self, code: str, detail: str, *, retry_after: int | None = None, status: int | None = None):
        super().__init__(detail)
        self.code = code
        self.detail = detail
        self.retry_after = retry_after
        self.status = status or get_http_status(code)

    def to_dict(self) -> dict[str, Any]:
        return build_problem_document(self.code, self.detail, self.status)


def to_problem(error: BaseException) -> Problem:
    """Convert any ``error`` to a ``Problem``. An unexpected error's message is omitted: it may quote data."""
    if isinstance(error, Problem):
        return error
    if isinstance(error, InputError):
        return Problem(error.code, _format_input_error(error))
    if isinstance(error, UnknownFormatError):
        return Problem("unknown_format", str(error))
    if isinstance(error, BucketError):
        return Problem("bucket_unavailable", str(error), retry_after=5)
    if isinstance(error, OSError) and error.errno in _DISK_FULL_ERRNOS:
        return build_storage_problem(error)
    if _is_out_of_memory(error):
        return Problem("out_of_memory", "Memory ran out. Send fewer rows or columns.")
    detail = f"An internal error ({type(error).__name__}) occurred. See the service's log for details."
    return Problem("internal_error", detail)


def log_and_convert_error(error: BaseException, log: logging.Logger) -> Problem:
    """Return ``to_problem(error)``, and log ``error`` if it is unexpected."""
    if not isinstance(error, Problem | InputError):
        log.error("request failed", exc_info=error)
    return to_problem(error)


def _is_out_of_memory(error: BaseException) -> bool:
    """Return True if ``error`` indicates memory exhaustion.

    Under an address space limit, allocating a new thread's stack often fails first.
    """
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    return isinstance(error, MemoryError) or str(error).startswith(_THREAD_START_ERRORS)


def _format_input_error(error: InputError) -> str:
    """Return the message of ``error``, naming the setting to raise if it exceeded a limit."""
    if isinstance(error, LimitError) and error.limit:
        return f"{str(error).removesuffix('.')}, or raise FUNCTREE_{error.limit.upper()}."
    return str(error)


def build_unavailable_store_problem(cause: str) -> Problem:
    """Return the problem for a transient failure of the store. ``cause`` is a complete sentence."""
    return Problem("store_unavailable", f"{cause} Try again shortly.", retry_after=5)


def build_stalled_write_problem() -> Problem:
    """Return the problem for a write whose heartbeat expired, so that the sweep removed its data."""
    return build_unavailable_store_problem("A write to the store timed out, and nothing was stored.")


@contextmanager
def suppress_disk_full() -> Iterator[None]:
    """Suppress disk-full problems. Deletion frees disk space, so it must not depend on a write."""
    try:
        yield
    except Problem as problem:
        if problem.code != "disk_full":
            raise


@contextmanager
def suppress_damaged_record() -> Iterator[None]:
    """Suppress the problem that a damaged record or a missing file raises."""
    try:
        yield
    except Problem as problem:
        if problem.code != "damaged_record":
            raise


def build_storage_problem(error: OSError) -> Problem:
    """Convert a file system ``error`` to a ``Problem`` that contains no paths."""
    if error.errno in _DISK_FULL_ERRNOS:
        detail = (
            f"The service's disk is full ({error.strerror}). Nothing stored was damaged. "
            "Delete datasets or surrogates, or add space, and try again."
        )
        return Problem("disk_full", detail)
    return build_unavailable_store_problem(f"The store cannot be used ({error.strerror}).")

"""Exit codes, and one-line error reports on standard error."""

import os
import sys
import traceback
from enum import IntEnum

from typer import TyperException

from functree import InputError
from functree.backend import escape_control_characters
from functree_service.cli.streams import write_text
from functree_workers.problems import Problem, to_problem

_TOO_MANY_REQUESTS = 429


class ExitCode(IntEnum):
    """Only a failed gate exits with 1, so that a pipeline cannot mistake an error for a verdict."""

    GATE_FAILED = 1
    BAD_INPUT = 2
    FAULT = 3
    NO_VERDICT = 4


def report_error(error: Exception) -> ExitCode:
    """Print ``error`` to standard error, and return its exit code."""
    if os.environ.get("FUNCTREE_LOG_LEVEL", "").lower() == "debug":
        traceback.print_exception(error)
    message, exit_code = _classify_error(error)
    write_text(f"functree: error: {escape_control_characters(message)}\n", sys.stderr)
    return exit_code


def _classify_error(error: Exception) -> tuple[str, ExitCode]:
    """Return the message and the exit code for ``error``."""
    match error:
        case Problem(status=status) if status >= 500 or status == _TOO_MANY_REQUESTS:
            return error.detail, ExitCode.FAULT
        case Problem() | InputError():
            return to_problem(error).detail, ExitCode.BAD_INPUT
        case TyperException():
            return error.format_message(), ExitCode.BAD_INPUT
        case FileNotFoundError() | PermissionError() | IsADirectoryError() | NotADirectoryError():
            return _format_os_error(error), ExitCode.BAD_INPUT
        case OSError():
            return _format_os_error(error), ExitCode.FAULT
    hint = "Set FUNCTREE_LOG_LEVEL=debug for a traceback."
    return f"Unexpected {error!r:.300}. {hint}", ExitCode.FAULT


def _format_os_error(error: OSError) -> str:
    return f"{error.filename}: {error.strerror}." if error.filename else str(error)

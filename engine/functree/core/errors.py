"""Errors and warnings about the library's input."""

from dataclasses import dataclass

from functree_common.errors import InputError as InputError


class LimitError(InputError):
    """The input exceeds a limit. ``limit`` names the field of ``Limits`` that sets it, if any."""

    def __init__(self, message: str, limit: str | None = None, code: str = "too_large"):
        super().__init__(message, code)
        self.limit = limit


class UnknownFormatError(Exception):
    """A stored record has the format version of a later release."""


@dataclass(frozen=True)
class Notice:
    """A warning for the user: a stable ``code``, a ``message`` and the affected ``features``."""

    code: str
    message: str
    features: tuple[str, ...] = ()

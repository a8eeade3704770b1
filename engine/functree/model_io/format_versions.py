"""Errors that distinguish a model file in a newer format from a damaged one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from functree.core.errors import InputError
from functree.core.names import format_list
from functree.model_io.source_model import NotExactError, SourceModel


class UnknownValueError(NotExactError):
    """A known ``field`` has a ``value`` that its reader does not implement."""

    def __init__(self, field: str, value: object):
        self.entry = f"{field}={value}"
        super().__init__(f"The model has {format_list([self.entry])}, which functree does not know.")


def describe_newer_format(writer: str, unknown_fields: Sequence[str]) -> str:
    """Return a sentence that names the file's ``writer`` and its ``unknown_fields``."""
    fields = f", with {format_list(unknown_fields)}" if unknown_fields else ""
    return f"The model is in a newer format than functree knows: {writer}{fields}."


@contextmanager
def report_newer_format(writer: str, is_newer: bool, unknown_fields: Sequence[str] = ()) -> Iterator[None]:
    """Report a read failure as a newer format if ``is_newer`` or if there are ``unknown_fields``.

    ``writer`` is the name and version of the library that wrote the file.
    """
    try:
        yield
    except InputError as error:
        if isinstance(error, UnknownValueError):
            unknown_fields = [error.entry, *unknown_fields]
        elif error.code != "damaged_model" or not (is_newer or unknown_fields):
            raise
        remedy = "Upgrade functree, or save the model with an earlier release."
        raise NotExactError(f"{describe_newer_format(writer, unknown_fields)} {remedy}") from error


def read_versioned_model(
    read: Callable[[], SourceModel], writer: str, is_newer: bool, unknown_fields: Sequence[str]
) -> SourceModel:
    """Call ``read`` under ``report_newer_format``, and record the other arguments in its result."""
    with report_newer_format(writer, is_newer, unknown_fields):
        source = read()
    newer_release = writer if is_newer else None
    return replace(
        source, unknown_fields=(*source.unknown_fields, *unknown_fields), writer=writer, newer_release=newer_release
    )


def parse_version(text: str) -> list[int]:
    """Return the major and minor numbers of a version such as ``3.19.0rc1``, or [] if invalid."""
    parts = text.split(".")[:2]
    return list(map(int, parts)) if all(part.isdecimal() and len(part) < 10 for part in parts) else []

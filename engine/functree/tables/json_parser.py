"""JSON parsing with size and depth limits."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from functree.core.errors import InputError, LimitError
from functree.core.names import quote_text
from functree.tables.lazy_json import JsonScanner, JsonSyntaxError, materialize_lists
from functree.tables.limits import Limits

_JSON_PREFIX = re.compile(
    # so that a comment is rejected as JSON, not read as CSV
    r"""\s*((//|/\*|```).*\n\s*)*"""
    r"""(\{\s*(["'}/]|\w+\s*:|$)|\[\s*([-\[\]{"\d/]|null|true|false|NaN|$))"""
)
_NON_STRUCTURAL_BYTES = bytes(set(range(256)) - set(b'"[]{}'))
_SCAN_BYTES = 2**20


def has_json_prefix(prefix: str) -> bool:
    """Return True if ``prefix`` starts like JSON.

    A bracket is not sufficient: SQL tools write CSV headers such as ``[id],[name]``.
    """
    return _JSON_PREFIX.match(prefix) is not None


def parse_json(data: bytes, limits: Limits, lazy_key: str | None = None) -> Any:
    """Parse ``data``, exactly one JSON document in UTF-8 or UTF-16.

    If it is an object, its member ``lazy_key`` may stay unparsed, for ``read_json_table`` only.
    """
    limits.check_json_bytes(len(data))
    try:
        if (encoding := json.detect_encoding(data)) != "utf-8":
            data = data.decode(encoding).encode()
    except UnicodeError as error:
        raise _make_json_error(f"it is not valid {encoding} text") from error
    documents = iter_json_documents(data, limits)
    first_document = next(documents, None)
    if first_document is None:
        raise _make_json_error("it is empty")
    if second_document := next(documents, None):
        raise _make_json_error(f"a second document starts on line {second_document[0]}")
    if isinstance(value := first_document[1], dict):
        return {key: item if key == lazy_key else materialize_lists(item) for key, item in value.items()}
    return materialize_lists(value)


def iter_json_documents(data: bytes, limits: Limits) -> Iterator[tuple[int, Any]]:
    """Yield the starting line number and value of each document in the UTF-8 JSON or JSON Lines ``data``."""
    _check_structure(data, limits)
    scanner = JsonScanner(data, partial(_parse_range, data))
    start, line_number, previous_start = scanner.skip_whitespace(0), 1, 0
    while start < len(data):
        try:
            value, end = scanner.parse_value(start)
        except JsonSyntaxError as error:
            raise _make_syntax_error(data, error.position, str(error)) from None
        line_number, previous_start = line_number + data.count(b"\n", previous_start, start), start
        yield line_number, value
        start = scanner.skip_whitespace(end)


def _parse_range(data: bytes, start: int, end: int, brackets: bytes) -> Any:
    """Parse ``data[start:end]``, enclosed in ``brackets``."""
    text = brackets[:1] + data[start:end] + brackets[1:]
    try:
        value = _DECODER.decode(text.decode())
    except json.JSONDecodeError as error:
        offset = len(error.doc[: error.pos].encode()) - len(brackets[:1])
        raise _make_syntax_error(data, start + offset, error.msg) from error
    except UnicodeError as error:
        raise _make_json_error("it is not valid UTF-8 text") from error
    except InputError:
        raise
    except ValueError as error:
        raise _make_json_error("a number has thousands of digits") from error
    if brackets and not value:
        raise _make_syntax_error(data, end, "Expecting value")
    return value


def _make_syntax_error(data: bytes, position: int, message: str) -> InputError:
    """Return an error for ``message``, with the line and column of ``position`` in ``data``."""
    before, after = data[max(0, position - 200) : position].rstrip(), data[position : position + 3]
    cause = message.removesuffix(" at").lower()
    has_trailing_comma = before.endswith(b",") and after.startswith((b"]", b"}"))
    if after.startswith((b"//", b"/*", b"```")):
        cause = "there is a comment or code fence"
    elif has_trailing_comma or "trailing comma" in message:
        cause = "a comma follows the last item"
    line_start = data.rfind(b"\n", 0, position) + 1
    column = len(data[line_start:position].decode(errors="replace")) + 1
    line = data.count(b"\n", 0, position) + 1
    return _make_json_error(f"{cause} at line {line}, column {column}")


def _build_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build a dict from ``pairs``, and reject duplicate keys."""
    value = dict(pairs)
    if len(value) < len(pairs):
        [(name, _)] = Counter(name for name, _ in pairs).most_common(1)
        raise _make_json_error(f"an object has the key {quote_text(name)} twice")
    return value


_DECODER = json.JSONDecoder(object_pairs_hook=_build_object)


def _check_structure(data: bytes, limits: Limits) -> None:
    """Check the nesting depth and container count of ``data`` against ``limits``, before parsing."""
    structural_bytes = data.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NON_STRUCTURAL_BYTES)
    quote_count = depth = container_count = 0
    for start in range(0, len(structural_bytes), _SCAN_BYTES):
        chunk = np.frombuffer(structural_bytes[start : start + _SCAN_BYTES], np.uint8)
        cumulative_quotes = quote_count + np.cumsum(chunk == ord('"'))
        is_opening = ((chunk == ord("[")) | (chunk == ord("{"))) & (cumulative_quotes % 2 == 0)
        is_closing = ((chunk == ord("]")) | (chunk == ord("}"))) & (cumulative_quotes % 2 == 0)
        depths = depth + np.cumsum(is_opening.astype(np.int8) - is_closing)
        if depths.max() > limits.max_json_depth:
            message = f"The JSON is nested more than {limits.max_json_depth} levels deep. Flatten it."
            raise LimitError(message, "max_json_depth", "too_deep")
        quote_count, depth = int(cumulative_quotes[-1]), int(depths[-1])
        container_count += int(is_opening.sum())
        limits.check_shape(container_count - limits.max_columns, 1)


def _make_json_error(cause: str) -> InputError:
    return InputError(f"The JSON cannot be read: {cause}.", "invalid_json")

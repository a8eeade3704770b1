"""The protocol between the HTTP process and a compute process.

A message consists of two lengths, a JSON header and a payload. A compute process first sends
``started``. It responds to each call with ``reply`` or ``problem``, and may first send ``writing``
to request permission to write to the store, or ``calling`` with the estimated cost of a model call.
"""

import json
import struct
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache
from inspect import signature
from typing import Any

from pydantic import BaseModel, TypeAdapter
from pydantic_core import PydanticSerializationError

from functree import InputError

LENGTH_PREFIX = struct.Struct("!II")
REPLY_FILENAME = "reply"
"""The file in a request's scratch directory that holds a reply too large for a message."""

Header = dict[str, Any]


@dataclass(frozen=True)
class Content:
    """A response body, as bytes or chunks, with its HTTP metadata."""

    body: bytes | Iterable[bytes]
    media_type: str = "application/json"
    status: int = 200
    headers: Mapping[str, str] = field(default_factory=dict)


Operation = Callable[..., BaseModel | Content]


def encode_message(header: Header, payload: bytes = b"") -> bytes:
    encoded_header = json.dumps(header).encode()
    return LENGTH_PREFIX.pack(len(encoded_header), len(payload)) + encoded_header + payload


def get_operation_name(operation: Operation) -> str:
    """Return the import name of ``operation``, as ``module:function``."""
    return f"{operation.__module__}:{operation.__name__}"


def encode_arguments(operation: Operation, arguments: tuple[object, ...]) -> bytes:
    try:
        return _build_argument_adapter(operation).dump_json(arguments, exclude_unset=True)
    except PydanticSerializationError:
        raise InputError("The request holds text that is not Unicode.", "invalid_request") from None


def decode_arguments(operation: Operation, encoded: bytes) -> tuple[Any, ...]:
    return _build_argument_adapter(operation).validate_json(encoded)


@cache
def _build_argument_adapter(operation: Operation) -> TypeAdapter[tuple[Any, ...]]:
    """Return the type adapter for the parameters of ``operation`` that follow the workspace."""
    _, *parameters = signature(operation).parameters.values()
    tuple_type: Any = tuple
    return TypeAdapter(tuple_type[tuple(parameter.annotation for parameter in parameters)])

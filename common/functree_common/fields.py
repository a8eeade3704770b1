"""Conversion of Python keyword arguments to the JSON fields of a request."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from functree_common.scalars import to_json_scalar

Json = dict[str, Any]
Names = str | Iterable[str]


def to_name_list(names: Names | None) -> list[str] | None:
    """Convert one name or an iterable of ``names`` to a list of strings. None stays None."""
    if names is None:
        return None
    is_single_name = isinstance(names, str) or not isinstance(names, Iterable)
    return [str(names)] if is_single_name else [str(name) for name in names]


def build_request_fields(**fields: Any) -> Json:
    """Return the ``fields`` that are not None as JSON values, so that the others keep their defaults."""
    return {name: _to_json_compatible(value) for name, value in fields.items() if value is not None}


def _to_json_compatible(value: Any) -> Any:
    """Recursively convert tuples, ranges, sets, arrays, series and indexes in ``value`` to lists."""
    if isinstance(value, Mapping):
        return {str(key): _to_json_compatible(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and not value.ndim:
        return to_json_scalar(value[()])
    is_array = hasattr(value, "dtype") and isinstance(value, Iterable)
    if isinstance(value, list | tuple | range | set | frozenset) or is_array:
        return str(value) if isinstance(value, str) else [_to_json_compatible(item) for item in value]
    return to_json_scalar(value)

"""Type-checked access to the fields of an untrusted record."""

import json
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.features import Level
from functree.model_io.source_model import make_damaged_error, require_valid


class Fields:
    """Typed getters whose errors name the field.

    Numbers may be stored as strings, and arrays as space-separated strings.
    """

    def __init__(self, record: Any, name: str):
        require_valid(isinstance(record, Mapping), f"`{name}` is not an object")
        self._record, self._name = record, name

    def __contains__(self, key: str) -> bool:
        return self._record.get(key) is not None

    def find_unknown_fields(self, known_fields: Mapping[str, str]) -> list[str]:
        """Return the fields that ``known_fields`` omits, in this section and in nested sections.

        A section that is not a key of ``known_fields`` affects no prediction, and is not inspected.
        """
        section_fields, unknown_fields = known_fields[self._name].split(), []
        for key, value in self._record.items():
            if key not in section_fields:
                unknown_fields.append(key)
            elif key in known_fields:
                for record in value if isinstance(value, list) else [value]:
                    if isinstance(record, Mapping):
                        unknown_fields += type(self)(record, key).find_unknown_fields(known_fields)
        return list(dict.fromkeys(map(replace_surrogates, unknown_fields)))

    def get_raw(self, key: str, default: Any = None) -> Any:
        """Return the unchecked value of ``key``, or ``default``. Raise if both are None."""
        require_valid(key in self or default is not None, f"`{self._name}` lacks `{key}`")
        return self._record[key] if key in self else default

    def get_object(self, key: str, default: Any = None) -> Self:
        return type(self)(self.get_raw(key, default), key)

    def get_json_object(self, key: str) -> Self:
        """Return the object ``key``, which may be stored as JSON text, or an empty one if absent."""
        value = self.get_raw(key, {})
        try:
            return type(self)(json.loads(value) if isinstance(value, str) else value, key)
        except ValueError, RecursionError:
            raise make_damaged_error(f"its `{key}` is not a JSON object") from None

    def get_objects(self, key: str, default: Any = None) -> list[Self]:
        items = self._get_list(key, default)
        return [type(self)(item, f"{key}[{index}]") for index, item in enumerate(items)]

    def get_string(self, key: str, default: str | None = None) -> str:
        value = self.get_raw(key, default)
        if not isinstance(value, str):
            raise self._make_type_error(key, "a string")
        return replace_surrogates(value)

    def get_strings(self, key: str) -> list[str]:
        items = self._get_list(key, [])
        if not all(isinstance(item, str) for item in items):
            raise self._make_type_error(key, "a list of strings")
        return list(map(replace_surrogates, items))

    def get_levels(self, key: str) -> tuple[Level, ...]:
        items = self._get_list(key)
        if not all(isinstance(item, str | int | float) and item == item for item in items):
            raise self._make_type_error(key, "a list of levels")
        return tuple(map(_sanitize_level, items))

    def get_count(self, key: str, default: int | None = None) -> int:
        """Return the value of ``key`` as an integer in [0, 2**31)."""
        try:
            value = int(self.get_raw(key, default))
        except TypeError, ValueError, OverflowError:
            value = -1
        if not 0 <= value < 2**31:
            self.get_raw(key)
            raise self._make_type_error(key, "an integer in [0, 2**31)")
        return value

    def get_float(self, key: str) -> float:
        return float(type(self)({key: [self.get_raw(key)]}, self._name).get_floats(key)[0])

    def get_floats(self, key: str, default: Any = None) -> Floats:
        """Return the list or whitespace-separated text at ``key`` as an array, or raise a type error."""
        value = self.get_raw(key, default)
        try:
            with np.errstate(invalid="ignore"):
                array = np.array(value.split() if isinstance(value, str) else value, float)
        except TypeError, ValueError, OverflowError:
            array = np.zeros(())
        if array.ndim != 1:
            raise self._make_type_error(key, "a list of numbers")
        return array

    def get_integers(self, key: str, default: Any = None) -> Ints:
        array = self.get_floats(key, default)
        if not ((np.abs(array) < 2**53) & (array == np.floor(array))).all():
            raise self._make_type_error(key, "a list of integers")
        return array.astype(np.intp)

    def _get_list(self, key: str, default: Any = None) -> list[Any]:
        items = self.get_raw(key, default)
        if not isinstance(items, list | np.ndarray):
            raise self._make_type_error(key, "a list")
        return items if isinstance(items, list) else list(items.tolist())

    def _make_type_error(self, key: str, expected: str) -> Exception:
        return make_damaged_error(f"`{key}` in `{self._name}` is not {expected}")


def replace_surrogates(text: str) -> str:
    """Replace unpaired surrogates in ``text``, which JSON allows but a reply cannot encode."""
    return text.encode(errors="replace").decode()


def _sanitize_level(level: Level) -> Level:
    """Return ``level`` as a value that a reply can encode. A number of 2**63 or more becomes text."""
    if isinstance(level, str):
        return replace_surrogates(level)
    return level if abs(level) < 2**63 else str(level)[:400]

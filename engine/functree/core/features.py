"""The metadata of a column of the encoded matrix, and conversion between values and codes."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from functree.core.arrays import Floats
from functree.core.errors import InputError
from functree.core.level_hashes import HashIndex
from functree.core.names import format_list
from functree_common.scalars import to_python_scalar

FeatureType = Literal["numeric", "categorical", "date", "datetime", "time"]
Level = str | int | float | bool

_EPOCH = datetime(1970, 1, 1)
_DAY = timedelta(days=1)
_INTERVAL = re.compile(r"[(\[][^,]+, [^,]+[)\]]")
_PERIOD = re.compile(r"(\d{4})(?:-(\d\d)|Q([1-4]))?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_ALIASES = {"True": "true", "False": "false", "inf": "Infinity", "-inf": "-Infinity"}
"""JSON spellings of text levels that were converted from Python values."""
_OPTIONAL_FLAGS = ("ordered", "rejects_missing", "rejects_unseen", "rejects_infinite")
_EXPECTED_FORMATS = {
    "numeric": "a finite number",
    "date": "a date such as 2024-01-31",
    "datetime": "a date and time such as 2024-01-31T08:30:00",
    "time": "a time such as 08:30:00",
}


@dataclass(frozen=True)
class Feature:
    """A named model input.

    A categorical feature is encoded as the index of its value in ``levels``. Dates and date-times
    are days since 1970-01-01 and times are hours since midnight; all three are fitted as numbers.
    ``indicators`` names the one-hot columns that a categorical feature was built from, in level
    order; one extra level represents rows with no indicator set. ``integer`` is True if every
    training value was an integer, ``has_missing`` if some were missing, and ``ordered`` if the
    levels have an intrinsic order, such as S, M, L. A level that a CatBoost model stores only as a
    hash is a placeholder, which matches any value with that hash. An exact linear model has no
    prediction for a missing value if ``rejects_missing``, for an unseen level if ``rejects_unseen``,
    or for an infinity if ``rejects_infinite``.
    """

    name: str
    type: FeatureType
    levels: tuple[Level, ...] = ()
    indicators: tuple[str, ...] = ()
    integer: bool = False
    has_missing: bool = False
    ordered: bool = False
    rejects_missing: bool = False
    rejects_unseen: bool = False
    rejects_infinite: bool = False

    def decode(self, codes: Iterable[float]) -> list[Level | None]:
        """Return the JSON values for ``codes``. Missing and unseen values become None."""
        return [None if math.isnan(code) else self._decode_value(float(code)) for code in codes]

    def encode(self, values: Iterable[object]) -> Floats:
        """Return the codes of user-supplied ``values``. Raise ``InputError`` for an invalid value."""
        return np.array([self._encode_value(to_python_scalar(value)) for value in values], dtype=float)

    def find_level_index(self, value: object) -> int | None:
        """Return the index of ``value`` in ``levels``, or None. 3, 3.0 and "3" match, as do True
        and 1.
        """
        text = format_level(value)
        index = self._level_indices.get(text, self._level_indices.get(_normalize_interval(text)))
        if index is None and _DATE.match(text):
            index = self._period_indices.get(_parse_period_start(text))
        return self._hash_index.find_index(value) if index is None else index

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "type": self.type,
            "levels": list(self.levels),
            "indicators": list(self.indicators),
            "integer": self.integer,
            "has_missing": self.has_missing,
        } | {name: True for name in _OPTIONAL_FLAGS if getattr(self, name)}

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> Self:
        levels, indicators = tuple(record["levels"]), tuple(record["indicators"])
        flags = record["integer"], record["has_missing"], *(bool(record.get(name)) for name in _OPTIONAL_FLAGS)
        return cls(record["name"], record["type"], levels, indicators, *flags)

    @cached_property
    def _level_indices(self) -> dict[str, int]:
        """The index of each level, keyed by every accepted spelling."""
        indices = {format_level(level): index for index, level in enumerate(self.levels)}
        indices = {_normalize_interval(text): index for text, index in indices.items()} | indices
        for level, alias in _ALIASES.items():
            if level in indices:
                indices.setdefault(alias, indices[level])
        for word, digit in (("false", "0"), ("true", "1")):
            for spelling, alias in ((word, digit), (digit, word)):
                if spelling in indices:
                    indices.setdefault(alias, indices[spelling])
        return indices

    @cached_property
    def _hash_index(self) -> HashIndex:
        return HashIndex(self.levels)

    @cached_property
    def _period_indices(self) -> dict[datetime | None, int]:
        """Level indices by period start. Frames supply starts, but release 0.1 stored period labels."""
        return {
            start: index
            for index, level in enumerate(self.levels)
            if isinstance(level, str) and (start := _parse_period_start(level))
        }

    def _decode_value(self, code: float) -> Level | None:
        """Return the JSON value of the non-missing ``code``: a level, a number or ISO 8601 text."""
        if self.type == "categorical":
            return self.levels[int(code)] if code >= 0 else None
        if self.type == "numeric":
            return int(code) if self.integer and code.is_integer() else code
        if self.type == "date":
            return (_EPOCH + round(code) * _DAY).date().isoformat()
        seconds = code * (3600 if self.type == "time" else 86400)
        timestamp = _EPOCH + timedelta(milliseconds=round(seconds * 1000))
        return timestamp.time().isoformat() if self.type == "time" else timestamp.isoformat()

    def _encode_value(self, value: object) -> float:
        """Return the code of ``value``, or raise ``InputError`` with the expected format."""
        if value is None:
            return math.nan
        try:
            code = self.find_level_index(value) if self.type == "categorical" else _to_number(self.type, value)
        except TypeError, ValueError, OverflowError:
            code = None
        if code is None or not math.isfinite(code):
            expected = _EXPECTED_FORMATS.get(self.type) or f"one of {format_list(map(str, self.levels))}"
            raise InputError(f"{self.name!r} cannot be {value!r:.80}; it takes {expected}.")
        return code


def format_level(value: object) -> str:
    """Return the text of the level ``value``, independent of its numeric or boolean type."""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


def _normalize_interval(text: str) -> str:
    """Strip ".0" from interval bounds: pandas writes (0, 5] as (0.0, 5.0] if values are missing."""
    return re.sub(r"\.0(?=[,)\]])", "", text) if _INTERVAL.fullmatch(text) else text


def _parse_period_start(label: str) -> datetime | None:
    """Return the start of the period ``label``, or None if it is not a period.

    Accepts 2024, 2024Q1, 2024-01, a week such as 2024-01-01/2024-01-07, a day or a shorter period.
    """
    try:
        if match := _PERIOD.fullmatch(label):
            year, month, quarter = match.groups()
            return datetime(int(year), 3 * int(quarter) - 2 if quarter else int(month or 1), 1)
        return datetime.fromisoformat(label.partition("/")[0])
    except ValueError:
        return None


def _to_number(feature_type: FeatureType, value: Any) -> float:
    """Convert a numeric or temporal ``value`` to its code: a number, days or hours."""
    if feature_type == "numeric":
        return float(value)
    if feature_type == "time":
        timestamp = datetime.combine(date(1970, 1, 1), time.fromisoformat(str(value)), tzinfo=None)
        return (timestamp - _EPOCH) / timedelta(hours=1)
    timestamp = datetime.fromisoformat(str(value))
    if timestamp.tzinfo is not None:
        timestamp = timestamp.astimezone(UTC).replace(tzinfo=None)
    return (timestamp - _EPOCH) / _DAY

"""Levels that a CatBoost model stores only as hashes, and the placeholders that name them."""

from collections.abc import Sequence
from contextlib import suppress

from clickhouse_cityhash.cityhash import CityHash64

_PLACEHOLDER_PREFIX = "level with CatBoost hash "
_NUMERIC_OFFSET = -0x1B_5A3C_0000_0000
"""The offset of numeric placeholders: exact in double precision, and far from any real code."""


def hash_level(text: str) -> int:
    return to_int32(CityHash64(text.encode(errors="replace")))


def to_int32(number: int) -> int:
    return (int(number) + 2**31) % 2**32 - 2**31


def make_placeholder(level_hash: int, *, numeric: bool = False) -> str | int:
    """Return the placeholder for ``level_hash``. A ``numeric`` one fits in an integer column."""
    return _NUMERIC_OFFSET + level_hash if numeric else f"{_PLACEHOLDER_PREFIX}{level_hash}"


def parse_placeholder(level: object) -> int | None:
    """Return the hash if ``level`` is a placeholder."""
    if isinstance(level, int | float) and -(2**31) <= level - _NUMERIC_OFFSET < 2**31:
        return int(level) - _NUMERIC_OFFSET
    if isinstance(level, str) and level.startswith(_PLACEHOLDER_PREFIX):
        with suppress(ValueError):
            return to_int32(int(level.removeprefix(_PLACEHOLDER_PREFIX)))
    return None


def is_placeholder(level: object) -> bool:
    return parse_placeholder(level) is not None


def list_hashes(level: object) -> list[int]:
    """Return the hashes that ``level`` may have had in training, the most probable first.

    Text file readers convert "1.0" and "True" to values, so one value has several spellings.
    """
    if (level_hash := parse_placeholder(level)) is not None:
        return [level_hash]
    if isinstance(level, str):
        spellings = [level]
    elif isinstance(level, bool):
        spellings = [str(level), str(int(level)), str(level).lower(), str(level).upper()]
    elif isinstance(level, int | float):
        spellings = [str(level).removesuffix(".0"), str(float(level))]
    else:
        spellings = [str(level)]
    return list(map(hash_level, spellings))


class HashIndex:
    """An index of ``levels`` by hash, for lookups where the value or the level is a placeholder."""

    def __init__(self, levels: Sequence[object]):
        self._levels = levels
        self._has_placeholders = any(map(is_placeholder, levels))
        self._has_numbers = not all(isinstance(level, str) for level in levels)
        self._indices: dict[int, int] = {}

    def find_index(self, value: object) -> int | None:
        """Return the index of the level whose hash matches ``value``, or None."""
        if not (self._has_placeholders or is_placeholder(value)):
            return None
        self._indices = self._indices or {
            level_hash: index for index, level in enumerate(self._levels) for level_hash in list_hashes(level)
        }
        variants = [value]
        if isinstance(value, str):
            # The table reader strips whitespace from text that is not a level, and reads numbers as
            # text in a column that has a placeholder.
            variants += [f" {value}", f"{value} "]
            with suppress(ValueError):
                variants += [float(value)] if self._has_numbers else []
        hashes = (level_hash for variant in variants for level_hash in list_hashes(variant))
        return next((self._indices[key] for key in hashes if key in self._indices), None)

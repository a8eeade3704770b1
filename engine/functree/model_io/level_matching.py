"""Matching of a table's levels to a model's levels, which may be formatted as another type."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from functree.core.arrays import Floats
from functree.core.features import Level, format_level
from functree.core.level_hashes import HashIndex, is_placeholder
from functree.preprocessing.columns import Column


def find_level_indices(levels: Sequence[Level], known_levels: Sequence[Level]) -> list[int | None]:
    """Return the index of each of ``levels`` in ``known_levels``, or None if it is absent.

    A text parser converts "01" to 1 and "True" to true, and strips whitespace. So a level without
    an exact match gets the only known level that has the same normalized form and no exact match.
    """
    exact_indices = {format_level(level): position for position, level in enumerate(known_levels)}
    normalized_indices: dict[str, int | None] = {}
    for position, level in enumerate(known_levels):
        key = _normalize_level(level)
        normalized_indices[key] = None if key in normalized_indices else position
    indices = [exact_indices.get(format_level(level)) for level in levels]
    hash_index, pairs = HashIndex(known_levels), zip(levels, indices, strict=True)
    indices = [hash_index.find_index(level) if index is None else index for level, index in pairs]
    matched_indices = set(indices)
    normalized_indices = {key: index for key, index in normalized_indices.items() if index not in matched_indices}
    return [
        normalized_indices.get(_normalize_level(level)) if index is None else index
        for level, index in zip(levels, indices, strict=True)
    ]


def find_absent_levels(levels: Sequence[Level], known_levels: Sequence[Level]) -> list[Level]:
    """Return the ``levels`` that match none of ``known_levels``."""
    indices = find_level_indices(levels, known_levels)
    return [level for level, index in zip(levels, indices, strict=True) if index is None]


def look_up_codes(values: Any, codes: Floats) -> Any:
    """Return the item of the array ``values`` for each of ``codes``, and its last item for NaN."""
    return values[np.nan_to_num(codes, nan=-1).astype(np.intp)]


def convert_to_numeric(column: Column) -> Column:
    """Return the categorical ``column`` as a numeric one, with each level converted to a float."""
    return Column(column.name, "numeric", look_up_codes(np.array([*map(float, column.levels), np.nan]), column.values))


class LevelCodes(dict[Any, float]):
    """A mapping from the cells of a table or pipeline step to the codes of a model's ``levels``.

    Strings must match exactly. NaN among the levels, or else None, represents a missing value.
    """

    def __init__(self, levels: Sequence[Any], unseen: float, missing: float = np.nan):
        self.levels, self._unseen = tuple(levels), unseen
        missing_indices = [index for index, level in enumerate(levels) if level is None or level != level]
        self.missing = missing_indices[-1] if missing_indices else missing
        self._normalized_levels = tuple(map(to_builtin_level, levels))
        self._has_text = any(isinstance(level, str) and not is_placeholder(level) for level in levels)
        self._hash_index = HashIndex(self._normalized_levels)
        super().__init__(
            (level, index) for index, level in enumerate(self._normalized_levels) if index not in missing_indices
        )

    def __missing__(self, cell: Any) -> float:
        if cell is None or cell != cell:
            return self.missing
        needs_exact_match = isinstance(cell, str) == self._has_text and isinstance(cell, str | float)
        needs_exact_match |= isinstance(cell, float) and not cell.is_integer()
        level = to_builtin_level(cell)
        if needs_exact_match:
            index = self._hash_index.find_index(level)
        else:
            (index,) = find_level_indices([level], self._normalized_levels)
        return self.setdefault(cell, self._unseen if index is None else index)

    def encode_cells(self, cells: Any) -> Floats:
        return np.fromiter(map(self.__getitem__, cells.tolist()), float)


def find_ambiguous_levels(levels: Sequence[Level]) -> list[Level]:
    """Return the ``levels`` that parse to the same value as another, such as 1.1 and 1.10."""
    counts = Counter(map(_normalize_level, levels))
    return [level for level in levels if counts[_normalize_level(level)] > 1]


def compute_known_fraction(column: Column, known_levels: Sequence[Level]) -> float:
    """Return the fraction of the non-missing values of ``column`` that are known levels."""
    column = column.to_categorical()
    is_known = np.array([index is not None for index in find_level_indices(column.levels, known_levels)], bool)
    codes = column.values[~np.isnan(column.values)].astype(np.intp)
    return float(is_known[codes].mean()) if len(codes) else 1.0


def to_builtin_level(value: Any) -> Level:
    """Convert the label ``value`` to a built-in str, int, float or bool."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str | int | float):
        return value
    return str(value.isoformat() if hasattr(value, "isoformat") else value)


def _normalize_level(level: Level) -> str:
    """Return a canonical string for the value that a text parser would read ``level`` as."""
    text = unicodedata.normalize("NFKC", format_level(level)).strip()
    if text.casefold() in ("true", "false"):
        return "1" if text.casefold() == "true" else "0"
    with suppress(ValueError):
        return str(int(text))
    with suppress(ValueError):
        return format_level(float(text))
    return text.removesuffix("T00:00:00").removesuffix(" 00:00:00")

"""Detect sentinel values such as -999 that represent a missing outcome."""

import re

import numpy as np

from functree.core.arrays import Floats, Ints
from functree.core.errors import Notice
from functree.core.features import format_level
from functree.core.names import quote_text

_SENTINEL_PATTERN = re.compile(r"9+[0-9]")
_MAX_SENTINELS = 3
_MIN_VARIED_VALUES = 10
_MIN_COMMON_SHARE = 0.01


def build_sentinel_notices(name: str, y: Floats) -> list[Notice]:
    """Return a notice if a few integers at either extreme of ``y`` are separated from the rest."""
    values, counts = np.unique(y, return_counts=True)
    low_count, high_count = _count_sentinels(values, counts), _count_sentinels(-values[::-1], counts[::-1])
    is_sentinel = np.ones(len(values), bool)
    is_sentinel[low_count : len(values) - high_count] = False
    if not is_sentinel.any() or is_sentinel.all():
        return []
    sentinel_text, regular_values = " or ".join(map(format_level, values[is_sentinel].tolist())), values[~is_sentinel]
    message = (
        f"{quote_text(name)} is {sentinel_text} in {counts[is_sentinel].sum():,} of {len(y):,} "
        f"rows, and otherwise runs from {regular_values[0]:.6g} to {regular_values[-1]:.6g}. If that is "
        "a sentinel for a missing value, it distorts every effect: list it in the read option `missing`, "
        "or drop those rows."
    )
    return [Notice("sentinel_values", message)]


def _count_sentinels(values: Floats, counts: Ints) -> int:
    """Return how many of the lowest ``values`` are sentinels. Zero never is: it is often real."""
    for count in range(min(_MAX_SENTINELS, len(values) - 2), 0, -1):
        sentinels = values[:count]
        are_nonzero_integers = (sentinels == np.round(sentinels)).all() and sentinels.all()
        if are_nonzero_integers and _are_separated(sentinels, counts[:count], values[count:], counts[count:]):
            return count
    return 0


def _are_separated(sentinels: Floats, sentinel_counts: Ints, regular_values: Floats, regular_counts: Ints) -> bool:
    """Return True if ``sentinels`` are far enough below ``regular_values``.

    Rare sentinels must be further away than the range of ``regular_values``; common ones may be
    closer.
    """
    matches_pattern = np.array([bool(_SENTINEL_PATTERN.fullmatch(format_level(abs(value)))) for value in sentinels])
    is_varied, distance = len(regular_values) >= _MIN_VARIED_VALUES, regular_values[0] - sentinels[-1]
    are_candidates = (matches_pattern | (is_varied & (sentinel_counts > 1))).all()
    if not are_candidates or sentinel_counts.sum() > 9 * regular_counts.sum():
        return False
    if distance > np.ptp(regular_values):
        return True
    if not is_varied or distance <= regular_values[_MIN_VARIED_VALUES - 1] - regular_values[0]:
        return False
    mean = np.average(regular_values, weights=regular_counts)
    sd = np.sqrt(np.average((regular_values - mean) ** 2, weights=regular_counts))
    is_common = sentinel_counts.min() >= max(5, _MIN_COMMON_SHARE * regular_counts.sum())
    return bool(sentinels[-1] < 0 <= regular_values[0] or (is_common and distance > 3 * sd))
